"""What `cics release` writes into the status of resources that no operator tends, which would otherwise say Ready."""

from collections.abc import Callable
from datetime import datetime
from functools import partial

from cics_engine.model._plain import rfc3339
from cics_operator.clock import Clock
from cics_operator.cluster.api import Api, ApiError, Json
from cics_operator.cluster.lease import deserted_among
from cics_operator.cluster.resources import CAMPUSES, POWER_LIMITS, SHAPINGS, Shaping, homes_of
from cics_operator.enforcers.writing import write_all

_REASON = "OperatorStopped"
_NOTHING_SHAPED = "No operator is running, so nothing is shaped"
_LIMITS_LEFT = "No operator is running. Any limits that are left stand until a release job lifts them"
# What a ClusterShaping has saved stays true, but its plan and its load do not.
_OUTDATED = dict.fromkeys(("nextIncrease", "load", "power", "tenants", "outlook"))


async def report_desertion(
    api: Api, *, is_lifted: Callable[[str], bool], after_s: float, clock: Clock
) -> list[ApiError]:
    """Makes each resource not Ready whose operator stopped `after_s` ago. A new one writes over this.

    `is_lifted` tells, by its name, whether a ClusterShaping's limits in this cluster are known to be gone.
    """
    shapings = [Shaping(item) for item in await api.items(SHAPINGS)]
    homes = homes_of(shapings)
    deserted = await deserted_among(api, homes, clock, for_s=after_s)
    changes = [
        (SHAPINGS, each.item, *_of_shaping(each, is_lifted=is_lifted(each.name)))
        for each in shapings
        if each.home in deserted
    ]
    # These do not name their operator.
    if deserted and deserted == homes:
        changes += [(CAMPUSES, item, _LIMITS_LEFT, {}) for item in await api.items(CAMPUSES)]
        unended = (item for item in await api.items(POWER_LIMITS) if item.get("status", {}).get("phase") != "Ended")
        changes += [(POWER_LIMITS, item, _LIMITS_LEFT, _of_power_limit(item)) for item in unended]
    return await write_all(partial(_write, api, *change, now=clock()) for change in changes)


def _of_shaping(shaping: Shaping, *, is_lifted: bool) -> tuple[str, Json]:
    """The message and the other fields. A remote cluster's limits are out of sight, and expire by themselves."""
    if not (is_lifted or shaping.is_remote):
        return _LIMITS_LEFT, {}
    message = _LIMITS_LEFT if shaping.is_remote else _NOTHING_SHAPED
    return message, {"phase": "Unshaped", "reason": _REASON, "message": message, "curve": []} | _OUTDATED


def _of_power_limit(item: Json) -> Json:
    """The fields that promised something. A miss that has been seen stays."""
    return {"expectedWatts": None} | ({"met": None} if item.get("status", {}).get("met") else {})


async def _write(api: Api, collection: str, item: Json, message: str, fields: Json, *, now: datetime) -> None:
    """Sets these fields of the status and makes a false Ready its only condition, unless it says that already."""
    if any(each["message"] == message for each in item.get("status", {}).get("conditions") or ()):
        return
    unready = {
        "type": "Ready",
        "status": "False",
        "reason": _REASON,
        "message": message,
        "observedGeneration": item["metadata"]["generation"],
        "lastTransitionTime": rfc3339(now),
    }
    await api.patch(f"{collection}/{item['metadata']['name']}/status", {"status": fields | {"conditions": [unready]}})
