"""A namespace's pods, sorted by what they mean for its limit."""

import math
from collections import defaultdict
from dataclasses import dataclass, field

from cics_engine.spec.shaping import ShapingSpec
from cics_operator.cluster.inventory import Inventory
from cics_operator.cluster.pods import Pod, request
from cics_operator.cluster.quotas import quota_name
from cics_operator.enforcers.quota.hazards import team_limit
from cics_operator.observe.pods import AdmittedPods
from cics_operator.observe.selection import Selection


@dataclass(eq=False)
class NamespaceLoad:
    """Amounts are of the shaped resource."""

    inflexible: float = 0.0
    running: float = 0.0
    """Flexible pods that are on a node, or about to be."""
    unschedulable: float = 0.0
    """Flexible pods that no node takes or can start. A quota counts them all."""
    counted: dict[str, float] = field(default_factory=dict)
    """For each of those that could still start, by key, how much it could add to the load. The budget counts that."""
    gated: float = 0.0
    """Flexible pods behind the gates of a former enforcer. A quota counts those too."""
    dead: float = 0.0
    """Pods past their grace period, as on a lost node, that our quota still counts. It does until it next adds up."""
    in_line: float = 0.0
    """The rest of the unschedulable pods that could still start. Room for them would let in the whole backlog."""
    limit: float | None = None
    """What our quota allows as admission sees it. None where there is none."""
    team_limit: float = math.inf
    """What the team's own quotas allow its flexible pods."""
    pods: dict[str, Pod] = field(default_factory=dict)
    """The pods behind `running`, by key."""
    unschedulable_pods: list[Pod] = field(default_factory=list)

    @property
    def admitted(self) -> float:
        """The live flexible pods, all of which a quota counts."""
        return self.running + self.unschedulable + self.gated

    def could_start(self, pod: Pod) -> bool:
        return f"{pod.namespace}/{pod.name}" in self.counted

    def is_counted(self, pod: Pod) -> bool:
        return self.counted.get(f"{pod.namespace}/{pod.name}", 0.0) > 0

    @property
    def unbudgeted(self) -> float:
        """What a quota counts and the budget does not."""
        return self.unschedulable - sum(self.counted.values())

    @property
    def room(self) -> float:
        """What our quota would still admit."""
        return math.inf if self.limit is None else self.limit - self.admitted - self.dead

    @property
    def team_room(self) -> float:
        return self.team_limit - self.admitted


def namespace_loads(
    name: str, spec: ShapingSpec, inventory: Inventory, selection: Selection, pods: AdmittedPods, now_s: float
) -> dict[str, NamespaceLoad]:
    """The load of every namespace that has pods or is selected. `name` is the ClusterShaping's."""
    loads: dict[str, NamespaceLoad] = defaultdict(NamespaceLoad)
    dead: dict[str, float] = defaultdict(float)
    for key, pod in inventory.pods.items():
        load, amount = loads[pod.namespace], request(pod.shape, spec.resource)
        if pod.dead_s <= now_s:
            dead[pod.namespace] += amount
        elif not selection.has_pod(pod.namespace, pod.shape):
            load.inflexible += amount if pod.node else 0.0
        elif pod.gated and pod.has_our_gate:
            load.gated += amount
        elif pods.is_stuck(key, pod):
            if (prospect := pods.prospect(key)).could_start:
                load.counted[key] = min(prospect.counted, amount)
                load.in_line += amount - load.counted[key]
            load.unschedulable += amount
            load.unschedulable_pods.append(pod)
        else:
            load.running += amount
            load.pods[key] = pod

    for namespace in selection.namespaces:
        load = loads[namespace]
        if ours := inventory.quotas.get(f"{namespace}/{quota_name(name)}"):
            load.limit = ours.in_force.get(f"requests.{spec.resource}")
            unexplained = ours.used.get(f"requests.{spec.resource}", 0.0) - load.admitted
            load.dead = min(dead[namespace], max(unexplained, 0.0))
    for quota in inventory.quotas.values():
        if quota.namespace in selection.namespaces:
            load = loads[quota.namespace]
            limit = team_limit(quota, spec.resource, selection) - (0.0 if quota.scope_selector else load.inflexible)
            load.team_limit = min(load.team_limit, limit)
    return loads
