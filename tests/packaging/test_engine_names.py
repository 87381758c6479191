"""The engine's entry points, and its released names at their old paths."""

import importlib
import re
import sys

import numpy as np
import pytest

import cics_engine
from cics_engine.model.history import History
from cics_engine.model.snapshot import Snapshot
from tests.support.binaries import ROOT
from tests.support.snapshots import HOUR, MIDNIGHT, settings, snapshot, waiting

PAGE = (ROOT / "docs/library.md").read_text(encoding="utf-8")


@pytest.mark.parametrize("name", cics_engine.__all__)
def test_each_entry_point_is_there_and_documented(name):
    assert getattr(cics_engine, name).__name__ == name
    assert f"`{name}`" in PAGE


def test_the_documented_example_runs(capsys):
    exec(re.search(r"```python\n(.*?)```", PAGE, re.DOTALL)[1], {})
    assert capsys.readouterr().out == "Shaping True 2026-01-05 12:00:00+00:00\n"


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("adaptive.gates:Delays", "adaptive.timing:LaterStarts"),
        ("adaptive.gates:release", "adaptive.timing:release"),
        ("adaptive.lengths:chances", "adaptive.lengths:probabilities"),
        ("dayahead.linear:LinearProgramme", "linear:LinearProgramme"),
        ("dayahead.planner:Cluster", "dayahead.planner:ClusterInputs"),
        ("savings.book:Book", "savings.hourly:HourlyRecord"),
        ("savings.tally:tally", "savings.summary:summarise"),
    ],
)
def test_an_old_name_gives_the_new_object_and_says_so(old, new, monkeypatch):
    def found(path):
        module, name = path.split(":")
        return getattr(importlib.import_module(f"cics_engine.{module}"), name)

    # A stub warns as it is imported, which an earlier test may have done.
    if (stub := f"cics_engine.{old.partition(':')[0]}") in sys.modules and "stub" in sys.modules[stub].__doc__:
        monkeypatch.delitem(sys.modules, stub)
    with pytest.warns(DeprecationWarning, match="is deprecated"):
        assert found(old) is found(new)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_old_functions_still_take_their_old_arguments():
    from cics_engine.backtest.cluster import in_turn
    from cics_engine.savings.book import Book, replay
    from cics_engine.savings.holds import holding

    assert replay(book=Book(), hours=range(3)).ran.tolist() == [0, 0, 0]
    assert in_turn(5.0, np.array([2.0, 4.5]), np.array([0.0, 2.0])).tolist() == [2, 3]
    assert holding(Snapshot(8, 0, ("a",)), np.zeros(1), was_holding=False).tenants.tolist() == []


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_the_released_procedures_give_the_answer_of_the_one_rule():
    from cics_engine.adaptive import pausing, spare, strategy, timing, workload_timing, workloads
    from cics_engine.adaptive.backlog import grouped_backlog
    from cics_engine.control import due

    now_s, noon_s, spec = MIDNIGHT.timestamp(), (MIDNIGHT + 12 * HOUR).timestamp(), settings()
    seen = snapshot(waiting=waiting((0, 4, MIDNIGHT)), ordered=True, by_workload=True)
    step = strategy.step(spec, strategy.Memory(), History(), seen, MIDNIGHT, replan=False)
    assert step.waits_until_s.tolist() == [noon_s]
    decided = due.workload_decisions(spec.slo, seen, np.zeros(2), step.opens_s, now_s, step.waits_until_s)
    assert (decided.held.tolist(), decided.planned_start_s.tolist()) == ([True], [noon_s])

    plan, usual, patience_s = step.memory.plan, step.memory.usual, 22.5 * 3600
    later = timing.later_starts(plan, into_hour=0.0)
    moment = workloads.Moment(plan, later, now_s, patience_s)
    starts, later_s = workloads.starting(moment, seen.waiting, usual[None], free=50.0)
    assert (starts.tolist(), later_s.tolist()) == ([False], [noon_s])
    one = np.ones(1)
    assert workload_timing.best_starts(plan, later, usual[None], one, 20 * one).later_hour.tolist() == [12]
    assert pausing.best_hours(plan, 0.0, pausing.Progress(one, 6 * one, 20 * one), running=True).later_hour[0] == 12
    backlog = grouped_backlog(seen, usual[None], patience_s, now_s)
    assert timing.release(backlog, later, free=50.0, patience_hours=22.5).now.tolist() == [0]
    nobody = np.zeros(2, bool)
    asked = {"usual": usual, "later": later, "patience_s": patience_s, "holding": nobody, "releasing": nobody}
    assert not spare.opened(spare.Spare(), seen.tenants, now_s, **asked)[1].any()


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_the_released_ways_to_make_a_plan_still_make_one():
    from cics_engine.adaptive.backlog import grouped_backlog
    from cics_engine.adaptive.plan import Expected, make_plan
    from cics_engine.fleet import plan as fleet

    now_s, spec, seen = MIDNIGHT.timestamp(), settings(), snapshot(waiting=waiting((0, 4, MIDNIGHT)))
    state = cics_engine.decide(spec, cics_engine.State(), seen, MIDNIGHT).state
    own, usual, nothing = state.adaptive.plan, state.adaptive.usual, np.zeros(48)
    expected = Expected(np.resize(own.carbon, len(own.prices)), nothing, nothing, usual, True, 22.5 * 3600)
    backlog = grouped_backlog(seen, usual[None], expected.patience_s, now_s)
    assert make_plan(spec, History(), seen, now_s, backlog, expected, None).prices[:48] == pytest.approx(
        own.prices[:48]
    )
    joint = fleet.make_plan([fleet.Member("only", spec, state, seen)], seen.waiting, expected.patience_s, now_s)
    assert joint.prices[0] == pytest.approx(own.prices)


def test_importing_the_engine_installs_no_import_hook():
    assert not [finder for finder in sys.meta_path if "cics_engine" in type(finder).__module__]
