from datetime import timedelta

import numpy as np
import pytest

from cics_engine.control import sampling
from cics_engine.model.hours import hour_of
from tests.support.snapshots import HOUR, MIDNIGHT, running, snapshot, waiting

FIRST = hour_of(MIDNIGHT)


def sampled(readings, samples=None):
    samples = samples or sampling.Samples()
    for moment, seen in readings:
        since_s = samples.read_s
        samples = sampling.advance(samples, moment.timestamp())
        samples = sampling.read(samples, seen, since_s=since_s, max_delay_s=86400, vcc=None)
    return samples


def hourly(start, count, reserved=40.0):
    return [(start + n * HOUR, snapshot(inflexible_reserved=reserved)) for n in range(count + 1)]


def test_an_hour_is_the_mean_of_its_readings_weighted_by_time():
    history = sampled(
        [
            (MIDNIGHT, snapshot(inflexible_reserved=10)),
            (MIDNIGHT + 0.75 * HOUR, snapshot(inflexible_reserved=50, waiting=waiting((0, 7, MIDNIGHT)))),
            (MIDNIGHT + 1.5 * HOUR, snapshot()),
        ]
    ).history
    assert history.inflexible_reserved.at(FIRST) == pytest.approx(20)
    assert history.held.at(FIRST) == 7
    assert np.isnan(history.inflexible_usage.at(FIRST))


def test_work_is_counted_as_started_once():
    busy = snapshot(running=running((0, 8, MIDNIGHT, MIDNIGHT)))
    readings = [(MIDNIGHT, snapshot())] + [(MIDNIGHT + n * HOUR / 4, busy) for n in range(1, 9)]
    assert sampled(readings).history.started.over(range(FIRST, FIRST + 2)).tolist() == [8, 0]


def test_an_outage_leaves_unknown_hours_rather_than_invented_ones():
    history = sampled(hourly(MIDNIGHT, 1) + hourly(MIDNIGHT + 5 * HOUR, 1)).history
    assert np.isfinite(history.inflexible_reserved.values).tolist() == [True, False, False, False, False, True]


@pytest.mark.parametrize("jump", [timedelta(days=400), timedelta(days=-400), timedelta(days=3)])
def test_history_outlives_a_clock_that_jumps_and_returns(jump):
    samples = sampled(hourly(MIDNIGHT, 48) + hourly(MIDNIGHT + jump, 3, 7) + hourly(MIDNIGHT + 51 * HOUR, 2))
    assert samples.history.inflexible_reserved.over(range(FIRST, FIRST + 48)).tolist() == [40] * 48
