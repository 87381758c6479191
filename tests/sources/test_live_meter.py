"""The present power, from a server whose series come and go."""

import pytest

from tests.support.feeds import reasons
from tests.support.providers import Answer, Loopback


def series(*watts):
    result = [{"metric": {"node": str(number)}, "value": [0, str(each)]} for number, each in enumerate(watts)]
    return Answer(200, {"status": "success", "data": {"resultType": "vector", "result": result}})


@pytest.fixture
def server(bench):
    """Three nodes, whose meters have been read once."""
    with Loopback(lambda _: series(60, 60, 60)) as server:
        bench.start(history={"prometheus": {"url": server.url, "lookback": "1h", "queries": {"power": "watts"}}})
        bench.feeds.want_meter(is_wanted=True, node_count=3)
        assert bench.after().meter.watts == 180
        yield server


@pytest.mark.parametrize("answer", [series(60, 60), series(60, 60, 0), series()])
def test_the_meters_that_are_left_are_not_taken_for_the_whole(bench, server, answer):
    server.fault = answer
    readings = bench.after(minutes=2)
    assert readings.meter is None and "MeterFailing" in reasons(readings)
    server.fault = None
    assert bench.after(seconds=10).meter.watts == 180


def test_a_meter_may_go_with_its_node_even_some_minutes_later(bench, server):
    bench.feeds.want_meter(is_wanted=True, node_count=2)
    assert bench.after(minutes=2).meter.watts == 180
    server.fault = series(60, 60)
    assert bench.after(minutes=2).meter.watts == 120
    server.fault = series(60)
    assert bench.after(minutes=2).meter is None


def test_a_meter_that_stays_away_is_no_longer_awaited(bench, server):
    server.fault = series(60, 60)
    assert bench.after(hours=11).meter is None
    assert bench.after(hours=2).meter.watts == 120
