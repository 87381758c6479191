"""ResourceQuotas and LimitRanges."""

import sys
from typing import NamedTuple

from cics_operator.cluster.api import Json
from cics_operator.cluster.fields import SHAPING_LABEL, amount, amounts

QUOTAS = "/api/v1/resourcequotas"
DO_NOT_PROPAGATE = "propagate.hnc.x-k8s.io/none"
"""Keeps the Hierarchical Namespace Controller from copying an object to child namespaces."""


class Quota(NamedTuple):
    namespace: str
    name: str
    shaping: str
    """The ClusterShaping that wrote it. Empty for a team's own."""
    labels: dict[str, str]
    annotations: dict[str, str]
    owner_uids: tuple[str, ...]
    hard: dict[str, float]
    scopes: tuple[str, ...]
    scope_selector: Json | None
    in_force: dict[str, float]
    """`status.hard`, which is what admission reads."""
    used: dict[str, float]


class LimitRange(NamedTuple):
    namespace: str
    default_requests: dict[str, float]


def quota_name(shaping: str) -> str:
    return f"cics-{shaping}"


def parse_quota(item: Json) -> Quota:
    metadata, spec = item["metadata"], item.get("spec", {})
    labels, owners = metadata.get("labels", {}), metadata.get("ownerReferences", ())
    # Ours by any one of its marks, so that removing a label does not orphan it. A copy under another name is not.
    shaping = metadata["name"].removeprefix("cics-")
    marked = (
        labels.get(SHAPING_LABEL) == shaping
        or any(owner["kind"] == "ClusterShaping" for owner in owners)
        or any(key.startswith("cics.dev/") for key in metadata.get("annotations", ()))
    )
    notes = metadata.get("annotations", {}).items()
    return Quota(
        sys.intern(metadata["namespace"]),
        metadata["name"],
        shaping if marked and metadata["name"] == quota_name(shaping) else "",
        labels,
        {key: sys.intern(text) for key, text in notes if key.startswith(("cics.dev/", DO_NOT_PROPAGATE))},
        tuple(owner["uid"] for owner in owners),
        {name: amount(value) for name, value in spec.get("hard", {}).items()},
        tuple(spec.get("scopes", ())),
        spec.get("scopeSelector"),
        {name: amount(value) for name, value in item.get("status", {}).get("hard", {}).items()},
        {name: amount(value) for name, value in item.get("status", {}).get("used", {}).items()},
    )


def parse_limit_range(item: Json) -> LimitRange:
    defaults: dict[str, float] = {}
    for limit in item["spec"].get("limits") or ():
        if limit["type"] == "Container":
            defaults |= amounts(limit.get("defaultRequest"))
    return LimitRange(item["metadata"]["namespace"], defaults)
