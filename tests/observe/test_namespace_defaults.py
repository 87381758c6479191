"""A namespace's annotations as the defaults of its work, and the hours in which work does not wait."""

from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import pytest

from cics_operator.cluster.inventory import Inventory, parse_namespace
from cics_operator.cluster.week_hours import is_within, parse_week_hours
from tests.support.creators import CASES
from tests.support.gated import fate, gated, look_at_pods, owner
from tests.support.kube import annotated, job, pod
from tests.support.objects import HOUR, NOW, created, pod_of_job, shaping_spec

ARGO_STEP = CASES["an Argo step"].pod


def look(defaults, *pods, **options):
    """NOW is noon on a Monday in UTC."""
    namespace = parse_namespace(annotated({"metadata": {"name": "team", "uid": "team"}}, **defaults))
    return look_at_pods(*pods, records={Inventory.namespaces: {"team": namespace}}, **options)


def fate_of_job(defaults, own=None, at=NOW, **options):
    member = gated(pod_of_job("p", at, node=""), at)
    batch = created(annotated(job("a", "team"), **own or {}), at)
    return fate(look(defaults, member, jobs=[batch], **options), member)


def test_the_nearest_value_wins():
    assert fate_of_job({}) == 23
    assert fate_of_job({"max_delay": "8h"}) == 7
    assert fate_of_job({"max_delay": "8h"}, {"max_delay": "12h"}) == 11
    assert fate_of_job({"max_delay": "8h"}, {"expected_duration": "1h"}) == 7


def test_a_default_opts_no_unknown_pod_in_and_a_time_to_finish_by_is_no_default():
    stranger = gated(pod("notebook", "team"))
    assert fate(look({"max_delay": "8h", "expected_duration": "2h"}, stranger), stranger) == "NotOptedIn"
    assert fate_of_job({"finish_by": "2020-01-01T00:00:00Z"}) == 23


@pytest.mark.parametrize("defaults", [{"max_delay": "soon"}, {"no_wait_hours": "office hours"}, {"pausable": "maybe"}])
def test_an_unreadable_default_means_do_not_wait(defaults):
    assert fate_of_job(defaults) <= 0


def test_an_unreadable_default_is_reported_for_work_that_is_opted_in():
    task = gated(annotated(pod("task", "team"), may_wait="true"))
    assert fate(look({"pausable": "yes"}, task), task) <= 0


def test_work_that_overrides_an_unreadable_default_waits():
    assert fate_of_job({"max_delay": "soon"}, {"max_delay": "8h"}) == 7


def test_no_wait_hours_are_in_the_time_zone_of_the_spec_and_work_can_opt_out_of_them():
    office = {"no_wait_hours": "Mon-Fri 08:00-18:00"}
    assert fate_of_job(office) == "NoWaitHours"
    assert fate_of_job(office, spec=shaping_spec(enforcement="SchedulingGate", timeZone="Asia/Tokyo")) == 23
    assert fate_of_job(office, {"no_wait_hours": "none"}) == 23


def test_a_run_goes_by_when_it_was_submitted():
    def fate_of_step(submitted):
        workflow = owner(
            "argoproj.io/v1alpha1", "Workflow", ARGO_STEP["metadata"]["ownerReferences"][0]["name"], at=submitted
        )
        step = gated(ARGO_STEP)
        return fate(look({"no_wait_hours": "08:00-10:00"}, step, owners=[workflow]), step)

    assert fate_of_step(NOW - 3 * HOUR) == "NoWaitHours"
    assert fate_of_step(NOW - 5 * HOUR) == 23


@pytest.mark.parametrize(
    ("text", "within", "without"),
    [
        ("Mon-Fri 08:00-18:00", ["Mon 08:00", "Fri 17:59"], ["Mon 07:59", "Fri 18:00", "Sat 12:00"]),
        (" monday \N{EN DASH} friday  8:00 - 18:00 ", ["Wed 12:00"], ["Sun 12:00"]),
        ("Sat,Sun", ["Sat 00:00", "Sun 23:59"], ["Mon 00:00"]),
        ("Fri-Mon", ["Sun 12:00", "Mon 23:00"], ["Tue 00:00"]),
        ("Sun 22:00-06:00", ["Sun 23:00", "Mon 05:59"], ["Sun 05:00", "Mon 23:00"]),
        ("Mon,Wed 09:00-12:00, Sat 10:00-24:00; 03:00-04:00", ["Wed 09:00", "Sat 23:59", "Thu 03:30"], ["Tue 10:00"]),
        ("Mon-Fri, 08:00-12:00, 13:00-18:00", ["Mon 09:00", "Fri 14:00"], ["Mon 07:00", "Mon 12:30", "Sat 14:00"]),
        ("Sat,Sun; Mon-Fri 08:00-18:00", ["Sat 02:00", "Mon 09:00"], ["Mon 02:00"]),
        ("none", [], ["Mon 12:00"]),
    ],
)
def test_hours_of_the_week(text, within, without):
    zone, hours = ZoneInfo("Europe/Berlin"), parse_week_hours(text)

    def holds(moment):
        day, clock = moment.split()
        date = 2 + ["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"].index(day)
        return is_within(hours, datetime(2026, 3, date, *map(int, clock.split(":")), tzinfo=zone).timestamp(), zone)

    assert list(filter(holds, within + without)) == within


def test_hours_follow_the_clocks_when_they_change():
    hours, zone = parse_week_hours("08:00-09:00"), ZoneInfo("Europe/Berlin")
    before, after = (datetime(2026, 3, day, 6, 30, tzinfo=UTC).timestamp() for day in (28, 29))
    assert (is_within(hours, before, zone), is_within(hours, after, zone)) == (False, True)


@pytest.mark.parametrize(
    "text", ["", ",", "8-18", "Mo-Fr", "Mon 08:00", "08:00-08:00", "08:00-25:00", "08:60-10:00", "9am"]
)
def test_anything_else_is_unreadable(text):
    with pytest.raises(ValueError, match=r".*"):
        parse_week_hours(text)
