"""The latest reason for which each Job's controller could not create a pod."""

import re
import sys
from typing import NamedTuple

from cics_operator.cluster.api import Json
from cics_operator.cluster.fields import amount, brief, seconds
from cics_operator.cluster.mirror import Kind

_QUOTA = re.compile(r'(?:quota: |resourcequotas ")([a-z0-9][-a-z0-9.]*)')
_REQUESTED = re.compile(r"exceeded quota: \S+, requested: ([^=,]+)=([^,]+),")
_UNREQUESTED = re.compile(r"failed quota: cics-\S+ must specify requests\.cpu for: ([-\w]+)")
# It names a pod that is new with every try.
_PREAMBLE = re.compile(r'^.*?Error creating: (pods "[^"]*" is forbidden: )?')


class Refusal(NamedTuple):
    at_s: float
    event: str
    """The uid of the Event."""
    message: str
    quota: str
    """The ResourceQuota that refused. Empty if it was something else."""
    resource: str
    """As that quota names it, such as `requests.cpu`."""
    requested: float
    """What the real pod asked that quota for. Unlike the template, it has been through webhooks that add containers."""
    without_cpu_request: str | None
    by_other_quota: "Refusal | None" = None
    """Beside a refusal of ours, the latest by a team's quota. Of two quotas that refuse, an Event names only one."""

    @property
    def is_ours(self) -> bool:
        return self.quota.startswith("cics-")

    @property
    def gist(self) -> object:
        """What an observation depends on. Each try of a held Job is a new Event, and must not cost a new one."""
        return self._replace(at_s=0.0, event="", message="") if self.is_ours else self


def parse_refusal(item: Json) -> Refusal:
    message, metadata = item.get("message", ""), item["metadata"]
    quota, requested, unrequested = (pattern.search(message) for pattern in (_QUOTA, _REQUESTED, _UNREQUESTED))
    return Refusal(
        seconds(item.get("lastTimestamp") or item.get("eventTime") or metadata["creationTimestamp"]),
        metadata["uid"],
        brief(_PREAMBLE.sub("", message)),
        sys.intern(quota[1]) if quota else "",
        sys.intern(requested[1]) if requested else "",
        amount(requested[2]) if requested else 0.0,
        unrequested[1] if unrequested else None,
    )


class _LatestByJob(Kind[Refusal]):
    def key(self, item: Json) -> str:
        return sys.intern(item["involvedObject"].get("uid", ""))

    def chosen(self, known: Refusal | None, item: Json, record: Refusal | None) -> Refusal | None:
        if record is None:
            # Older events expire while newer ones still stand.
            return None if known and known.event == item["metadata"]["uid"] else known
        if known is None:
            return record
        older, newer = (record, known) if known.at_s > record.at_s else (known, record)
        other = older.by_other_quota if older.is_ours else older if older.resource else None
        return newer._replace(by_other_quota=newer.by_other_quota or other) if newer.is_ours else newer

    def is_news(self, former: Refusal | None, record: Refusal | None) -> bool:
        return not (former and record and former.gist == record.gist)


REFUSALS: Kind[Refusal] = _LatestByJob(
    "/api/v1/events",
    parse_refusal,
    {"fieldSelector": "reason=FailedCreate,involvedObject.kind=Job"},
    optional=True,
    # Without them we only take more Jobs to be held, and let those in.
    expendable=True,
)
"""By the uid of the Job."""
