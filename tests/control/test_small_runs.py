"""`passSmallest`: which runs start at once because their saving is not worth a wait."""

from dataclasses import replace

import numpy as np
import pytest

from cics_engine.backtest.replay import replay
from cics_engine.backtest.scenario import Admission
from cics_engine.control.decide import decide
from cics_engine.control.state import State
from cics_engine.control.workloads import Reason
from cics_engine.model.hours import HOUR_S
from cics_engine.model.snapshot import Running, Waiting
from tests.support.job_logs import START_S, job_log, random_rows, scenario
from tests.support.snapshots import HOUR, MIDNIGHT, settings, snapshot, waiting

NOW_S = MIDNIGHT.timestamp()


def new_work(*amounts, **columns):
    amount, zeros = np.array(amounts, float), np.zeros(len(amounts), np.int64)
    return Waiting(zeros, zeros, amount, NOW_S + 0.0 * amount, amount, np.inf + amount, **columns)


def reasons(waiting, *, spec=None, **fields):
    """On the first day, in a dirty hour."""
    seen = snapshot(waiting=waiting, ordered=True, by_workload=True, **fields)
    return list(map(Reason, decide(settings(**spec or {}), State(), seen, MIDNIGHT).workloads.reason))


def gated(rows, days, **fields):
    return scenario(days, jobs=job_log(*rows), admission=Admission.GATE, **fields)


def waits_h(backtest):
    starts, jobs = backtest.starts, backtest.scenario.jobs
    return np.bincount(starts.job, starts.amount * (starts.start_s - jobs.submitted_s[starts.job])) / jobs.amount / 3600


@pytest.mark.parametrize("capacity", [8, 64, 100_000])
def test_on_the_first_day_a_trivial_job_runs_and_one_of_two_cores_waits(capacity):
    cluster = {"capacity": capacity, "inflexible_reserved": 0.0}
    assert reasons(new_work(0.01), **cluster) == [Reason.SMALL]
    assert reasons(new_work(2), **cluster) == [Reason.CLEANER_HOUR]


def test_a_stated_length_decides_between_two_jobs_of_one_size():
    work = new_work(2, 2, expected_s=np.array([30.0, 3 * HOUR_S]))
    assert reasons(work) == [Reason.SMALL, Reason.CLEANER_HOUR]


def test_a_share_of_zero_holds_every_run():
    assert reasons(new_work(0.01), spec={"passSmallest": 0}) == [Reason.CLEANER_HOUR]


def test_the_pods_of_one_run_are_judged_together():
    pods = [0.05] * 10
    assert set(reasons(new_work(*pods, run=np.zeros(10, np.int64)))) == {Reason.CLEANER_HOUR}
    assert set(reasons(new_work(*pods, run=np.arange(10)))) == {Reason.SMALL}


@pytest.mark.parametrize("rest", [{"waves": np.array([200.0])}, {"at_once": np.array([4.0])}])
def test_the_first_pod_of_a_large_job_is_not_small(rest):
    assert reasons(new_work(0.02, **rest)) == [Reason.CLEANER_HOUR]


def test_a_small_run_does_not_take_the_room_that_is_kept_for_services():
    one = np.ones(1)
    full = Running(np.zeros(1, np.int64), np.zeros(1, np.int64), 59 * one, NOW_S * one, NOW_S * one)
    assert reasons(new_work(0.01), running=full) == [Reason.NO_ROOM]


def test_a_large_new_job_with_nothing_to_gain_does_not_go_ahead_of_one_that_has_waited():
    noon = MIDNIGHT + 12 * HOUR
    work = waiting((0, 30, noon - 20 * HOUR), (1, 30, noon), (1, 0.01, noon))
    seen = snapshot(waiting=replace(work, expected_s=np.full(3, 3600.0)), ordered=True, by_workload=True)
    assert decide(settings(), State(), seen, noon).workloads.held.tolist() == [False, True, False]


def test_a_stream_of_equal_small_jobs_that_is_all_the_work_is_shaped():
    rows = [(hour, 0.1, 0.1, 0) for hour in np.arange(0, 24 * 4, 0.1)]
    case = gated(rows, 4)
    shaped, holding_all = (replay(case, settings(passSmallest=share)).summary for share in (0.09, 0))
    assert shaped.saved_pct > 0.85 * holding_all.saved_pct > 20


def test_a_long_run_of_small_steps_waits_where_the_same_steps_by_themselves_do_not():
    first_step_h = 3 * 24 + 18
    steps = [(first_step_h + 0.26 * number, 0.25, 2, 3) for number in range(40)]
    case = gated(random_rows(6) + steps, 6, told_lengths=True)
    is_step = case.jobs.namespace == 3
    as_one_run = replace(case, jobs=replace(case.jobs, run=np.where(is_step, 0, 1 + np.arange(len(is_step)))))
    assert waits_h(replay(case, settings()))[is_step].max() < 0.25
    assert waits_h(replay(as_one_run, settings()))[is_step].max() > 3


def mixed_rows(days, seed):
    """Sizes that spread over four orders of magnitude, as in a real log."""
    random = np.random.default_rng(seed)
    count = 80 * days
    hours, cores = np.minimum(random.lognormal(-1, 1.5, count), 10) + 0.01, 2.0 ** random.integers(0, 5, count)
    return list(zip(random.uniform(0, 24 * days, count), hours, cores, random.integers(0, 3, count), strict=True))


@pytest.mark.parametrize("seed", range(2))
def test_most_jobs_get_their_time_back_for_a_small_part_of_the_saving(seed):
    case = gated(mixed_rows(6, seed), 6, told_lengths=True, capacity=200.0)
    default, holding_all = (replay(case, each).summary for each in (settings(), settings(passSmallest=0)))
    assert default.held_pct < 0.5 * holding_all.held_pct
    assert default.saved_pct > 0.85 * holding_all.saved_pct


def test_the_same_jobs_are_held_in_a_cluster_of_any_size():
    def is_held(scale):
        rows = [(at, hours, cores * scale, team) for at, hours, cores, team in mixed_rows(5, seed=3)]
        case = gated(rows, 5, told_lengths=True, capacity=200.0 * scale, gangs=True)
        case = replace(case, service=replace(case.service, values=case.service.values * scale))
        return (waits_h(replay(case, settings())) > 0.25)[case.jobs.submitted_s > START_S + 48 * HOUR_S]

    small, large = is_held(1 / 64), is_held(1024)
    assert 0.1 < small.mean() < 0.5
    assert (small != large).mean() < 0.02
