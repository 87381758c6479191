"""The default enforcer, which works on any cluster."""

import asyncio
from collections.abc import Container, Iterator, Mapping
from datetime import datetime
from functools import partial
from http import HTTPStatus
from typing import Any

from cics_engine.model._plain import Cause
from cics_engine.spec.shaping import Enforcement, ShapingSpec
from cics_operator.cluster.api import Api, ApiError, Json
from cics_operator.cluster.fields import SHAPING_LABEL, brief
from cics_operator.cluster.inventory import Inventory
from cics_operator.cluster.mirror import Kind
from cics_operator.cluster.quotas import quota_name
from cics_operator.cluster.resources import Shaping
from cics_operator.cluster.view import ClusterView
from cics_operator.enforcers.holds import Explanation
from cics_operator.enforcers.interface import Enforcer, Observer
from cics_operator.enforcers.kueue.objects import LOCAL_QUEUES
from cics_operator.enforcers.limits import Limits, Orders
from cics_operator.enforcers.quota.explain import explain_job
from cics_operator.enforcers.quota.hazards import hazards, notes
from cics_operator.enforcers.quota.refusals import REFUSALS
from cics_operator.enforcers.quota.work import work_under_quotas
from cics_operator.enforcers.quota.writer import QuotaWriter, quota_path
from cics_operator.enforcers.writing import Enforced, write_all
from cics_operator.observe.findings import Finding
from cics_operator.observe.look import Look
from cics_operator.observe.rows import ObservedWork
from cics_operator.observe.selection import Scope

# One change is in force within tens of milliseconds. Waiting that out keeps the Applied condition from flapping.
_CONFIRM_S, _CONFIRM_POLLS = 0.025, 20
# How the API server words a lack of rights, which says nothing of what the operator may do.
_NOT_AUTHORISED = " is forbidden: User "


class QuotaEnforcer(Enforcer):
    ordered = by_workload = False
    counts_pods = True
    findings = staticmethod(hazards)
    observe = staticmethod(work_under_quotas)

    def is_chosen(self, spec: ShapingSpec) -> bool:
        return spec.enforcement is Enforcement.QUOTA and not (spec.kueue or spec.multi_kueue)

    def kinds(self, spec: ShapingSpec | None) -> list[Kind[Any]]:
        return [REFUSALS, LOCAL_QUEUES]

    def tenants(self, spec: ShapingSpec, namespaces: frozenset[str]) -> frozenset[str]:
        return namespaces

    def beside(self, observer: Observer, look: Look, work: ObservedWork) -> ObservedWork:
        """A quota holds no object. The pods that it refused meet the other enforcer when they are created."""
        return work

    async def enforce(
        self, view: ClusterView, shaping: Shaping, limits: Limits, orders: Orders, now: datetime, slow: Container[str]
    ) -> Enforced:
        writer = QuotaWriter(view.api, view[Inventory.quotas], shaping)
        errors = await writer.write(limits, now)
        for _ in range(_CONFIRM_POLLS):
            if all(namespace in slow for namespace in writer.pending(limits)):
                break
            await asyncio.sleep(_CONFIRM_S)
        pending = writer.pending(limits)
        return Enforced(errors, pending, stall=next((_stalled(each) for each in pending if each in slow), None))

    def imposed(self, inventory: Inventory) -> Iterator[tuple[str, Mapping[str, str]]]:
        return ((each.shaping, each.annotations) for each in inventory.quotas.values() if each.shaping and each.hard)

    async def explain(self, api: Api, kind: str, item: Json) -> Explanation | None:
        return await explain_job(api, item) if kind == "Job" else None

    async def preflight(self, api: Api, scope: Scope) -> tuple[list[Finding], list[str]]:
        """Creates each quota of ours that is missing and deletes each that exists, as dry runs, to find a policy."""
        dry, name, findings = api.dry_run(), quota_name(scope.name), []
        present = {quota.namespace for quota in scope.inventory.quotas.values() if quota.shaping == scope.name}
        metadata = {"name": name, "labels": {SHAPING_LABEL: scope.name}}
        body = {"metadata": metadata, "spec": {"hard": {f"requests.{scope.spec.resource}": "0"}}}

        async def attempt(namespace: str) -> None:
            exists = namespace in present
            try:
                await (dry.delete(quota_path(namespace, name)) if exists else dry.create(quota_path(namespace), body))
            except ApiError as error:
                if not error.is_passing and error.status != HTTPStatus.NOT_FOUND and _NOT_AUTHORISED not in str(error):
                    verb = "deleted" if exists else "created"
                    problem = f"ResourceQuota {namespace}/{name} cannot be {verb} ({brief(str(error))})"
                    findings.append(Finding("WriteRefused", namespace, problem, "exempt our quotas from that policy"))

        await write_all(partial(attempt, namespace) for namespace in present.union(scope.tenants))
        return findings, list(notes(scope))


def _stalled(namespace: str) -> Cause:
    message = f"status.hard of the quota in {namespace} does not follow its spec: check kube-controller-manager"
    return Cause("QuotaControllerStalled", message)
