"""What held work is told: the facts as JSON, which `cics why` reads, and the same in words."""

import json
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

from pydantic.alias_generators import to_camel

from cics_engine.model._plain import Reason, rfc3339
from cics_operator.cluster.annotations import IN_NO_WAIT_HOURS, NO_WAIT_HOURS
from cics_operator.cluster.api import ApiError
from cics_operator.cluster.fields import brief

PAUSED, REFUSED, UNDECIDED = "Paused", "ReleaseRefused", "AwaitingDecision"
POWER_LIMIT = Reason.POWER_LIMIT.title
_WHY = {
    "CleanerHour": "It waits for an hour when the grid's electricity is cleaner.",
    "NoRoom": "It waits for room under the curve or on the nodes, which comes as other work ends.",
    POWER_LIMIT: "It waits, or is paused, so that the cluster stays under a power limit. It will start by itself.",
    PAUSED: "It is paused while the grid's electricity is dirty, and will resume by itself.",
    REFUSED: "cics keeps trying to let it go, and the API server refuses",
}
SMALL = Reason.SMALL.title
WHY_PASSED = {
    SMALL: "Its run is too small for the saving to be worth a wait (spec.passSmallest).",
    IN_NO_WAIT_HOURS: f"It was submitted within its {NO_WAIT_HOURS}.",
}
"""The reasons for not holding work that `cics why` gives as its own."""
_WHY_UNDECIDED = (
    "It waits for the operator, which answers within seconds if it runs. If it does not, the release job lets the work "
    "in. Once cics is uninstalled nothing does, until an administrator runs `cics release`."
)


class Explanation(NamedTuple):
    """The answer of `cics why`. Times are in RFC 3339."""

    held: bool
    reason: str
    message: str
    shaping: str | None = None
    planned_start: str | None = None
    latest_start: str | None = None
    cluster: str | None = None
    """Under MultiKueue, where it went or is expected to go."""


class Hold(NamedTuple):
    """Why one object is held, and until when. Times are in RFC 3339."""

    reason: str
    shaping: str = ""
    planned_start: str = ""
    latest_start: str = ""
    cluster: str = ""
    """Under MultiKueue, where it is expected to go."""
    refusal: str = ""
    """What the API server answered, where it refuses the release."""

    @classmethod
    def until(cls, reason: str, shaping: str, *, planned_s: float, latest_s: float, cluster: str = "") -> "Hold":
        """With times to the minute. Nobody knows when other work will make room, so that has no planned start."""
        planned = "" if reason == Reason.NO_ROOM.title else rfc3339(planned_s // 60 * 60)
        return cls(reason, shaping, planned, rfc3339(latest_s // 60 * 60), cluster)

    @property
    def facts(self) -> str:
        return _facts(self)

    @property
    def why(self) -> str:
        return _WHY.get(self.reason, "") + (self.refusal and f": {self.refusal}.")

    @property
    def notice(self) -> str:
        if self.refusal:
            return self.why
        times = f"Planned start: {self.planned_start or 'unknown'}. Latest start: {self.latest_start}."
        place = self.cluster and f" Cluster: {self.cluster}."
        return f"Held by ClusterShaping {self.shaping} ({self.reason}). {self.why} {times}{place}"


def refused(subject: object, error: ApiError) -> Hold:
    """What an object is told whose release has failed."""
    return Hold(REFUSED, refusal=brief(str(error).removeprefix(f"{subject}: ")))


@lru_cache(maxsize=4096)
def _facts(hold: Hold) -> str:
    return json.dumps({to_camel(name): value for name, value in hold._asdict().items() if value})


@lru_cache(maxsize=4096)
def hold_of(facts: str) -> Hold | None:
    """None for facts that are missing or that someone has mangled."""
    try:
        found = json.loads(facts)
        hold = Hold(*(brief(found.get(to_camel(name), "")) for name in Hold._fields))
    except (ValueError, TypeError, AttributeError, RecursionError):
        return None
    return hold if hold.reason else None


def passed(reasons: Iterable[str | None]) -> Explanation | None:
    """The answer for work that was let go for one of `WHY_PASSED`, among these reasons. None if it was not."""
    return next((Explanation(False, each, WHY_PASSED[each]) for each in reasons if each in WHY_PASSED), None)


def explained(facts: str) -> Explanation:
    """What the facts say. Work that waits for us and has none has not been decided on."""
    if (hold := hold_of(facts)) is None:
        return Explanation(True, UNDECIDED, _WHY_UNDECIDED)
    known = (hold.shaping, hold.planned_start, hold.latest_start, hold.cluster)
    return Explanation(True, hold.reason, hold.why, *(each or None for each in known))
