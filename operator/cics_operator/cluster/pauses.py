"""The annotations by which we mark what we have paused, and remember how far it had got."""

from typing import NamedTuple

from cics_operator.cluster.api import Json

PREFIX = "pause.cics.dev/"
PAUSED_BY, RAN, EXPIRES, REMOTE = (PREFIX + key for key in ("by", "ran", "expires", "remote"))
WHY = "cics.dev/why"


class Pause(NamedTuple):
    by: str = ""
    """The ClusterShaping that has suspended a Job. Empty once it is resumed."""
    ran_s: float = 0.0
    """How long its present pods' work had run when it was last paused."""
    expires: str = ""
    is_remote: bool = False
    notice: str = ""


NEVER_PAUSED = Pause()


def pause_of(metadata: Json, completions: int = 0) -> Pause:
    """Progress that was noted at another count of `completions` is that of an earlier wave."""
    marks = metadata.get("annotations") or {}
    if RAN not in marks and PAUSED_BY not in marks:
        return NEVER_PAUSED
    seconds, _, at = marks.get(RAN, "").partition("s at ")
    ran_s = float(seconds[:9]) if seconds.isdecimal() and at == str(completions) else 0.0
    return Pause(marks.get(PAUSED_BY, ""), ran_s, marks.get(EXPIRES, ""), REMOTE in marks, marks.get(WHY, ""))


def progress_mark(ran_s: float, completions: int = 0) -> str:
    return f"{max(ran_s, 1):.0f}s at {completions}"
