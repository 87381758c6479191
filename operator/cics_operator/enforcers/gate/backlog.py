"""Gated pods as waiting work: which of them pass at once, and which wait together. Pure."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from typing import NamedTuple

from cics_engine.spec.shaping import Mode
from cics_operator.cluster.fields import KUEUE_LABELS, Reference
from cics_operator.cluster.pods import Pod
from cics_operator.cluster.workloads import Job
from cics_operator.enforcers.gate.claims import Claim, claims_on, selecting
from cics_operator.enforcers.gate.disruption import ServiceBudgets
from cics_operator.enforcers.gate.replacements import Replacements
from cics_operator.integrations.integration import SERVICE
from cics_operator.observe.delays import Sighting
from cics_operator.observe.lineage import Lineage
from cics_operator.observe.look import Look
from cics_operator.observe.members import Member, MemberKind
from cics_operator.observe.reach import keeper
from cics_operator.observe.rows import Backlog, WaitingRow
from cics_operator.observe.selection import largest_start


class _Waiting(NamedTuple):
    key: str
    pod: Pod
    lineage: Lineage


class GatedPods:
    def __init__(self, look: Look, started: Iterable[Pod], replacements: Replacements) -> None:
        self._look, self._inventory, self._replacements = look, look.scope.inventory, replacements
        self._jobs, self._pool = self._inventory.jobs_by_uid, look.scope.pool
        self._largest_pod, _ = largest_start(look.scope)
        self._budgets = ServiceBudgets(self._inventory)
        self._claims: dict[str, dict[str, Claim]] = {}
        self._keepers: dict[tuple[str, int], str | None] = {}
        started = list(started)
        self._started_gangs = {self._gang_of(pod) for pod in started} - {None}
        self._awaiting_runs = {self._inventory.run_of(pod) for pod in started if pod.origin.is_awaited}

    def backlog(self, gated: Iterable[tuple[str, Pod]]) -> Backlog:
        scope, lineages = self._look.scope, self._look.lineages
        together, sightings, passing = defaultdict[object, list[_Waiting]](list), [], {}
        for key, pod in gated:
            keeper = self._keeper_of(pod)
            if keeper is None:
                passing[Member(MemberKind.POD, key)] = "NotLimited"
                continue
            if keeper == scope.name:
                job, lineage = self._jobs.get(pod.controller_uid), lineages.of_pod(pod)
                if lineage.timing.unreadable:
                    lineages.note_unreadable(job.reference if job else _reference(pod), lineage)
                if reason := self._reason_to_pass(key, pod, job, lineage):
                    passing[Member(MemberKind.POD, key)] = reason
                    continue
                together[self._gang_of(pod) or key].append(_Waiting(key, pod, lineage))
                sightings.append(Sighting(lineage.origin.run, held=True, began_s=pod.created_s))
            elif pod.namespace in scope.selection.namespaces:
                # What another ClusterShaping holds counts too, or a run with steps for each would wait twice.
                run = lineages.of_pod(pod).origin.run
                sightings.append(Sighting(run, held=True, began_s=pod.created_s, is_sure=False))
        return Backlog([self._row(members) for members in together.values()], sightings, passing)

    def _gang_of(self, pod: Pod) -> tuple[str, str] | None:
        job = self._jobs.get(pod.controller_uid)
        gang = (job and job.origin.gang) or pod.origin.gang or (job.uid if job and job.gang else "")
        # The first pod of a shared claim takes all its devices, so holding the others would save nothing.
        gang = gang or pod.shape.shared_claim
        return (pod.namespace, gang) if gang else None

    def _keeper_of(self, pod: Pod) -> str | None:
        """The ClusterShaping that decides when a gated pod starts."""
        alike = pod.namespace, id(pod.shape)
        if alike not in self._keepers:
            reaches = selecting(pod, self._claims_on(pod.namespace))
            self._keepers[alike] = keeper(reaches, lambda reach: self._pool.of_other(reach).covers(pod.shape))
        return self._keepers[alike]

    def _claims_on(self, namespace: str) -> dict[str, Claim]:
        """The claims on a namespace: those of others as they stand, and our own as this pass will leave it."""
        if namespace not in self._claims:
            name, spec = self._look.scope.name, self._look.scope.spec
            self._claims[namespace] = claims = claims_on(self._inventory.namespaces.get(namespace))
            claims.pop(name, None)
            if namespace in self._look.scope.tenants and spec.mode is Mode.ENFORCE:
                claims[name] = Claim(spec.resource, spec.flexible.priority_classes, self._pool.reach.marks)
        return self._claims[namespace]

    def _reason_to_pass(self, key: str, pod: Pod, job: Job | None, lineage: Lineage) -> str:
        if pod.shape.restarts_for_ever:
            return SERVICE
        if reason := self._look.reason_to_pass(lineage):
            return reason
        if _is_queued(pod):
            return "ManagedByKueue"
        gangs = self._gang_of(pod), (pod.namespace, pod.origin.outer_gang)
        if lineage.origin.run in self._awaiting_runs or not self._started_gangs.isdisjoint(gangs):
            return "GangIsRunning"
        if self._pool.amount(pod.shape) > self._largest_pod:
            return "TooLarge"
        if self._budgets.count(pod):
            return "InDisruptionBudget"
        return "Replacement" if job and self._replacements.takes(key, pod, job) else ""

    def _row(self, members: list[_Waiting]) -> WaitingRow:
        pod = members[0].pod
        job = self._jobs.get(pod.controller_uid)
        amount = sum(self._pool.amount(member.pod.shape) for member in members)
        return WaitingRow(
            tenant=pod.namespace,
            lineage=members[0].lineage if len(members) == 1 else self._most_urgent(members),
            amount=amount,
            piece=amount,
            members=tuple(Member(MemberKind.POD, member.key) for member in members),
            waves=job.waves if job else 1,
            at_once=job.at_once * self._pool.amount(pod.shape) if job else 0.0,
            pods=tuple(Counter(member.pod.shape for member in members).items()),
            cron_job=f"{job.namespace}/{job.cron_job}" if job and job.cron_job else "",
        )

    def _most_urgent(self, members: list[_Waiting]) -> Lineage:
        """A gang is due when its first member is."""
        look, lineages = self._look, list(dict.fromkeys(member.lineage for member in members))

        def latest_start_s(lineage: Lineage) -> float:
            return lineage.latest_start_s(look.scope.spec.slo, look.delays.of(lineage.origin.run).total_s, look.now_s)

        urgent = min(lineages, key=latest_start_s)
        finish_by_s = min(lineage.timing.finish_by_s for lineage in lineages)
        due_s = min(lineage.due_s for lineage in lineages)
        return urgent._replace(timing=urgent.timing._replace(finish_by_s=finish_by_s), due_s=due_s)


def _is_queued(pod: Pod) -> bool:
    """Policies run before webhooks, so ours may have gated a pod that Kueue has taken since."""
    has_its_gate = pod.gated is not None and any(gate.startswith("kueue.x-k8s.io/") for gate in pod.gated.gates)
    return has_its_gate or any(key in KUEUE_LABELS for key, _ in pod.labels)


def _reference(pod: Pod) -> Reference:
    return Reference("v1", "Pod", pod.namespace, pod.name, pod.gated.uid if pod.gated else "")
