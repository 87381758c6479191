"""The part of the model that needs no arrays, so that a program which only lifts limits can do without numpy."""

import zlib
from dataclasses import dataclass
from datetime import UTC, datetime
from enum import IntEnum


def rfc3339(moment: datetime | float) -> str:
    """A datetime, or seconds since 1970, as Kubernetes writes times."""
    seconds = moment.timestamp() if isinstance(moment, datetime) else moment
    return datetime.fromtimestamp(seconds, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


def owner_id(namespace: str, owner: str) -> int:
    """A number for a submitter (a user, a CronJob) that is the same in every process."""
    return zlib.crc32(f"{namespace}/{owner}".encode(errors="replace"))


@dataclass(frozen=True)
class Cause:
    """Why something is so: a constant CamelCase reason for machines and a sentence for people."""

    reason: str
    message: str


class Reason(IntEnum):
    """Why a workload starts or is held."""

    NOT_LIMITED = 0
    WITHIN_BUDGET = 1
    DUE = 2
    """It can wait no longer."""
    CLEANER_HOUR = 3
    """It, or its tenant, gets room at a later hour."""
    NO_ROOM = 4
    """No later hour is better, and it starts as running work ends."""
    SMALL = 5
    """Its run is too small for the saving to be worth a wait."""
    POWER_LIMIT = 6
    """It would take the cluster over a power limit, now or while it runs."""

    @property
    def title(self) -> str:
        """As Kubernetes spells a reason."""
        return self.name.title().replace("_", "")
