"""Which pods are flexible, and which tenants a ClusterShaping may limit."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from cics_engine.spec.fields import format_duration
from cics_engine.spec.shaping import ShapingSpec
from cics_operator.cluster.inventory import Inventory
from cics_operator.cluster.pods import Shape
from cics_operator.cluster.workloads import CronJob, Job
from cics_operator.observe.capacity import Capacity, Source
from cics_operator.observe.findings import Finding
from cics_operator.observe.pool import Pool
from cics_operator.observe.reach import Reach

OTHER_CLASS = "give it a PriorityClass outside spec.flexible.priorityClasses"
_HIGHEST_USER_PRIORITY = 1_000_000_000


@dataclass(frozen=True)
class Selection:
    """The pods that a spec calls flexible."""

    namespaces: frozenset[str]
    priority_classes: frozenset[str]
    default_class: str

    def has_pod(self, namespace: str, shape: Shape) -> bool:
        classes = self.priority_classes
        return namespace in self.namespaces and (not classes or shape.priority_class in classes)

    def has_template(self, namespace: str, shape: Shape) -> bool:
        """A template that names no class gets the cluster's default one on admission."""
        classes = self.priority_classes
        return namespace in self.namespaces and (not classes or (shape.priority_class or self.default_class) in classes)


class Neighbour(NamedTuple):
    """Another ClusterShaping that selects some of the same namespaces."""

    reach: Reach
    selection: Selection
    is_enforcing: bool


@dataclass(frozen=True, eq=False)
class Scope:
    """One ClusterShaping on one inventory."""

    name: str
    spec: ShapingSpec
    inventory: Inventory
    """Of pods, workloads and quotas it has only those of the selected namespaces."""
    selection: Selection
    pool: Pool
    capacity: Capacity
    tenants: tuple[str, ...]
    own_namespace: str
    neighbours: tuple[Neighbour, ...] = ()
    lowest_priority_elsewhere: float = math.inf
    """Of the pods in other namespaces that are not a Job's."""


def select(spec: ShapingSpec, inventory: Inventory, own_namespace: str) -> Selection:
    names = inventory.namespace_index.matching(spec.flexible.namespace_selector) - {own_namespace}
    return Selection(names, frozenset(spec.flexible.priority_classes), inventory.default_priority_class)


def cluster_hazards(scope: Scope) -> Iterator[Finding]:
    """What is wrong with a selection under any enforcer."""
    inventory, selection = scope.inventory, scope.selection
    if not scope.tenants:
        problem = "The selector matches no namespace, leaving aside system namespaces and the operator's own"
        yield Finding("NothingSelected", "", problem, "label one, or correct spec.flexible.namespaceSelector")
    if scope.capacity.growth == math.inf:
        why = scope.capacity.unknown_because and f" ({scope.capacity.unknown_because})"
        problem = f"The cluster seems to be autoscaled, so it keeps no headroom and may grow without limit{why}"
        yield Finding("AutoscaledCapacity", "", problem, "set spec.capacity to the most that it may grow to")
    for name in selection.priority_classes - inventory.priority_classes.keys():
        yield Finding("UnknownPriorityClass", "", f"There is no PriorityClass {name}", "correct spec.flexible")

    highest, lowest = _priorities(scope)
    if lowest == math.inf:
        # With no service to compare with, batch should at least be below the best class that one could be given.
        others = (c.value for name, c in inventory.priority_classes.items() if name not in selection.priority_classes)
        lowest = max((value for value in others if value <= _HIGHEST_USER_PRIORITY), default=0)
    if highest > lowest:
        problem = f"Flexible work has priority {highest}, so a released backlog could preempt services at {lowest}"
        yield Finding("BatchOutranksServices", "", problem, "give it a PriorityClass below theirs")


def cluster_notes(scope: Scope) -> Iterator[str]:
    """What to know of a selection under any enforcer, though nothing is wrong yet."""
    highest, lowest = _priorities(scope)
    default = scope.inventory.priority_classes.get(scope.selection.default_class)
    if not scope.selection.priority_classes:
        highest = max(highest, default.value if default else 0)
    if highest == lowest:
        yield (
            f"Flexible work has the same priority as services, {lowest}. A pause of shaping, however short, lets the "
            "whole backlog in, and if that fills the cluster, new pods of services stay Pending. Give flexible work a "
            "PriorityClass below theirs, so that they can preempt it."
        )


def _priorities(scope: Scope) -> tuple[float, float]:
    """The highest priority of flexible work, and the lowest of a service."""
    inventory, selection = scope.inventory, scope.selection
    batch = [known.value for name, known in inventory.priority_classes.items() if name in selection.priority_classes]
    highest, lowest = max(batch, default=-math.inf), scope.lowest_priority_elsewhere
    for pod in inventory.pods.values():
        if not pod.shape.restarts_for_ever and selection.has_pod(pod.namespace, pod.shape):
            highest = max(highest, pod.priority)
        elif pod.controller_kind != "Job":
            lowest = min(lowest, pod.priority)
    return highest, lowest


def largest_start(scope: Scope) -> tuple[float, float]:
    """The most that one pod, and one gang, can ever be given."""
    capacity, sizes = scope.capacity, scope.pool.sizes
    if capacity.source is not Source.NODES:
        return capacity.amount, capacity.amount
    return (float(sizes.max()), float(sizes.sum())) if sizes.any() and not capacity.growth else (math.inf, math.inf)


def deadline_hazards(scope: Scope, early: str) -> Iterator[Finding]:
    """The Jobs and CronJobs that a hold would harm. `early` says what becomes of one whose deadline is short."""
    inventory, max_delay = scope.inventory, scope.spec.slo.max_delay
    defaults = inventory.default_requests(scope.spec.resource)
    batch: list[tuple[str, str, Job | CronJob]] = [
        ("Job", key, j) for key, j in inventory.jobs.items() if not j.origin.exempt
    ]
    batch += [("CronJob", key, cron_job) for key, cron_job in inventory.cron_jobs.items()]
    for kind, key, each in batch:
        namespace, deadline_s = each.namespace, each.deadline_s
        flexible = not each.suspended and scope.selection.has_template(namespace, each.shape)
        is_ours = flexible and scope.pool.confines(each.shape.placement)
        if not (is_ours and scope.pool.amount(each.shape, defaults.get(namespace, 0.0))):
            continue
        if deadline_s is not None and deadline_s < max_delay.total_seconds():
            problem = f"{kind} {key} has activeDeadlineSeconds {deadline_s}, which runs while it is held and is "
            problem += f"shorter than {format_duration(max_delay)}, so it {early}"
            remedy = "move the deadline to the pod template, where it counts running time only"
            yield Finding("ShortDeadline", namespace, problem, remedy)
        if isinstance(each, CronJob) and each.concurrency != "Allow":
            fate = "skipped" if each.concurrency == "Forbid" else "replaced"
            problem = f"CronJob {key} has concurrencyPolicy {each.concurrency}, so runs are {fate} while one "
            problem += "that started late is still there"
            yield Finding("CronJobLosesRuns", namespace, problem, f"use Allow, or {OTHER_CLASS}")
