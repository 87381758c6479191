"""Tries our writes without making them, to find an admission policy that would refuse one."""

from functools import partial
from http import HTTPStatus

from cics_operator.apply.limits import write_all
from cics_operator.apply.quotas import quota_path
from cics_operator.cluster.api import Api, ApiError
from cics_operator.cluster.fields import SHAPING_LABEL, brief
from cics_operator.cluster.limits import quota_name
from cics_operator.observe.findings import Finding
from cics_operator.observe.observer import Look

# How the API server words a lack of rights, which says nothing of what the operator may do.
_NOT_AUTHORISED = " is forbidden: User "


async def refused_writes(api: Api, shaping: str, look: Look) -> list[Finding]:
    """Creates each quota of ours that is missing and deletes each that exists, all as dry runs."""
    dry, name, findings = api.dry_run(), quota_name(shaping), []
    present = {quota.namespace for quota in look.inventory.quotas.values() if quota.shaping == shaping}

    async def attempt(namespace: str) -> None:
        metadata = {"name": name, "labels": {SHAPING_LABEL: shaping}}
        body = {"metadata": metadata, "spec": {"hard": {f"requests.{look.spec.resource}": "0"}}}
        try:
            if namespace in present:
                await dry.delete(quota_path(namespace, name))
            else:
                await dry.create(quota_path(namespace), body)
        except ApiError as error:
            if not error.is_passing and error.status != HTTPStatus.NOT_FOUND and _NOT_AUTHORISED not in str(error):
                verb = "deleted" if namespace in present else "created"
                problem = f"ResourceQuota {namespace}/{name} cannot be {verb} ({brief(str(error))})"
                findings.append(Finding("WriteRefused", namespace, problem, "exempt our quotas from that policy"))

    await write_all(partial(attempt, each) for each in present.union(() if look.spec.kueue else look.scope.tenants))
    return findings
