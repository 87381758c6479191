"""What `cics release` writes into the status of resources that no operator tends, which would otherwise say Ready."""

from collections.abc import Set
from datetime import datetime

from cics_engine.model._plain import Cause, rfc3339
from cics_operator.clock import Clock
from cics_operator.cluster.api import Api, Json
from cics_operator.cluster.lease import is_deserted
from cics_operator.cluster.resources import CAMPUSES, POWER_LIMITS, SHAPINGS, Shaping

_STOPPED = Cause("OperatorStopped", "No operator is running, so nothing is shaped")
_UNSHAPED: Json = {"phase": "Unshaped", "reason": _STOPPED.reason, "message": _STOPPED.message, "curve": []}
# What it has saved stays true, but its plan and its load do not.
_OUTDATED = dict.fromkeys(("nextIncrease", "load", "power", "tenants", "outlook"))


async def report_desertion(api: Api, *, still_limiting: Set[str], clock: Clock) -> None:
    """Marks each ClusterShaping whose operator has stopped, but for those that are `still_limiting`.

    Once that is all of them, Campuses and PowerLimits have no effect either. An operator that returns writes over this.
    """
    shapings = [each for each in map(Shaping, await api.items(SHAPINGS)) if "operatorNamespace" in each.status]
    homes = {each.status["operatorNamespace"] for each in shapings}
    deserted = {home for home in homes if await is_deserted(api, home, clock)}
    for shaping in shapings:
        if shaping.status["operatorNamespace"] in deserted and shaping.name not in still_limiting:
            await _mark(api, SHAPINGS, shaping.item, _UNSHAPED | _OUTDATED, clock())
    if not homes or homes != deserted or still_limiting:
        return
    for collection in (CAMPUSES, POWER_LIMITS):
        for item in await api.items(collection):
            if item.get("status", {}).get("phase") != "Ended":
                await _mark(api, collection, item, {}, clock())


async def _mark(api: Api, collection: str, item: Json, fields: Json, now: datetime) -> None:
    """Sets these fields of the status, and makes a false Ready its only condition."""
    conditions = item.get("status", {}).get("conditions") or ()
    if any(each["reason"] == _STOPPED.reason for each in conditions):
        return
    unready = {
        "type": "Ready",
        "status": "False",
        "reason": _STOPPED.reason,
        "message": _STOPPED.message,
        "observedGeneration": item["metadata"]["generation"],
        "lastTransitionTime": rfc3339(now),
    }
    status = fields | {"conditions": [unready]}
    await api.patch(f"{collection}/{item['metadata']['name']}/status", {"status": status})
