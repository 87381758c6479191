"""Which work passes under every enforcer, because we do not know that it can wait, and what is said of that."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from typing import NamedTuple

from cics_operator.cluster.annotations import IN_NO_WAIT_HOURS, MAX_DELAY, MAY_WAIT
from cics_operator.observe.findings import Finding
from cics_operator.observe.lineage import Lineage

GIVES_UP, NOT_OPTED_IN = "ClientGivesUp", "NotOptedIn"
OPT_IN = (
    f'annotate the pod, its owner or its namespace {MAY_WAIT}: "true", give the pod or its owner a {MAX_DELAY}, '
    "or name its PriorityClass in spec.flexible.priorityClasses"
)
_NAMESPACES_NAMED = 3


class Stranger(NamedTuple):
    """Work that passes because no integration knows its creator."""

    creator: str
    namespace: str
    pods: int
    amount: float


class Creator(NamedTuple):
    """All such work of one creator."""

    name: str
    pods: int
    amount: float
    namespaces: tuple[str, ...]
    """Those with the most."""


def reason_to_pass(lineage: Lineage, *, is_chosen: bool) -> str:
    """Why the work is not held, or nothing. It `is_chosen` if the spec names its PriorityClass or its queue."""
    origin, may_wait = lineage.origin, lineage.timing.may_wait
    if origin.exempt:
        return origin.exempt
    # An owner that is being read may say that it can wait. That takes a moment, and a release cannot be taken back.
    if lineage.is_pending:
        return ""
    if origin.timeout and not may_wait:
        return GIVES_UP
    is_opted_in = may_wait or (may_wait is None and (is_chosen or lineage.is_opted_in))
    if not (origin.is_batch or is_opted_in):
        return NOT_OPTED_IN
    return IN_NO_WAIT_HOURS if lineage.is_in_no_wait_hours else ""


def gives_up(subject: str, tenant: str, lineage: Lineage) -> Finding:
    problem = f"{subject} is not held, because its client gives up early"
    remedy = f'raise {lineage.origin.timeout} above slo.maxDelay, then annotate it or its namespace {MAY_WAIT}: "true"'
    return Finding(GIVES_UP, tenant, problem, remedy)


def by_creator(strangers: Iterable[Stranger]) -> list[Creator]:
    """The largest first."""
    groups = defaultdict[str, list[Stranger]](list)
    for stranger in strangers:
        groups[stranger.creator].append(stranger)
    creators = []
    for name, group in groups.items():
        namespaces = Counter(sorted(each.namespace for each in group)).most_common(_NAMESPACES_NAMED)
        amount = round(sum(each.amount for each in group), 3)
        creators.append(Creator(name, sum(each.pods for each in group), amount, tuple(dict(namespaces))))
    return sorted(creators, key=lambda creator: (-creator.amount, -creator.pods, creator.name))
