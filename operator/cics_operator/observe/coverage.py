"""Work and devices that fall between the ClusterShapings of a cluster, as findings."""

from collections.abc import Iterator

from cics_operator.cluster.pods import Pod
from cics_operator.observe.findings import Finding
from cics_operator.observe.selection import Neighbour, Scope


def gaps(scope: Scope) -> Iterator[Finding]:
    """For the selected pods that end, one example of each kind."""
    pods = (pod for pod in scope.inventory.pods.values() if not pod.shape.restarts_for_ever)
    pool, selection = scope.pool, scope.selection
    examples = {(pod.namespace, id(pod.shape), pool.has_node(pod.node)): pod for pod in pods}
    for (_, _, is_on_our_node), pod in examples.items():
        if not selection.has_pod(pod.namespace, pod.shape):
            continue
        others = [each for each in scope.neighbours if each.selection.has_pod(pod.namespace, pod.shape)]
        is_confined = pool.confines(pod.shape.placement)
        if is_confined or is_on_our_node:
            yield from _uncounted_devices(scope, pod, others)
        is_loose = is_on_our_node and not is_confined and pool.amount(pod.shape) > 0
        if is_loose and not any(pool.of_other(each.reach).covers(pod.shape) for each in others):
            problem = (
                f"Pod {pod.namespace}/{pod.name} runs in this pool, but no selector keeps it there, so it is not held"
            )
            remedy = "give it a nodeSelector or a required affinity for one pool"
            yield Finding("NotConfined", pod.namespace, problem, remedy)


def _uncounted_devices(scope: Scope, pod: Pod, others: list[Neighbour]) -> Iterator[Finding]:
    named_by_others = (scope.pool.of_other(each.reach).named for each in others)
    for name in scope.pool.uncounted(pod.shape).difference(*named_by_others):
        problem = f"Pod {pod.namespace}/{pod.name} asks for {name}, which no ClusterShaping counts"
        remedy = "say in spec.equivalents how many units one is, or 0 to leave it out"
        yield Finding("UncountedDevices", pod.namespace, problem, remedy)
