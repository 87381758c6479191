"""What follows from all of a cluster's pods, nodes and devices. It is costly, so all ClusterShapings share it."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

from cics_operator.cluster.devices import CLAIM_TEMPLATES, CLAIMS, DEVICE_CLASSES, SLICES, Devices
from cics_operator.cluster.mirror import Kind
from cics_operator.cluster.nodes import Node
from cics_operator.cluster.pods import Pod

DEVICE_KINDS: tuple[Kind[Any], ...] = (DEVICE_CLASSES, SLICES, CLAIMS, CLAIM_TEMPLATES)


class Occupancy:
    """`of_devices` has the records of each of `DEVICE_KINDS`."""

    def __init__(
        self, pods: Mapping[str, Pod], nodes: Mapping[str, Node], of_devices: Mapping[Kind[Any], Mapping[str, Any]]
    ) -> None:
        self._pods, self.nodes, self._of_devices = pods, nodes, of_devices

    def bound_pods(self, now_s: float) -> Iterator[Pod]:
        """The pods on nodes, without those that are past their grace period by now, as on a lost node."""
        return (pod for pod in self._pods.values() if pod.node and pod.dead_s > now_s)

    def count_dead(self, now_s: float) -> int:
        """How many pods are past their grace period by now."""
        return sum(dead_s <= now_s for dead_s in self._deaths_s)

    @cached_property
    def devices(self) -> Devices:
        records = self._of_devices
        sharing = (pod for pod in self._pods.values() if pod.shape.claims) if records[CLAIMS] else ()
        sharers = Counter(claim.key for pod in sharing for claim in pod.shape.claims if claim.is_shared)
        return Devices(records[DEVICE_CLASSES], records[SLICES], records[CLAIMS], records[CLAIM_TEMPLATES], sharers)

    @cached_property
    def lowest_priorities(self) -> dict[str, int]:
        """By namespace, the lowest priority of a pod that is not a Job's."""
        found = {(pod.priority, pod.namespace) for pod in self._pods.values() if pod.controller_kind != "Job"}
        return {namespace: priority for priority, namespace in sorted(found, reverse=True)}

    @cached_property
    def _deaths_s(self) -> list[float]:
        return [pod.dead_s for pod in self._pods.values() if pod.dead_s < math.inf]
