"""What held work is told, in words that `cics why` can read back."""

import re
from typing import NamedTuple

_WHY = {
    "CleanerHour": "It waits for an hour when the grid's electricity is cleaner.",
    "NoRoom": "It waits for room under the curve, which comes as other work ends.",
    "Paused": "It is paused while the grid's electricity is dirty, and will resume by itself.",
}
_NOTICE = re.compile(
    r"Held by ClusterShaping (\S+) \((\w+)\)\. .* Planned start: (\S+)\. Latest start: (\S+)\.(?: Cluster: (\S+)\.)?"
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


def notice(shaping: str, reason: str, planned_start: str, latest_start: str, cluster: str = "") -> str:
    times = f"Planned start: {planned_start}. Latest start: {latest_start}."
    return f"Held by ClusterShaping {shaping} ({reason}). {_WHY[reason]} {times}" + (
        cluster and f" Cluster: {cluster}."
    )


def explained(text: str) -> Explanation:
    """What a notice says. Work that waits for us and has none has not been decided on."""
    if found := _NOTICE.fullmatch(text):
        return Explanation(True, found[2], _WHY.get(found[2], text), found[1], found[3], found[4], found[5])
    message = "It waits for the operator, which answers within seconds. Without one it is let in within 15 minutes."
    return Explanation(True, "AwaitingDecision", message)
