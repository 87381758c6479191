"""A ClusterShaping's claim on a namespace: annotations that tell the admission policy which new pods to gate.

A gated pod that no claim covers is an orphan, which anything of ours releases on sight.
"""

import json
from collections.abc import Mapping
from typing import NamedTuple

from cics_operator.cluster.api import Json
from cics_operator.cluster.inventory import Namespace
from cics_operator.cluster.placement import is_possible
from cics_operator.cluster.pods import Pod, requests_of
from cics_operator.observe.reach import Reach, keeper

GATED_LABEL, SELECTS = "cics.dev/gated", "gate.cics.dev/"
DRAINING = "cics.dev/draining"
"""Marks a claim that gates nothing more, and only keeps the pods that a former enforcer gated from being orphans."""
_MARKS = "expiry.cics.dev/"


class Claim(NamedTuple):
    resource: str
    priority_classes: tuple[str, ...]
    marks: Mapping[str, str]

    @property
    def reach(self) -> Reach:
        return Reach.of_marks(self.resource, self.marks)


def claims_on(namespace: Namespace | None) -> dict[str, Claim]:
    """By ClusterShaping. One whose marks were mangled has none, and so counts as expired."""
    claims, annotations = {}, namespace.annotations if namespace else {}
    for name in (key.removeprefix(SELECTS) for key in annotations if key.startswith(SELECTS)):
        resource, *classes = annotations[SELECTS + name].split(" ")
        try:
            marks = dict(json.loads(annotations[_MARKS + name]))
        except (KeyError, ValueError, TypeError):
            marks = {}
        claims[name] = Claim(resource, tuple(classes), marks)
    return claims


def is_orphan(pod: Pod, claims: Mapping[str, Claim]) -> bool:
    """Whether none can be its keeper, judged without the nodes and devices. A claimant lets go of the rest."""

    def may_cover(reach: Reach) -> bool:
        requests = requests_of(pod.shape)
        has_devices = bool(pod.shape.claims) or any("/" in name for name in requests)
        may_count = bool(requests.keys() & reach.weights.keys()) or (has_devices and reach.resource != "cpu")
        return may_count and any(is_possible(term | reach.nodes) for term in pod.shape.placement.terms)

    return keeper(selecting(pod, claims), may_cover) is None


def selecting(pod: Pod, claims: Mapping[str, Claim]) -> dict[str, Reach]:
    """By ClusterShaping, the reach of each claim that takes in the pod's PriorityClass."""
    return {
        name: claim.reach
        for name, claim in claims.items()
        if not claim.priority_classes or pod.shape.priority_class in claim.priority_classes
    }


def patch_for(namespace: Namespace, changes: Mapping[str, Claim | None]) -> Json:
    """The merge patch that sets these claims, or with None removes them."""
    annotations: dict[str, str | None] = {}
    for name, claim in changes.items():
        annotations[SELECTS + name] = " ".join((claim.resource, *claim.priority_classes)) if claim else None
        annotations[_MARKS + name] = json.dumps(claim.marks) if claim else None
    is_gating = any(claim and DRAINING not in claim.marks for claim in {**claims_on(namespace), **changes}.values())
    return {"metadata": {"labels": {GATED_LABEL: "true" if is_gating else None}, "annotations": annotations}}
