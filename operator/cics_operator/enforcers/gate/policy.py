"""The admission policy that gates new pods.

Whoever may write such a policy can change any object, so the chart installs it and the operator's account may not. An
operator that is run by hand with an administrator's rights installs its own. For a cluster whose API server has no such
policies, the chart turns the same text into a policy of Kyverno's.
"""

from collections.abc import Iterable
from contextlib import suppress
from importlib.resources import files
from string import Template
from typing import NamedTuple

import yaml

from cics_operator.cluster.annotations import TIMING
from cics_operator.cluster.api import Api, ApiError, Json
from cics_operator.cluster.fields import KUEUE_LABELS
from cics_operator.cluster.inventory import Inventory
from cics_operator.cluster.mirror import Kind, paths_of
from cics_operator.cluster.release_jobs import RELEASE_JOBS
from cics_operator.cluster.view import ClusterView
from cics_operator.enforcers.gate import probe
from cics_operator.integrations.marks import Marked, Pattern
from cics_operator.integrations.registry import EXEMPTIONS, INTEGRATIONS

OWN_NAME = "cics-gate-by-operator"
_POLICIES = "mutatingadmissionpolicies"
_OURS = {"labelSelector": "cics.dev/gate-policy"}


class Policy(NamedTuple):
    """An installed policy of ours."""

    is_ready: bool
    answers_probes: bool
    """False for one of version 0.2, which a remote cluster may still have."""


def _answers_probes(item: Json) -> bool:
    return "cics.dev/answers-probes" in item["metadata"]["labels"]


def _is_ready_in_kyverno(item: Json) -> bool:
    return bool(item.get("status", {}).get("conditionStatus", {}).get("ready"))


BINDINGS = Kind(
    "/apis/admissionregistration.k8s.io/v1/mutatingadmissionpolicybindings",
    lambda item: Policy(is_ready=True, answers_probes=_answers_probes(item)),
    _OURS,
    optional=True,
    any_version=True,
    expendable=True,
)
KYVERNO_POLICIES = Kind(
    "/apis/policies.kyverno.io/v1/mutatingpolicies",
    lambda item: Policy(is_ready=_is_ready_in_kyverno(item), answers_probes=_answers_probes(item)),
    _OURS,
    optional=True,
    expendable=True,
)
KINDS = (BINDINGS, KYVERNO_POLICIES)
"""The forms that the policy can take."""


def text() -> str:
    """The policy and its binding, with what the integrations know of their pods."""
    expressions = {
        "known": _any(each.pods for each in INTEGRATIONS),
        "exempt": _any([*(exemption.pods for exemption in EXEMPTIONS), Marked(*KUEUE_LABELS)]),
        "gives_up_early": _any(timeout.pods for each in INTEGRATIONS for timeout in each.timeouts),
        "uses_stdin": _any(each.pods for each in INTEGRATIONS if each.uses_stdin),
        "timed": Marked(*TIMING).cel,
        "probe": probe.NAME,
        "answer": probe.ANSWER,
    }
    return Template(files(__package__).joinpath("policy.yaml").read_text(encoding="utf-8")).substitute(expressions)


def _any(patterns: Iterable[Pattern]) -> str:
    """One to a line, at the depth of an expression in the template."""
    return "\n        || ".join(pattern.cel for pattern in patterns)


def is_present(inventory: Inventory) -> bool:
    """Whether a policy of ours is there to gate new pods, or the chart was told that someone else's is."""
    is_external = any(job.has_external_gate_policy for job in inventory[RELEASE_JOBS].values())
    return is_external or any(each.is_ready for kind in KINDS for each in inventory[kind].values())


def answers_probes(inventory: Inventory) -> bool:
    """Whether we can ask an installed policy if it runs."""
    return any(each.answers_probes for kind in KINDS for each in inventory[kind].values())


async def install(view: ClusterView) -> None:
    """Where the cluster has the API and no policy of ours. A finding says so for as long as this fails."""
    bindings = view[BINDINGS]
    if not bindings.is_served or is_present(view.inventory_of(*KINDS, RELEASE_JOBS)):
        return
    version = bindings.path.rpartition("/")[0]
    policy, binding = (each | {"apiVersion": version.removeprefix("/apis/")} for each in yaml.safe_load_all(text()))
    with suppress(ApiError):
        await view.api.create(f"{version}/{_POLICIES}", policy)
    with suppress(ApiError):
        bindings.wrote(await view.api.create(bindings.path, binding))


async def uninstall(api: Api) -> None:
    """Removes the policy that an operator installed. It does nothing without claims, so a failure is no harm."""
    with suppress(ApiError):
        for bindings in await paths_of(api, BINDINGS):
            if await api.items(bindings, {"fieldSelector": f"metadata.name={OWN_NAME}"}):
                await api.delete(f"{bindings}/{OWN_NAME}")
                await api.delete(f"{bindings.rpartition('/')[0]}/{_POLICIES}/{OWN_NAME}")
