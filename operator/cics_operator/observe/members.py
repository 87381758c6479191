"""The objects that are held or let go one by one."""

from enum import StrEnum
from typing import NamedTuple


class MemberKind(StrEnum):
    POD = "Pod"
    JOB = "Job"
    WORKLOAD = "Workload"


class Member(NamedTuple):
    """An object that is held or let go by itself."""

    kind: MemberKind
    key: str
    """Its `namespace/name`."""

    @property
    def namespace(self) -> str:
        return self.key.partition("/")[0]
