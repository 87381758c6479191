"""What we write to Kueue's objects. No quota and no `stopPolicy` is among it."""

from datetime import datetime
from http import HTTPStatus

from cics_engine.model._plain import rfc3339
from cics_operator.cluster.api import Api, ApiError, Json
from cics_operator.cluster.fields import SHAPING_LABEL
from cics_operator.enforcers.holds import Hold
from cics_operator.enforcers.kueue.objects import (
    ADMISSION_CHECKS,
    API,
    CHECKS_PREFIX,
    CLUSTER_QUEUES,
    CONTROLLER,
    HELD_BY,
    HOLD_FACTS,
    WHY,
    ClusterQueue,
    Workload,
    check_name,
)
from cics_operator.enforcers.writing import undone

TAKEN_OFF = CHECKS_PREFIX
"""Begins the annotation of a queue from whose owner's list we took our check, and into which we may put it back."""
_STRATEGY = "/spec/admissionChecksStrategy"


def check_path(shaping: str) -> str:
    return f"{ADMISSION_CHECKS.path}/{check_name(shaping)}"


async def create_check(api: Api, shaping: str, annotations: Json) -> Json:
    metadata = {"name": check_name(shaping), "labels": {SHAPING_LABEL: shaping}, "annotations": annotations}
    body = {"apiVersion": API.removeprefix("/apis/"), "kind": "AdmissionCheck", "spec": {"controllerName": CONTROLLER}}
    return await api.create(ADMISSION_CHECKS.path, body | {"metadata": metadata})


async def activate_check(api: Api, shaping: str, now: datetime) -> Json:
    """A queue that lists a check which is not Active admits nothing."""
    active = {"type": "Active", "status": "True", "reason": "Active", "message": "", "lastTransitionTime": rfc3339(now)}
    return await api.patch(f"{check_path(shaping)}/status", {"status": {"conditions": [active]}})


async def put_check_on(api: Api, queue: ClusterQueue, shaping: str) -> Json:
    rule = {"name": check_name(shaping)}
    path, value = (f"{_STRATEGY}/admissionChecks/-", rule) if queue.checks else (_STRATEGY, {"admissionChecks": [rule]})
    steps = [queue.unchanged, {"op": "add", "path": path, "value": value}]
    steps += [{"op": "remove", "path": _note(shaping)}] if TAKEN_OFF + shaping in queue.annotations else []
    return await api.patch(f"{CLUSTER_QUEUES.path}/{queue.name}", steps)


async def take_check_off(api: Api, queue: ClusterQueue, shaping: str) -> Json:
    steps: list[Json] = [queue.unchanged, {"op": "remove", "path": _STRATEGY}]
    if len(queue.checks) > 1:
        steps[1]["path"] += f"/admissionChecks/{queue.checks.index(check_name(shaping))}"
        if not queue.annotations:
            # Adding the empty map would wipe annotations set meanwhile, which leave the generation as it is.
            steps += [
                {"op": op, "path": "/metadata/annotations", "value": v} for op, v in (("test", None), ("add", {}))
            ]
        steps.append({"op": "add", "path": _note(shaping), "value": "taken off while nothing is shaped"})
    return await api.patch(f"{CLUSTER_QUEUES.path}/{queue.name}", steps)


async def deactivate(api: Api, workload: Workload, shaping: str, hold: Hold, more: Json | None = None) -> Json | None:
    """Only if it is unchanged since it was read, so that one which has been admitted meanwhile is not evicted."""
    marks = {HELD_BY: shaping, WHY: hold.notice, HOLD_FACTS: hold.facts} | (more or {})
    metadata = {"resourceVersion": workload.version, "annotations": marks}
    return await _patch(api, workload, {"metadata": metadata, "spec": {"active": False}})


async def annotate(api: Api, workload: Workload, marks: Json) -> Json | None:
    return await _patch(api, workload, {"metadata": {"annotations": marks}})


async def wake(api: Api, workload: Workload, queue: str = "") -> Json | None:
    """Activates it while it still bears our mark, which a user removes in order to stop it. It moves to any `queue`.

    Our marks go only once it is seen to be active, since without them nothing of ours would try again.
    """
    held_by = f"/metadata/annotations/{HELD_BY.replace('/', '~1')}"
    steps: list[Json] = [{"op": "test", "path": held_by, "value": workload.held_by}]
    steps += [{"op": "add", "path": "/spec/queueName", "value": queue}] if queue else []
    reply = await _patch(api, workload, [*steps, {"op": "add", "path": "/spec/active", "value": True}])
    if reply is None:
        return None
    if reply["spec"].get("active") is False:
        raise undone(workload.reference)
    return await annotate(api, workload, dict.fromkeys((HELD_BY, WHY, HOLD_FACTS)))


async def approve(api: Api, workload: Workload, shaping: str, reason: str, now: datetime) -> Json | None:
    path = f"/status/admissionChecks/{workload.checks.index((check_name(shaping), 'Pending'))}"
    answer = {"state": "Ready", "message": reason, "lastTransitionTime": rfc3339(now)}
    steps: list[Json] = [{"op": "replace", "path": "/metadata/resourceVersion", "value": workload.version}]
    steps += [{"op": "add", "path": f"{path}/{field}", "value": value} for field, value in answer.items()]
    return await _patch(api, workload, steps, "/status")


async def _patch(api: Api, workload: Workload, patch: Json | list[Json], subresource: str = "") -> Json | None:
    """None if the Workload has changed or gone, which the watch will tell of."""
    own = workload.reference
    try:
        return await api.patch(f"{API}/namespaces/{own.namespace}/workloads/{own.name}{subresource}", patch)
    except ApiError as error:
        if error.status in (HTTPStatus.CONFLICT, HTTPStatus.NOT_FOUND):
            return None
        error.args = (f"{own}: {error}",)
        raise


def _note(shaping: str) -> str:
    return "/metadata/annotations/" + (TAKEN_OFF + shaping).replace("/", "~1")
