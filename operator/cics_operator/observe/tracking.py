"""What the delay tracker is told beside an enforcer's sightings: who is alive, and holds that no enforcer could see."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from cics_engine.spec.shaping import Mode
from cics_operator.cluster.pods import owner_of
from cics_operator.integrations.origin import LABELLED_RUN, RunId
from cics_operator.integrations.registry import RUN_LABEL
from cics_operator.observe.delays import Sighting
from cics_operator.observe.findings import Finding
from cics_operator.observe.look import Look
from cics_operator.observe.members import MemberKind
from cics_operator.observe.rows import WaitingRow
from cics_operator.observe.selection import Scope

# How soon after a held pod or Job is deleted another of its kind counts as made in its place.
_REMADE_WITHIN_S = 600.0


class Abandoned(NamedTuple):
    """A pod or Job that nothing owns, and that was deleted while it was held."""

    owner: int
    delay_s: float
    at_s: float


def births(scope: Scope) -> dict[RunId, float]:
    """The runs that have a pod or a Job, each with the creation of one of those."""
    inventory, namespaces = scope.inventory, scope.selection.namespaces
    pods = (pod for pod in inventory.pods.values() if not pod.shape.restarts_for_ever)
    born_s = {inventory.run_of(pod): pod.created_s for pod in pods if pod.namespace in namespaces}
    return born_s | {inventory.run_of(job): job.created_s for job in inventory.jobs.values()}


def unwatched(look: Look, born_s: Mapping[RunId, float]) -> list[Sighting]:
    """After a restart: work that is newer than the record may have been held until the release job came."""
    inventory, selection = look.scope.inventory, look.scope.selection
    if look.previous or not look.delays.at_s or look.scope.spec.mode is not Mode.ENFORCE:
        return []
    newer = (pod for pod in inventory.pods.values() if pod.created_s > look.delays.at_s)
    runs = {inventory.run_of(pod) for pod in newer if selection.has_pod(pod.namespace, pod.shape)}
    return [Sighting(run, held=False, began_s=born_s[run]) for run in runs if run in born_s]


def remade(
    look: Look, rows: Sequence[WaitingRow], alive: Mapping[RunId, float], before: Sequence[Abandoned]
) -> tuple[list[Sighting], list[Abandoned]]:
    """Hands the wait of abandoned work to new work of the same recurring name. Also gives what is still unclaimed."""
    abandoned = [each for each in before if abs(look.now_s - each.at_s) < _REMADE_WITHIN_S]
    for run, owner in _standing_alone(look.previous.backlog.rows if look.previous else ()).items():
        if run not in alive:
            abandoned.append(Abandoned(owner, look.delays.of(run).total_s, look.now_s))
    unclaimed: dict[int, list[Abandoned]] = {}
    for each in abandoned:
        unclaimed.setdefault(each.owner, []).append(each)
    sightings = []
    for run, owner in _standing_alone(rows if abandoned else ()).items():
        if unclaimed.get(owner) and not look.delays.of(run).is_held:
            sightings.append(Sighting(run, held=True, lost_s=unclaimed[owner].pop().delay_s))
    return sightings, [each for group in unclaimed.values() for each in group]


def unknown_runs(rows: Sequence[WaitingRow]) -> list[Finding]:
    """For each tenant, one example of held work whose run is a guess."""
    examples = {row.tenant: row.lineage.origin.title for row in rows if _is_run_guessed(row)}
    problem = "is held as one run, but nothing says so. Steps could each get a whole delay, or several runs share one"
    remedy = f"give the pods or Jobs of each run the label {RUN_LABEL}, with a value that no other run has"
    return [Finding("UnknownRun", tenant, f"{title} {problem}", remedy) for tenant, title in examples.items()]


def _is_run_guessed(row: WaitingRow) -> bool:
    """Whether neither an integration nor a label names it. A Workload stands for all that its owner runs."""
    origin = row.lineage.origin
    is_part = origin.run.kind == "Job" or any(member.kind is MemberKind.POD for member in row.members)
    return is_part and not origin.is_batch and origin.run.kind != LABELLED_RUN


def _standing_alone(rows: Sequence[WaitingRow]) -> dict[RunId, int]:
    origins = (row.lineage.origin for row in rows if row.lineage.is_ownerless)
    return {origin.run: owner_of(origin) for origin in origins if origin.run.kind in ("Pod", "Job")}
