"""The two writes that a pod gets: its release, and the condition that says why it waits."""

from contextlib import suppress
from datetime import datetime
from http import HTTPStatus

from cics_engine.model.hours import rfc3339
from cics_operator.cluster.api import STRATEGIC_PATCH, Api, ApiError, Json
from cics_operator.cluster.pods import HELD_CONDITION, Pod
from cics_operator.enforcers.gate.claims import GATE
from cics_operator.enforcers.notices import explained


async def release(api: Api, pod: Pod) -> Json | None:
    """Removes our gate and no other. None if the pod has gone."""
    try:
        patch = {"spec": {"schedulingGates": [{"name": GATE, "$patch": "delete"}]}}
        return await api.patch(_path(pod), patch, STRATEGIC_PATCH)
    except ApiError as error:
        if error.status == HTTPStatus.NOT_FOUND:
            return None
        error.args = (f"Pod {pod.namespace}/{pod.name}: {error}",)
        raise


async def tell(api: Api, pod: Pod, notice: str, now: datetime) -> None:
    """Sets our condition to the notice or, without one, to released. A failure is tried again by the next pass."""
    reason = explained(notice).reason if notice else "Released"
    condition = {"type": HELD_CONDITION, "status": str(bool(notice)), "reason": reason, "message": notice}
    condition |= {"lastTransitionTime": rfc3339(now)} if bool(notice) != bool(pod.notice) else {}
    with suppress(ApiError):
        await api.patch(f"{_path(pod)}/status", {"status": {"conditions": [condition]}}, STRATEGIC_PATCH)


def _path(pod: Pod) -> str:
    return f"/api/v1/namespaces/{pod.namespace}/pods/{pod.name}"
