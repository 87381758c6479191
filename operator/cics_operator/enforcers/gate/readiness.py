"""Why no new pod would be gated, in a cluster where a ClusterShaping asks for that."""

from collections.abc import Sequence

from cics_engine.model._plain import Cause
from cics_operator.cluster.inventory import Inventory
from cics_operator.cluster.release_jobs import REFUSED_RUNS, RELEASE_JOBS, says_gate_policy_is_external
from cics_operator.cluster.resources import Shaping
from cics_operator.cluster.view import ClusterView
from cics_operator.enforcers.gate import policy
from cics_operator.enforcers.gate.hazards import no_gate_policy
from cics_operator.enforcers.gate.probe import probe_of
from cics_operator.enforcers.release_job import can_lift

_INERT = Cause(
    "GatePolicyInert",
    "The policy that gates pods is installed but does not run, so nothing is held: check that Kyverno is up or, for "
    "the beta API, that the API server has --feature-gates=MutatingAdmissionPolicy=true",
)


def why_nothing_is_gated(view: ClusterView, shaping: Shaping, namespaces: Sequence[str]) -> Cause | None:
    """None if all is well, or if that cannot be told. `namespaces` are those where it has new pods gated now."""
    inventory = view.inventory_of(*policy.KINDS, RELEASE_JOBS, REFUSED_RUNS)
    if any(view[kind].error for kind in policy.KINDS) or says_gate_policy_is_external(shaping.item):
        return None
    if not policy.is_present(inventory):
        # An operator that installs its own policy does so only once it has something to hold.
        if not namespaces and view[policy.BINDINGS].is_served and _may_hold(inventory, shaping):
            return None
        finding = no_gate_policy(inventory)
        return Cause(finding.reason, finding.message)
    if not (namespaces and policy.answers_probes(inventory)):
        return None
    probe = probe_of(view)
    probe.ask_if_due(view.api, namespaces=namespaces, shaping=shaping.name)
    return _INERT if probe.is_unanswered else None


def _may_hold(inventory: Inventory, shaping: Shaping) -> bool:
    """Whether the cluster's release job, or the lack of one, allows gates at all."""
    if inventory[RELEASE_JOBS] or shaping.is_remote:
        return can_lift(inventory, "SchedulingGate")
    return True
