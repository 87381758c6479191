"""The admission policy that gates new pods.

Whoever may write such a policy can change any object, so the chart installs it and the operator's account may not. An
operator that is run by hand with an administrator's rights installs its own.
"""

from contextlib import suppress
from importlib.resources import files

import yaml

from cics_operator.cluster.api import Api, ApiError
from cics_operator.cluster.inventory import ClusterView
from cics_operator.cluster.mirror import Kind

TEXT = files(__package__).joinpath("policy.yaml").read_text(encoding="utf-8")
OWN_NAME = "cics-gate-by-operator"
_API = "/apis/admissionregistration.k8s.io/v1"
_PATHS = (f"{_API}/mutatingadmissionpolicies", f"{_API}/mutatingadmissionpolicybindings")
BINDINGS = Kind(_PATHS[1], lambda _: True, {"labelSelector": "cics.dev/gate-policy"}, optional=True, expendable=True)


async def install(view: ClusterView) -> None:
    """Where the cluster has the API and no policy of ours. A finding says so for as long as this fails."""
    if view[BINDINGS].is_served and not view[BINDINGS].records:
        for path, body in zip(_PATHS, yaml.safe_load_all(TEXT), strict=True):
            with suppress(ApiError):
                await view.api.create(path, body)


async def uninstall(api: Api) -> None:
    """Removes the policy that an operator installed. It does nothing without claims, so a failure is no harm."""
    with suppress(ApiError):
        if await api.items(_PATHS[1], {"fieldSelector": f"metadata.name={OWN_NAME}"}):
            for path in reversed(_PATHS):
                await api.delete(f"{path}/{OWN_NAME}")
