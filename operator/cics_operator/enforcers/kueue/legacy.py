"""Gives back what version 0.1 edited in a ClusterQueue: its quotas, and the ownership of those fields.

That version noted in an annotation, for every field that it changed, the value it found and the value it wrote.
"""

import copy
import json
import math
from collections.abc import Iterator
from typing import Any

from cics_operator.cluster.api import Api, Json
from cics_operator.cluster.fields import amount
from cics_operator.enforcers.kueue.objects import CLUSTER_QUEUES, ClusterQueue

_PREFIX, _MANAGER = "limits.cics.dev/", "cics"
_QUOTA_FIELDS = ("nominalQuota", "borrowingLimit", "lendingLimit")
_EDITED = {"f:resourceGroups", "f:stopPolicy", "f:preemption"}


def notes(queue: ClusterQueue) -> dict[str, Json]:
    """By ClusterShaping. A note that was mangled by hand is empty: it restores nothing and counts as expired."""
    found: dict[str, Json] = {}
    for key, text in queue.annotations.items():
        if key.startswith(_PREFIX):
            try:
                note = json.loads(text)
                usable = all(edit.keys() >= {"original", "written"} for edit in note["edits"].values())
            except (ValueError, LookupError, TypeError, AttributeError):
                usable = False
            found[key.removeprefix(_PREFIX)] = note if usable else {}
    return found


def original_spec(queue: ClusterQueue, shaping: str) -> Json:
    """The spec as its administrator wants it. A field that has been edited or applied since stays as it is."""
    spec, edits = copy.deepcopy(queue.spec), notes(queue).get(shaping, {}).get("edits", {})
    for name, owned, holder, key in _fields(spec):
        owners = {entry["manager"] for entry in queue.managers if owned in _spec_fields(entry)}
        applied_since = _MANAGER in owners and len(owners) > 1 and owned != "f:preemption"
        if name in edits and not applied_since and _same(key, holder.get(key), edits[name]["written"]):
            holder.pop(key, None)
            if edits[name]["original"] is not None:
                holder[key] = edits[name]["original"]
    return spec


def owns_fields(queue: ClusterQueue) -> bool:
    """Whether we still own a field whose value is the administrator's again."""
    ours = (entry for entry in queue.managers if entry["manager"] == _MANAGER)
    return not notes(queue) and any(_EDITED & _spec_fields(entry).keys() for entry in ours)


async def restore(api: Api, queue: ClusterQueue, shaping: str) -> Json:
    note = "/metadata/annotations/" + (_PREFIX + shaping).replace("/", "~1")
    patch = [queue.unchanged, {"op": "replace", "path": "/spec", "value": original_spec(queue, shaping)}]
    return await api.patch(f"{CLUSTER_QUEUES.path}/{queue.name}", [*patch, {"op": "remove", "path": note}])


async def disown(api: Api, queue: ClusterQueue) -> Json:
    """Hands the quotas to whoever applies the rest of the spec, or else to nobody, which conflicts with nobody."""
    managers = copy.deepcopy(queue.managers)
    ours = [entry for entry in managers if entry["manager"] == _MANAGER]
    appliers = [entry for entry in managers if entry["operation"] == "Apply" and not entry.get("subresource")]
    for fields in map(_spec_fields, ours):
        if "f:resourceGroups" in fields and len(appliers) == 1:
            appliers[0]["fieldsV1"].setdefault("f:spec", {})["f:resourceGroups"] = fields["f:resourceGroups"]
        for name in _EDITED:
            fields.pop(name, None)
    # An empty list would mean no change, and a list of one empty entry means none.
    kept = [entry for entry in managers if entry["manager"] != _MANAGER or _spec_fields(entry)] or [{}]
    patch = [queue.unchanged, {"op": "replace", "path": "/metadata/managedFields", "value": kept}]
    return await api.patch(f"{CLUSTER_QUEUES.path}/{queue.name}", patch)


def _spec_fields(entry: Json) -> Json:
    fields: Json = entry.get("fieldsV1", {}).get("f:spec", {})
    return fields


def _fields(spec: Json) -> Iterator[tuple[str, str, Json, str]]:
    """Each field that may have been edited: its name in a note and in `managedFields`, what holds it, and its key."""
    yield "stopPolicy", "f:stopPolicy", spec, "stopPolicy"
    yield "preemption", "f:preemption", spec.get("preemption", {}), "withinClusterQueue"
    for flavor in (flavor for group in spec.get("resourceGroups", ()) for flavor in group["flavors"]):
        for quota, key in ((quota, key) for quota in flavor["resources"] for key in _QUOTA_FIELDS):
            yield f"{flavor['name']}:{quota['name']}:{key}", "f:resourceGroups", quota, key


def _same(key: str, one: Any, other: Any) -> bool:
    if key in _QUOTA_FIELDS and one is not None and other is not None:
        return math.isclose(amount(one), amount(other), abs_tol=1e-6)
    return bool(one == other)
