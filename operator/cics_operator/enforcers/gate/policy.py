"""The admission policy that gates new pods.

Whoever may write such a policy can change any object, so the chart installs it and the operator's account may not. An
operator that is run by hand with an administrator's rights installs its own.
"""

from collections.abc import Iterable
from contextlib import suppress
from importlib.resources import files
from string import Template

import yaml

from cics_operator.cluster.annotations import TIMING
from cics_operator.cluster.api import Api, ApiError
from cics_operator.cluster.mirror import Kind
from cics_operator.cluster.view import ClusterView
from cics_operator.enforcers.gate.backlog import KUEUE_LABELS
from cics_operator.integrations.marks import Marked, Pattern
from cics_operator.integrations.registry import EXEMPTIONS, INTEGRATIONS

OWN_NAME = "cics-gate-by-operator"
_API = "/apis/admissionregistration.k8s.io/v1"
_PATHS = (f"{_API}/mutatingadmissionpolicies", f"{_API}/mutatingadmissionpolicybindings")
BINDINGS = Kind(_PATHS[1], lambda _: True, {"labelSelector": "cics.dev/gate-policy"}, optional=True, expendable=True)


def text() -> str:
    """The policy and its binding, with what the integrations know of their pods."""
    expressions = {
        "known": _any(each.pods for each in INTEGRATIONS),
        "exempt": _any([*(exemption.pods for exemption in EXEMPTIONS), Marked(*KUEUE_LABELS)]),
        "gives_up_early": _any(timeout.pods for each in INTEGRATIONS for timeout in each.timeouts),
        "uses_stdin": _any(each.pods for each in INTEGRATIONS if each.uses_stdin),
        "timed": Marked(*TIMING).cel,
    }
    return Template(files(__package__).joinpath("policy.yaml").read_text(encoding="utf-8")).substitute(expressions)


def _any(patterns: Iterable[Pattern]) -> str:
    """One to a line, at the depth of an expression in the template."""
    return "\n        || ".join(pattern.cel for pattern in patterns)


async def install(view: ClusterView) -> None:
    """Where the cluster has the API and no policy of ours. A finding says so for as long as this fails."""
    if view[BINDINGS].is_served and not view[BINDINGS].records:
        for path, body in zip(_PATHS, yaml.safe_load_all(text()), strict=True):
            with suppress(ApiError):
                await view.api.create(path, body)


async def uninstall(api: Api) -> None:
    """Removes the policy that an operator installed. It does nothing without claims, so a failure is no harm."""
    with suppress(ApiError):
        if await api.items(_PATHS[1], {"fieldSelector": f"metadata.name={OWN_NAME}"}):
            for path in reversed(_PATHS):
                await api.delete(f"{path}/{OWN_NAME}")
