"""Load in namespaces whose pods wait behind our gate: what runs, what waits, and what passes. Pure."""

import math
from dataclasses import dataclass, field, replace

from cics_operator.cluster.pods import Pod
from cics_operator.enforcers.gate.backlog import GatedPods
from cics_operator.enforcers.gate.replacements import Losses, Replacements
from cics_operator.integrations.integration import SERVICE
from cics_operator.integrations.origin import TERMINAL, RunId
from cics_operator.observe.findings import Finding, unschedulable
from cics_operator.observe.look import Look
from cics_operator.observe.passing import GIVES_UP, NOT_OPTED_IN, Stranger, gives_up
from cics_operator.observe.pods import AdmittedPods
from cics_operator.observe.rows import Load, ObservedWork

# What passes for one of these reasons is not batch work, so it takes room as a service does.
_INFLEXIBLE = (SERVICE, TERMINAL, NOT_OPTED_IN)


@dataclass(frozen=True, eq=False)
class GatedWork(ObservedWork):
    losses: dict[str, Losses | None] = field(default_factory=dict)


def work_under_gates(look: Look) -> GatedWork:
    """The work of the scope's namespaces. One that is left unshaped cannot wait, so its load is inflexible."""
    sorted_pods = _SortedPods(look)
    before = look.previous.losses if isinstance(look.previous, GatedWork) else {}
    jobs = look.scope.inventory.jobs_by_uid
    replacements = Replacements(before, jobs, released=sorted_pods.released, gated=sorted_pods.gated, now_s=look.now_s)
    backlog = GatedPods(look, sorted_pods.started, replacements).backlog(sorted_pods.gated)
    load, stuck = _load(look, sorted_pods)
    findings = [*sorted_pods.findings, *stuck]
    return GatedWork(load, backlog, findings=findings, strangers=sorted_pods.strangers, losses=replacements.losses)


class _SortedPods:
    """The cluster's pods, by what they mean to one ClusterShaping."""

    def __init__(self, look: Look) -> None:
        self._look, scope = look, look.scope
        self._jobs, self._pool = scope.inventory.jobs_by_uid, scope.pool
        self.gated: list[tuple[str, Pod]] = []
        self.started: list[Pod] = []
        """The selected pods that have no gate of ours and that others may be waiting with, services too."""
        self.released: list[tuple[str, Pod]] = []
        """The flexible pods that have no gate of ours."""
        self.strangers: list[Stranger] = []
        self.findings: list[Finding] = []
        selection = replace(scope.selection, namespaces=frozenset(scope.tenants))
        for key, pod in scope.inventory.pods.items():
            if pod.dead_s <= look.now_s:
                continue
            if pod.gated and pod.has_our_gate:
                self.gated += [(key, pod)] if pod.dead_s == math.inf else []
            elif selection.has_pod(pod.namespace, pod.shape) and self._is_flexible(key, pod):
                self.released.append((key, pod))

    def _is_flexible(self, key: str, pod: Pod) -> bool:
        """For a selected pod without our gate. It notes what is to be said of one that would not have been held."""
        job, origin = self._jobs.get(pod.controller_uid), pod.origin
        if origin.gang or origin.is_awaited or pod.shape.shared_claim or (job and (job.gang or job.origin.gang)):
            self.started.append(pod)
        if pod.shape.restarts_for_ever or not self._pool.confines(pod.shape.placement):
            return False
        if (job or pod).origin.is_batch and not (origin.timeout or (job and job.origin.timeout)):
            return origin.exempt not in _INFLEXIBLE
        lineage = self._look.lineages.of_pod(pod)
        reason = self._look.reason_to_pass(lineage)
        amount = self._pool.amount(pod.shape)
        # Opting in would do nothing for a pod without GPUs, but one without a CPU request still uses some.
        if reason == NOT_OPTED_IN and (amount or self._pool.reach.resource == "cpu"):
            self.strangers.append(Stranger(lineage.origin.creator, pod.namespace, pods=1, amount=amount))
        elif reason == GIVES_UP and pod.dead_s == math.inf:
            self.findings.append(gives_up(f"Pod {key}", pod.namespace, lineage))
        return reason not in _INFLEXIBLE


def _load(look: Look, sorted_pods: _SortedPods) -> tuple[Load, list[Finding]]:
    """What runs, and a finding for each run with a pod that cannot."""
    inventory, pool = look.scope.inventory, look.scope.pool
    pods, stuck = AdmittedPods(look, sorted_pods.released), dict[RunId, Finding]()
    for key, pod in sorted_pods.released:
        if not (amount := pool.amount(pod.shape)):
            continue
        if not pods.is_stuck(key, pod):
            pods.add(key, pod, amount)
        elif (prospect := pods.prospect(key)).counted:
            pods.add(key, pod, prospect.counted)
        elif not prospect.could_start:
            job = inventory.jobs_by_uid.get(pod.controller_uid)
            stuck.setdefault(inventory.run_of(pod), unschedulable(str(job.reference) if job else f"Pod {key}", pod))
    return pods.load(), list(stuck.values())
