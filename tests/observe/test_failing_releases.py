"""What follows when releases fail, for the tenant concerned and for the others."""

import pytest

from cics_operator.cluster.api import ApiError
from cics_operator.controller.refusals import Refusals, failing_namespaces
from cics_operator.enforcers.limits import Orders
from cics_operator.enforcers.writing import Unreleased
from cics_operator.observe.members import Member, MemberKind


def unreleased(tenant, status=None):
    return Unreleased(tenant, 1.0, None if status is None else ApiError(status, "no"), lambda: False)


@pytest.mark.parametrize(
    ("status", "blocked_s"), [(403, 10), (500, 10), (0, 120), (504, 120), (409, None), (429, None)]
)
def test_a_tenant_is_blocked_once_its_releases_have_failed_for_long_enough(status, blocked_s):
    times_s = iter(range(0, 300, 5))
    refusals, blocked = Refusals(clock=lambda: next(times_s)), []
    for at_s in range(0, 300, 5):
        refusals.note([unreleased("team", status), unreleased("other")])
        blocked += [(at_s, finding.tenant) for finding in refusals.findings]
    assert blocked[:1] == ([(blocked_s, "team")] if blocked_s else [])
    assert "other" not in dict(blocked).values()


def test_a_namespace_whose_releases_fail_goes_last_until_it_has_none_left():
    tried, untried, neighbour = (Member(MemberKind.POD, key) for key in ("slow/a", "slow/b", "other/a"))
    failing = failing_namespaces({tried: unreleased("slow", 504), neighbour: unreleased("other")}, before=set())
    orders = Orders(start=dict.fromkeys((tried, untried, neighbour), "Due")).starting_last(failing)
    assert list(orders.start) == [neighbour, tried, untried]
    assert failing_namespaces({untried: unreleased("slow")}, before=failing) == {"slow"}
    assert not failing_namespaces({}, before=failing)
