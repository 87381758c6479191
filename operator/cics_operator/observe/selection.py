"""Which pods are flexible."""

from dataclasses import dataclass

from cics_engine.spec.shaping import ShapingSpec
from cics_operator.cluster.inventory import Inventory
from cics_operator.cluster.pods import Shape

_SYSTEM_PREFIXES = ("kube-", "openshift-", "gke-", "gmp-")
_SYSTEM_NAMES = {"openshift", "kueue-system"}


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


def select(spec: ShapingSpec, inventory: Inventory, own_namespace: str) -> Selection:
    names = frozenset(
        name
        for name, namespace in inventory.namespaces.items()
        if spec.flexible.namespace_selector.matches(namespace.labels)
        and not (namespace.terminating or name == own_namespace)
        and not (name in _SYSTEM_NAMES or name.startswith(_SYSTEM_PREFIXES))
    )
    return Selection(names, frozenset(spec.flexible.priority_classes), inventory.default_priority_class)
