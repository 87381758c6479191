"""What a decision asks of the enforcers: a limit for each tenant, and orders for single objects. Each expires."""

from collections.abc import Container, Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from typing import NamedTuple, TypeVar

from cics_engine.model._plain import rfc3339
from cics_operator.cluster.inventory import Inventory
from cics_operator.enforcers.holds import Hold
from cics_operator.observe.members import Member, MemberKind
from cics_operator.observe.reach import Reach

Order = TypeVar("Order")

# With the release job's three minutes, a dead operator's limits are gone within a quarter of an hour. Renewing at
# half-life leaves a restart or an upgrade five minutes.
LIFETIME = timedelta(minutes=10)
_IMPLAUSIBLE = timedelta(hours=1)
EXPIRES, REMOTE = "cics.dev/expires", "cics.dev/remote"


class TenantLimit(NamedTuple):
    share: float
    has_waiting: bool = False
    """Whether it has held work, so that a change of its limit is written first."""
    next_increase: str | None = None
    """When its limit is next planned to rise."""
    let_in_by: str | None = None
    """When its held work first falls due."""
    waits_for_power: bool = False
    """Whether any of that work waits for a power limit."""


@dataclass(frozen=True)
class Limits:
    """The tenants whose new work is to wait for us. Without any, nothing more is held."""

    reach: Reach = field(default_factory=Reach)
    priority_classes: tuple[str, ...] = ()
    is_remote: bool = False
    tenants: Mapping[str, TenantLimit] = field(default_factory=dict)
    notice: Mapping[str, str] = field(default_factory=dict)
    """Annotations that tell a tenant why work waits."""

    @property
    def resource(self) -> str:
        return self.reach.resource

    @property
    def marks(self) -> dict[str, str]:
        """What tells another operator in that cluster that these limits are not its orphans."""
        return {REMOTE: "true"} if self.is_remote else {}


class PauseOrder(NamedTuple):
    hold: Hold
    done_s: float
    """How long the work has run."""


@dataclass(frozen=True)
class Orders:
    """What becomes of the objects that are held or let go one by one."""

    start: Mapping[Member, str] = field(default_factory=dict)
    """With the reason, and the most urgent first."""
    hold: Mapping[Member, Hold] = field(default_factory=dict)
    pause: Mapping[Member, PauseOrder] = field(default_factory=dict)
    found: Inventory | None = None
    """The cluster as the pass found it. A later Workload stays inactive until the next, unless this is None."""

    def starting_last(self, namespaces: Container[str]) -> "Orders":
        """With these namespaces' work started last, so that slow failures there do not use up everyone's time."""
        start = sorted(self.start.items(), key=lambda order: order[0].namespace in namespaces)
        return replace(self, start=dict(start))


def by_key(orders: Mapping[Member, Order], kind: MemberKind) -> dict[str, Order]:
    """The orders for one kind of object."""
    return {member.key: order for member, order in orders.items() if member.kind is kind}


def time_left(expires: str | None, now: datetime) -> timedelta:
    """An expiry that is missing, unreadable or set by a wrong clock has none."""
    try:
        left = datetime.fromisoformat(expires or "") - now
    except (ValueError, TypeError):
        return timedelta(0)
    return left if left < _IMPLAUSIBLE else timedelta(0)


def expiry(present: str | None, now: datetime, *, writing: bool) -> str:
    """A write that happens anyway renews for free."""
    if present and not writing and LIFETIME / 2 < time_left(present, now) <= LIFETIME:
        return present
    return rfc3339(now + LIFETIME)
