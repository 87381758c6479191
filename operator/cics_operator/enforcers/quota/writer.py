"""Limits as ResourceQuotas of our own. No limit means no object: even a huge quota rejects pods without a request."""

import math
from datetime import datetime
from functools import partial
from http import HTTPStatus

from cics_operator.cluster.api import Api, ApiError, Json
from cics_operator.cluster.fields import SHAPING_LABEL, owner_reference, quantity
from cics_operator.cluster.mirror import Mirror
from cics_operator.cluster.quotas import DO_NOT_PROPAGATE, Quota, quota_name
from cics_operator.cluster.resources import Shaping
from cics_operator.enforcers.holds import POWER_LIMIT
from cics_operator.enforcers.limits import EXPIRES, Limits, expiry
from cics_operator.enforcers.writing import Write, write_all

NEXT_INCREASE, LET_IN_BY = "cics.dev/next-increase", "cics.dev/let-in-by"
HELD_FOR = "cics.dev/held-for"


def quota_path(namespace: str, name: str = "") -> str:
    return f"/api/v1/namespaces/{namespace}/resourcequotas/{name}".rstrip("/")


async def lift_quota(api: Api, quota: Quota, annotations: Json | None = None) -> Json | None:
    """Deletes the quota or, where a policy forbids that, takes every limit out of it and returns what is left."""
    path = quota_path(quota.namespace, quota.name)
    try:
        await api.delete(path)
    except ApiError as error:
        if error.is_passing:
            raise
        return await api.patch(path, {"metadata": {"annotations": annotations or {}}, "spec": {"hard": None}})
    return None


def _hard(limits: Limits, namespace: str) -> dict[str, float]:
    return {f"requests.{limits.resource}": limits.tenants[namespace].share}


def _notice(limits: Limits, namespace: str) -> dict[str, str | None]:
    own = limits.tenants[namespace]
    rise = own.next_increase or "none planned: this hour's limit is the highest ahead"
    facts = {NEXT_INCREASE: rise, LET_IN_BY: own.let_in_by, HELD_FOR: POWER_LIMIT if own.waits_for_power else None}
    return {**limits.notice, **limits.marks, **facts, DO_NOT_PROPAGATE: "true"}


def _selector(limits: Limits) -> Json | None:
    rule = {"scopeName": "PriorityClass", "operator": "In", "values": sorted(set(limits.priority_classes))}
    return {"matchExpressions": [rule]} if limits.priority_classes else None


def _renewal_is_due(quota: Quota, now: datetime) -> bool:
    expires = quota.annotations.get(EXPIRES)
    return expiry(expires, now, writing=False) != expires


class QuotaWriter:
    def __init__(self, api: Api, mirror: Mirror[Quota], shaping: Shaping) -> None:
        self._api, self._mirror, self._shaping = api, mirror, shaping
        self._name = quota_name(shaping.name)

    def _ours(self) -> dict[str, Quota]:
        return {quota.namespace: quota for quota in self._mirror.marked_by(self._shaping.name).values()}

    def pending(self, limits: Limits) -> dict[str, float | None]:
        """The namespaces where admission does not yet see what `limits` asks for, with the limit that it does see."""
        in_force = {namespace: quota.in_force for namespace, quota in self._ours().items()}
        return {
            namespace: next(iter(in_force.get(namespace, {}).values()), None)
            for namespace in sorted(limits.tenants.keys() | in_force.keys())
            if in_force.get(namespace, {}) != (_hard(limits, namespace) if namespace in limits.tenants else {})
        }

    async def write(self, limits: Limits, now: datetime) -> list[ApiError]:
        """Kubernetes takes up about 20 changes a second, in the order written. Falls come before rises so that the
        limits never add up to more than the budget on the way; within each, held work and large moves come first."""
        ours = self._ours()
        writes: list[tuple[int, bool, float, Write]] = [
            (0, False, 0.0, partial(self._lift, quota, now))
            for namespace, quota in ours.items()
            # Deleting one that had to be emptied is tried again only when a limit would be renewed.
            if namespace not in limits.tenants and (quota.hard or _renewal_is_due(quota, now))
        ]
        for namespace, own in limits.tenants.items():
            present = ours.get(namespace)
            if write := self._write_for(limits, namespace, present, now):
                move = own.share - (present.hard if present else {}).get(f"requests.{limits.resource}", math.inf)
                rank = 1 if move < 0 else 2 if move > 0 else 3
                writes.append((rank, not own.has_waiting, -abs(move), write))
        return await write_all(write for *_, write in sorted(writes, key=lambda entry: entry[:3]))

    def _write_for(self, limits: Limits, namespace: str, present: Quota | None, now: datetime) -> Write | None:
        hard, notice = _hard(limits, namespace), _notice(limits, namespace)
        # In another cluster the owner does not exist, and the garbage collector would remove the quota at once.
        owners = [] if limits.is_remote else [owner_reference(self._shaping.item)]
        changed = present is None or (
            present.hard != hard
            or present.labels.get(SHAPING_LABEL) != self._shaping.name
            or present.owner_uids != tuple(owner["uid"] for owner in owners)
            or any(present.annotations.get(key) != text for key, text in notice.items())
        )
        expires = present.annotations.get(EXPIRES) if present else None
        renewed = expiry(expires, now, writing=changed)
        body: Json = {
            "metadata": {
                "name": self._name,
                "labels": {SHAPING_LABEL: self._shaping.name},
                "annotations": {**notice, EXPIRES: renewed},
                "ownerReferences": owners,
            },
            "spec": {"hard": {key: quantity(value) for key, value in hard.items()}, "scopeSelector": _selector(limits)},
        }
        # `scopes` cannot be edited, and after an edit of the selector Kubernetes does not count the pods again.
        if present is None or present.scopes or present.scope_selector != _selector(limits):
            return partial(self._create, namespace, body, present, now)
        if any(amount > present.hard.get(key, math.inf) for key, amount in hard.items()):
            return partial(self._increase, present, body, now)
        return partial(self._update, present, body) if changed or renewed != expires else None

    async def _increase(self, present: Quota, body: Json, now: datetime) -> None:
        """Raises the limit. Where admission refuses that, the quota is replaced, so that the lower one cannot stay."""
        try:
            await self._update(present, body)
        except ApiError as error:
            # Replacing lets all held work in for a moment. A server's error that lasts leaves the quota to expire.
            if not error.is_refusal:
                raise
            await self._create(present.namespace, body, present, now)

    async def _update(self, present: Quota, body: Json) -> None:
        """Writes the body, and removes any limit that it does not have."""
        hard = dict.fromkeys(present.hard) | body["spec"]["hard"]
        await self._patch(present.namespace, body | {"spec": body["spec"] | {"hard": hard}})

    async def _create(self, namespace: str, body: Json, replaced: Quota | None, now: datetime) -> None:
        if replaced and not await self._lift(replaced, now):
            # It could only be emptied. Giving it a limit again has its pods counted afresh.
            await self._patch(namespace, body)
            return
        body["metadata"]["annotations"] = {key: text for key, text in body["metadata"]["annotations"].items() if text}
        try:
            self._mirror.wrote(await self._api.create(quota_path(namespace), body))
        except ApiError as error:
            if error.status == HTTPStatus.CONFLICT and (item := await self._api.get(quota_path(namespace, self._name))):
                self._mirror.wrote(item)
            raise

    async def _patch(self, namespace: str, body: Json) -> None:
        try:
            self._mirror.wrote(await self._api.patch(quota_path(namespace, self._name), body))
        except ApiError as error:
            if error.status == HTTPStatus.NOT_FOUND:
                self._mirror.forget(f"{namespace}/{self._name}")
            raise

    async def _lift(self, quota: Quota, now: datetime) -> bool:
        """Whether the object is gone, as well as its limit."""
        emptied = await lift_quota(self._api, quota, {EXPIRES: expiry(None, now, writing=True)})
        if emptied:
            self._mirror.wrote(emptied)
        else:
            self._mirror.forget(f"{quota.namespace}/{quota.name}")
        return emptied is None
