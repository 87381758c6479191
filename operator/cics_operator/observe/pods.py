"""Admitted pods, for the enforcers that count pods: which of them run, and which no node takes."""

from collections.abc import Iterable, Iterator

from cics_operator.cluster.pods import Pod
from cics_operator.observe.lineage import Lineages
from cics_operator.observe.look import Look
from cics_operator.observe.room import NO_PROSPECT, NodeRoom, Prospect, Unplaced, Wait
from cics_operator.observe.rows import Load
from cics_operator.observe.running import RunningRows

# A scheduler that is running answers within seconds, and a registry may fail for a moment.
_SCHEDULING_S, _STARTING_S = 120.0, 300.0


class AdmittedPods:
    """Gathers the load of one observation, from the flexible pods that have no gate of ours."""

    def __init__(self, look: Look, released: Iterable[tuple[str, Pod]]) -> None:
        self._look, self._running = look, RunningRows(look)
        # Apart from the look's, so that no owner is fetched for the sake of pods that wait for no answer.
        self._lineages = Lineages(look.scope.inventory)
        self._on_nodes = 0.0
        pods = dict(released)
        self._unplaced = {each.key: each for each in self._without_node(pods)}
        placed = [pod for pod in pods.values() if pod.node]
        self.room = NodeRoom(look.scope, placed, self._unplaced.values(), look.now_s)

    def is_stuck(self, key: str, pod: Pod) -> bool:
        """Whether no node takes the pod, or its node has failed to start it for some minutes."""
        if pod.node:
            return bool(pod.unschedulable) and self._look.now_s - pod.created_s > _STARTING_S
        return key not in self._unplaced or self._unplaced[key].is_refused

    def prospect(self, key: str) -> Prospect:
        """What may become of a stuck pod."""
        return self.room.prospects.get(key, NO_PROSPECT)

    def add(self, key: str, pod: Pod, amount: float) -> None:
        """Enters a pod as running work."""
        running, ran = self._running, bool(pod.node)
        self._on_nodes += amount if ran and self._look.scope.pool.has_node(pod.node) else 0.0
        if running.carry_over(key, amount=amount, ran=ran, created_s=pod.created_s, started_s=pod.started_s):
            return
        lineage = self._lineages.of_pod(pod)
        running.start(
            key,
            tenant=pod.namespace,
            origin=lineage.origin,
            amount=amount,
            ran=ran,
            created_s=pod.created_s,
            started_s=pod.started_s,
            expected_s=lineage.timing.expected_s,
        )

    def load(self) -> Load:
        """Whatever else is on the pool's nodes is inflexible. A pod that has no node reserves nothing."""
        scope, now_s = self._look.scope, self._look.now_s
        pods, before = scope.inventory.pods, self._running.before
        return Load(
            inflexible=max(scope.pool.reserved - self._on_nodes, 0.0),
            running=self._running.rows,
            ended=[row for key, row in before.items() if key not in pods or pods[key].dead_s <= now_s],
            waits=self.room.waits,
            nodes=self.room,
        )

    def _without_node(self, pods: dict[str, Pod]) -> Iterator[Unplaced]:
        """Those that the scheduler has before it. Their times are by our clock, which may differ from the server's."""
        previous, now_s = self._look.previous, self._look.now_s
        for key, pod in pods.items():
            if not (pod.node or pod.gated):
                # A pod that still says that it is held has only just been let go.
                released_s = now_s if pod.hold_facts else min(pod.started_s, now_s)
                # After a restart, one that fits is taken to have done so all along.
                unwatched = Wait(released_s, fitted_at_s=released_s)
                wait = previous.load.waits.get(key, Wait(now_s)) if previous else unwatched
                is_unanswered = now_s - wait.since_s > _SCHEDULING_S and not pod.is_nominated
                yield Unplaced(key, pod, wait, is_refused=bool(pod.unschedulable) or is_unanswered)
