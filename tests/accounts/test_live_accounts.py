"""The accounts of a live cluster, on scripted loads whose sums can be done by hand."""

import gzip
from dataclasses import replace
from string import ascii_lowercase

import numpy as np
import pytest
from pydantic import TypeAdapter

from cics_engine._accounts.bills import bills_of
from cics_engine.model.history import History
from cics_engine.model.hours import Hourly, hour_of
from cics_engine.model.snapshot import Carbon
from cics_engine.savings._bookkeeping import Books, Part
from cics_engine.savings.ledger import Ledger
from cics_engine.savings.places import Dispatched
from cics_engine.savings.summary import summarise
from tests.support.books import APRIL, Bookkeeper, carbon
from tests.support.ledgers import DIRTY_MORNING, KILOWATT_UNITS, Pod, at, closed_until, finished
from tests.support.snapshots import MIDNIGHT, running

approx = pytest.approx
PRICE = {"perKilowattHour": 0.1, "windows": [{"start": "00:00", "end": "12:00", "perKilowattHour": 0.3}]}
# For the 744 hours of March, so that each hour seen pays 1 for each kW.
DEMAND_CHARGE = {"peakPerKilowattMonth": 744, "currency": "EUR"}


def summary(keeper):
    return summarise(keeper.settings, keeper.ledger, History(), at(keeper.last))


def test_rows_add_up_to_the_cluster_and_share_the_demand_charge_by_their_part_in_the_peak_hour():
    pods = [Pod(10, 1, 1, 5), Pod(20, 4, 4, 5, tenant=1), Pod(25, 7, 7, 9, tenant=1)]
    keeper = Bookkeeper(pods, price=PRICE, costs=DEMAND_CHARGE, power=KILOWATT_UNITS | {"pue": 1.2}).watch(0, 10)
    rows, total = keeper.rows(), keeper.statement().total

    assert list(rows) == ["a", "b", "(services)", "(idle)"]
    assert [row.unit_hours for row in rows.values()] == approx([40, 70, 400, 490])
    assert [row.kwh for row in rows.values()] == approx([48, 84, 480, 600])
    assert [row.kg for row in rows.values()] == approx([24, 42, 240, 300])
    assert [row.peak_kw for row in rows.values()] == approx([12, 24, 48, 60])
    assert rows["b"].cost == approx(84 * 0.3 + 24 * 10)
    assert (total.cost, total.saved_kg, total.saved_cost) == approx((1212 * 0.3 + 144 * 10, 0, 0), abs=1e-6)
    footing = keeper.statement().footing
    assert (footing.power, footing.carbon, footing.currency, footing.state) == ("modelled", "forecast", "EUR", "open")


@pytest.mark.parametrize("price", [None, {"configMap": {"name": "unread", "key": "data.csv"}}])
def test_without_a_price_there_is_no_cost_rather_than_one_of_zero(price):
    statement = Bookkeeper(price=price).watch(0, 2).statement()
    assert (statement.total.cost, bills_of([statement.account])) == (None, None)


@pytest.mark.parametrize(("watts", "team_kwh"), [(120_000, 20), (25_000, 10)], ids=["above the work", "below it"])
def test_rows_add_up_to_the_meter(watts, team_kwh):
    def meter(now):
        return History(power_watts=Hourly(hour_of(MIDNIGHT), np.full(int(now), float(watts))))

    keeper = Bookkeeper([Pod(10, 0, 0, 9)]).watch(0, 2, imported=meter)
    assert (keeper.statement().total.kwh, keeper.rows()["a"].kwh) == approx((2 * watts / 1000, team_kwh))
    assert keeper.statement().footing.power == "measured"
    assert keeper.watch(2, 3).statement().footing.power == "partly measured"


def test_a_pod_without_a_node_and_nodes_that_are_not_there_use_nothing():
    pods = replace(running((0, 10, at(0), at(0)), (1, 5, at(0), at(0))), ran=np.array([1.0, 0.0]))
    rows = Bookkeeper().watch(0, 1, running=pods, capacity=10_000.0, present_capacity=60.0).rows()
    assert {name: row.kwh for name, row in rows.items()} == approx({"a": 10, "(services)": 40, "(idle)": 30})


def test_a_saving_goes_to_the_tenant_that_waited_in_the_month_in_which_its_work_ended():
    pods = [Pod(10, APRIL - 20, APRIL + 1, APRIL + 3), Pod(5, APRIL - 22, APRIL - 22, APRIL - 21, tenant=1)]
    grid = carbon(np.where(np.arange(3000) < APRIL, 500.0, 100.0))
    keeper = Bookkeeper(pods, closed_until(APRIL + 1), price=PRICE).watch(APRIL - 23, APRIL + 4, carbon=grid)

    assert keeper.statement().total.saved_kg == approx(0)
    april = keeper.rows("2026-04")["a"]
    assert (april.kg, april.saved_kg, april.saved_cost) == approx((2, 8, 0), abs=1e-6)
    assert summary(keeper).saved_kg == approx(8)


def test_the_bill_shows_a_peak_that_shaping_raised():
    pods = [Pod(30, 2, 12, 13), Pod(30, 6, 12, 13, tenant=1)]
    keeper = Bookkeeper(pods, closed_until(12), price=PRICE, costs=DEMAND_CHARGE).watch(0, 14)
    bills = bills_of([keeper.statement().account])

    assert (bills.shaped.peak_kilowatts, bills.unshaped.peak_kilowatts) == approx((150, 120))
    assert (bills.unshaped.energy - bills.shaped.energy, bills.shaped.peak) == approx((12, 150 * 14))
    assert [row.saved_cost for row in keeper.statement().rows] == approx([6 - 210, 6 - 210, 0, 0])


def test_work_that_would_have_queued_unshaped_saves_what_the_status_says():
    pods = [Pod(60, 10, 13, 15), Pod(60, 10, 15, 17, tenant=1)]
    keeper = Bookkeeper(pods, closed_until(13)).watch(0, 18, carbon=carbon(DIRTY_MORNING))
    assert (keeper.statement().total.saved_kg, summary(keeper).saved_kg) == approx((48, 48))


def test_the_past_stays_when_the_spec_changes():
    keeper = Bookkeeper([Pod(10, 2, 12, 14)], closed_until(12), price=PRICE, costs=DEMAND_CHARGE)
    keeper.watch(0, 15, carbon=carbon(DIRTY_MORNING))
    assert (summary(keeper).saved_kg, keeper.rows()["a"].saved_kg) == approx((8, 8))

    keeper.respecify(power={"idleWattsPerUnit": 500, "busyWattsPerUnit": 2000, "pue": 2}, price={"perKilowattHour": 9})
    for until in (15.5, 18):
        keeper.watch(keeper.last, until, carbon=carbon(50.0, actual=60.0, measured_until=until, source="another"))
        row = keeper.rows()["a"]
        assert summary(keeper).saved_kg == approx(8)
        assert (row.kwh, row.kg, row.saved_kg, row.energy_cost) == approx((20, 2, 8, 2))
    assert keeper.rows()["(services)"].kwh == approx(16 * 40 + 2 * 40 * 3)
    assert keeper.statement().footing.carbon_source == "grid; another"


def test_a_month_closes_once_its_late_carbon_is_in_and_then_never_changes():
    def late(now):
        return carbon(500.0, actual=200.0, measured_until=now - 80)

    keeper = Bookkeeper([Pod(10, APRIL - 2, APRIL - 2, APRIL + 1)]).watch(APRIL - 3, APRIL + 75, 1, carbon=late)
    assert (keeper.statement().is_closed, keeper.rows()["a"].kg) == (False, approx(10))

    keeper.restart()
    keeper.watch(APRIL + 76, APRIL + 81, 1, carbon=late)
    assert (keeper.statement().is_closed, keeper.rows()["a"].kg) == (True, approx(4))
    assert keeper.statement().footing.carbon == "measured"

    keeper.watch(APRIL + 82, APRIL + 84, 1, carbon=carbon(500.0, actual=900.0, measured_until=APRIL + 82))
    assert keeper.rows()["a"].kg == approx(4)
    assert not keeper.statement("2026-04").is_closed


def test_a_month_closes_without_measurements_that_never_come():
    keeper = Bookkeeper().watch(APRIL - 2, APRIL + 71, 1)
    assert not keeper.statement().is_closed
    assert keeper.watch(APRIL + 72, APRIL + 72).statement().footing.state == "closed"


def test_a_month_is_that_of_the_time_zone():
    keeper = Bookkeeper([Pod(10, APRIL - 3, APRIL - 3, APRIL)], timeZone="Europe/Berlin").watch(APRIL - 4, APRIL)
    assert (keeper.rows()["a"].unit_hours, keeper.rows("2026-04")["a"].unit_hours) == approx((10, 20))


def test_a_long_outage_is_missing_and_a_short_one_is_named():
    keeper = Bookkeeper([Pod(10, 0, 0, 99)]).watch(0, 2).watch(2.5, 4).watch(9, 10)
    statement = keeper.statement()
    # The month began a day before the first pass.
    assert (statement.footing.seen_hours, statement.footing.missing_hours) == (5, 24 + 5)
    assert (statement.footing.bridged_hours, keeper.rows()["a"].unit_hours) == approx((0.5, 50))
    assert "29 h of the month were not seen" in " ".join(statement.notes())


def test_hours_without_carbon_are_named_and_not_guessed():
    keeper = Bookkeeper().watch(0, 3, carbon=Carbon(Hourly(hour_of(MIDNIGHT), np.array([500.0]))))
    assert (keeper.rows()["(services)"].kg, keeper.statement().footing.hours_without_carbon) == approx((20, 2))


@pytest.mark.parametrize("blank", [{"ledger": Ledger()}, {"books": Books()}], ids=["ledger", "books"])
@pytest.mark.parametrize("hour", [0.5, 3], ids=["in the first hour", "later"])
def test_what_was_stored_stands_when_a_part_of_the_state_is_lost(blank, hour):
    keeper = Bookkeeper([Pod(10, 0, 0, 99)]).watch(0, hour)
    vars(keeper).update(blank)
    row = keeper.watch(hour, 5).rows()["a"]
    assert (row.unit_hours, row.kg) == approx((50, 25))


def test_a_clock_that_jumps_months_ahead_and_back_loses_and_doubles_nothing():
    keeper = Bookkeeper([Pod(10, 0, 0, 9999)]).watch(0, 3).watch(2400, 2401).watch(4, 6)
    assert (keeper.rows()["a"].unit_hours, keeper.rows()["a"].kg) == approx((50, 25))
    assert (keeper.statement().is_closed, keeper.statement().footing.missing_hours) == (False, 24 + 1)


def test_a_month_of_which_nothing_was_seen_is_shown_as_missing():
    footing = Bookkeeper().watch(0, 1).watch(APRIL + 730, APRIL + 731).statement("2026-04").footing
    assert (footing.seen_hours, footing.missing_hours, footing.state) == (0, 720, "closed")


def test_counters_never_fall_but_begin_at_zero_in_each_process():
    keeper = Bookkeeper([Pod(10, 0, 0, 99)], price={"perKilowattHour": -0.1}).watch(0, 2)
    keeper.watch(2, 3, carbon=carbon(500.0, actual=1.0, measured_until=2))
    assert keeper.books.counters["a"] == approx((30, 30, 15, 0))
    assert keeper.rows()["a"].cost == approx(-3)
    keeper.restart()
    assert keeper.watch(3, 4).books.counters["a"].unit_hours == approx(10)


def test_a_price_file_that_is_late_is_waited_for_and_not_guessed():
    def prices(*values):
        return Hourly(hour_of(MIDNIGHT) - 24, np.array([*[0.1] * 24, *values]))

    keeper = Bookkeeper(price={"configMap": {"name": "prices", "key": "data.csv"}}).watch(0, 3, price=prices(0.1))
    assert (keeper.rows()["(services)"].cost, keeper.statement().footing.hours_without_price) == approx((4, 2))
    keeper.watch(3, 4, price=prices(9.0, 0.5, 0.5, 0.5))
    assert (keeper.rows()["(services)"].cost, keeper.statement().footing.hours_without_price) == approx((64, 0))


def test_a_meter_that_comes_with_a_new_pue_leaves_earlier_hours_alone():
    keeper = Bookkeeper(power=KILOWATT_UNITS | {"pue": 1.5}).watch(0, 1.5)
    keeper.respecify()
    meter = History(power_watts=Hourly(hour_of(MIDNIGHT), np.array([135_000.0])))
    assert keeper.watch(1.5, 2).watch(2, 2, imported=meter).statement().total.kwh == approx(2 * 135)


def test_the_rest_of_an_hour_in_which_the_resource_changes_is_missing():
    keeper = Bookkeeper(resource="nvidia.com/gpu").watch(0, 0.5)
    keeper.respecify(power={})
    statement = keeper.watch(0.625, 2, capacity=4000.0, inflexible_reserved=1000.0).statement()
    assert (statement.footing.seen_hours, statement.total.peak_kw) == approx((1.5, 45))


def test_a_peak_that_moved_into_the_next_month_is_credited_to_whoever_waited():
    pods = [Pod(50, APRIL - 3, APRIL + 1, APRIL + 2), Pod(5, APRIL - 4, APRIL - 4, APRIL - 3, tenant=1)]
    keeper = Bookkeeper(pods, closed_until(APRIL + 1), costs=DEMAND_CHARGE).watch(APRIL - 5, APRIL + 3)
    assert [row.saved_cost for row in keeper.statement().rows] == approx([45 * 5, 0, 0, 0])


def test_a_workers_tenant_is_credited_with_what_dispatching_saved():
    keeper = Bookkeeper().watch(0, 1)
    keeper.ledger = replace(keeper.ledger, dispatched=Dispatched(1000.0, 3000.0, 500.0, {"home": 10.0}))
    assert (keeper.watch(1, 2).rows()["a"].saved_kg, summary(keeper).saved_kg) == approx((3.5, 3.5))


def test_work_that_is_redone_after_a_pause_is_a_cost():
    """Two hours' work on a flat grid is paused after one, and so ends four hours late."""
    paused = replace(finished(Pod(6, 0, 0, 1)), earlier_s=np.array([np.nan]))
    resumed = replace(finished(Pod(6, 1 - 1 / 6, 5 - 1 / 6, 6)), inherited_s=np.array([4 * 3600.0]))
    keeper = Bookkeeper().watch(0, 7, 1, finished=lambda now: {1: paused, 6: resumed}.get(now, finished()))
    assert (summary(keeper).finished_unit_hours, summary(keeper).saved_kg) == approx((12, -0.5))
    assert keeper.rows()["a"].saved_kg == approx(-0.5)


@pytest.mark.parametrize("seed", range(3))
def test_any_load_adds_up_whenever_the_operator_restarts(seed):
    random = np.random.default_rng(seed)
    spans = zip((APRIL + random.integers(-40, 40, 30)).tolist(), random.integers(1, 12, 30).tolist(), strict=True)
    pods = [Pod(1 + n % 3, start, start, start + length, tenant=n % 2) for n, (start, length) in enumerate(spans)]
    keeper = Bookkeeper(pods, price=PRICE, costs=DEMAND_CHARGE).watch(APRIL - 41, APRIL - 41)
    for until in [*np.sort(random.integers(APRIL - 40, APRIL + 80, 4)), APRIL + 80]:
        keeper.watch(keeper.last, until, 0.5).restart()

    statements = [keeper.statement(month) for month in ("2026-03", "2026-04")]
    for index, tenant in enumerate("ab"):
        counted = sum(row.unit_hours for each in statements for row in each.rows if row.tenant == tenant)
        assert counted == approx(sum(pod.amount * (pod.ended - pod.started) for pod in pods if pod.tenant == index))
    for each in statements:
        assert each.total.unit_hours == approx(100 * each.footing.seen_hours)
        assert sum(row.cost for row in each.rows) == approx(bills_of([each.account]).shaped.total)


def test_too_many_busy_tenants_with_the_longest_names_fit_their_config_maps():
    random = np.random.default_rng(0)
    tenants = tuple("".join(letters) for letters in random.choice(list(ascii_lowercase), (1200, 63)))
    pods = running(*((index, 1, at(0), at(0)) for index in range(len(tenants))))

    def busy(now):
        return replace(pods, amount=random.uniform(0.001, 0.02, len(tenants)))

    keeper = Bookkeeper(price=PRICE).watch(APRIL - 45, APRIL + 40, 1, tenants=tenants, running=busy)
    stored = [(Books, keeper.books), *((Part, part) for part in keeper.stored.values())]
    assert max(len(gzip.compress(TypeAdapter(kind).dump_json(value), 6)) for kind, value in stored) < 1_000_000
    assert keeper.statement().total.unit_hours == approx(4500)
    assert len(keeper.rows()) == 1003
