"""The two writes that a pod gets: its release, and the condition that says why it waits."""

from contextlib import suppress
from datetime import datetime
from http import HTTPStatus

from cics_engine.model._plain import rfc3339
from cics_operator.cluster.api import STRATEGIC_PATCH, Api, ApiError, Json
from cics_operator.cluster.pods import GATE, HELD_CONDITION, HOLD_FACTS, Pod
from cics_operator.enforcers.holds import Hold, refused
from cics_operator.enforcers.writing import undone

RELEASED = "gate.cics.dev/released"
"""The annotation that says why a pod was let go."""


async def release(api: Api, pod: Pod, reason: str) -> Json | None:
    """Removes our gate and no other. None if the pod has gone."""
    # A write that only removes leaves no trace in `managedFields`, by which the confining policy tells what we wrote.
    patch = {
        "metadata": {"annotations": {RELEASED: reason}},
        "spec": {"schedulingGates": [{"name": GATE, "$patch": "delete"}]},
    }
    try:
        reply = await api.patch(_path(pod), patch, STRATEGIC_PATCH)
        if {"name": GATE} in reply["spec"].get("schedulingGates", ()):
            raise undone("this pod")
    except ApiError as error:
        if error.status == HTTPStatus.NOT_FOUND:
            return None
        error.args = (f"Pod {pod.namespace}/{pod.name}: {error}",)
        raise
    return reply


def refusal(pod: Pod, error: ApiError) -> Hold:
    """What a pod is told whose release has failed."""
    return refused(f"Pod {pod.namespace}/{pod.name}", error)


async def tell(api: Api, pod: Pod, hold: Hold | None, now: datetime) -> None:
    """Sets our condition to the hold or, without one, to released. A failure is tried again by the next pass."""
    facts = hold.facts if hold else ""
    if facts == pod.hold_facts:
        return
    condition = {
        "type": HELD_CONDITION,
        "status": str(hold is not None),
        "reason": hold.reason if hold else "Released",
        "message": hold.notice if hold else "",
    }
    if bool(facts) != bool(pod.hold_facts):
        condition["lastTransitionTime"] = rfc3339(now)
    # A pod's status takes annotations too, so the facts and their words are one write.
    patch = {"metadata": {"annotations": {HOLD_FACTS: facts or None}}, "status": {"conditions": [condition]}}
    with suppress(ApiError):
        await api.patch(f"{_path(pod)}/status", patch, STRATEGIC_PATCH)


def _path(pod: Pod) -> str:
    return f"/api/v1/namespaces/{pod.namespace}/pods/{pod.name}"
