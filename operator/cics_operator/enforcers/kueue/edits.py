"""Reversible edits to a ClusterQueue, which unlike a quota of ours belongs to an administrator.

Each ClusterShaping notes in an annotation, for every field it changed, the value it found and the value it wrote. A
field that no longer holds what was written has been edited since, and that edit is the new original.
"""

import copy
import json
import math
from collections.abc import Iterator, Mapping
from typing import Any

from cics_operator.cluster.api import Json
from cics_operator.cluster.fields import amount, quantity
from cics_operator.enforcers.kueue.objects import ClusterQueue

_PREFIX = "limits.cics.dev/"
_QUOTA_FIELDS = ("nominalQuota", "borrowingLimit", "lendingLimit")


def annotation(shaping: str) -> str:
    return _PREFIX + shaping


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
    """The spec as its administrator wants it: without this ClusterShaping's edits."""
    spec = copy.deepcopy(queue.spec)
    edits = notes(queue).get(shaping, {}).get("edits", {})
    for name, holder, key in _fields(spec):
        if name in edits and _same(key, holder.get(key), edits[name]["written"]):
            holder.pop(key, None)
            if edits[name]["original"] is not None:
                holder[key] = edits[name]["original"]
    return spec


def edits_between(original: Json, limited: Json) -> Json:
    after = {name: holder.get(key) for name, holder, key in _fields(limited)}
    return {
        name: {"original": holder.get(key), "written": after[name]}
        for name, holder, key in _fields(original)
        if not _same(key, holder.get(key), after[name])
    }


def ceiling(spec: Json, resource: str) -> float:
    return sum(_most(spec, quota) for _, quota in _flavors(spec, resource))


def limited_spec(original: Json, resource: str, share: float, used: Mapping[str, float]) -> Json:
    """Lets the queue admit up to `share`, borrowing included, and causes no eviction. `used` is by flavor."""
    spec = copy.deepcopy(original)
    if share >= ceiling(spec, resource):
        return spec
    in_use = sum(used.values())
    room, in_cohort = max(0.0, share - in_use), bool(spec.get("cohortName"))
    for flavor, quota in _flavors(spec, resource):
        taken, nominal = used.get(flavor, 0.0), amount(quota["nominalQuota"])
        extra = max(0.0, min(room, _most(spec, quota) - taken))
        room -= extra
        # In a cohort, use above the nominal quota counts as borrowed, and a neighbour may preempt it.
        allowed = taken + extra if in_cohort or share >= in_use else math.floor(taken * share / in_use)
        _lower(quota, "nominalQuota", allowed)
        if in_cohort:
            _lower(quota, "borrowingLimit", max(0.0, allowed - nominal))
        if "lendingLimit" in quota:
            _lower(quota, "lendingLimit", allowed)
    if in_cohort and share < in_use and spec.get("stopPolicy", "None") == "None":
        spec["stopPolicy"] = "Hold"
    # A Workload that our limit holds back must not make room for itself by preempting another.
    if spec.get("preemption", {}).get("withinClusterQueue", "Never") != "Never":
        spec["preemption"]["withinClusterQueue"] = "Never"
    return spec


def _lower(quota: Json, key: str, value: float) -> None:
    if key not in quota or value < amount(quota[key]):
        quota[key] = quantity(value)


def _most(spec: Json, quota: Json) -> float:
    borrowing = amount(quota["borrowingLimit"]) if "borrowingLimit" in quota else math.inf
    return amount(quota["nominalQuota"]) + (borrowing if spec.get("cohortName") else 0.0)


def _flavors(spec: Json, resource: str | None = None) -> Iterator[tuple[str, Json]]:
    for group in spec.get("resourceGroups", ()):
        for flavor in group["flavors"]:
            yield from ((flavor["name"], quota) for quota in flavor["resources"] if resource in (None, quota["name"]))


def _fields(spec: Json) -> Iterator[tuple[str, Json, str]]:
    """Every field we may edit: a name that survives reordering, the mapping that holds it, and its key."""
    yield "stopPolicy", spec, "stopPolicy"
    yield "preemption", spec.get("preemption", {}), "withinClusterQueue"
    for flavor, quota in _flavors(spec):
        yield from ((f"{flavor}:{quota['name']}:{key}", quota, key) for key in _QUOTA_FIELDS)


def _same(key: str, one: Any, other: Any) -> bool:
    if key in _QUOTA_FIELDS and one is not None and other is not None:
        return math.isclose(amount(one), amount(other), abs_tol=1e-6)
    return bool(one == other)
