"""What Karpenter and the cluster autoscaler publish of how far their nodes may grow."""

import re
from typing import NamedTuple

import yaml

from cics_operator.cluster.api import Json
from cics_operator.cluster.fields import amounts
from cics_operator.cluster.mirror import Kind
from cics_operator.cluster.placement import Term, taints_of, term_of

NODE_POOL_LABEL = "karpenter.sh/nodepool"
# Before Kubernetes 1.30 the cluster autoscaler wrote its status as text.
_GROUP_IN_TEXT = re.compile(r"Name:\s+(\S+)\s+Health:.*\bregistered=(\d+).*\bmaxSize=(\d+)")


class NodePool(NamedTuple):
    """A NodePool of Karpenter's."""

    limits: dict[str, float]
    nodes: Term
    """What is known of the labels of the nodes that it makes."""
    taint_keys: tuple[str, ...]


class NodeGroup(NamedTuple):
    """A group of the cluster autoscaler's. It does not say what a node of the group offers."""

    name: str
    size: int
    max_size: int


def _parse_node_pool(item: Json) -> NodePool | None:
    """None for one that makes no nodes for pending pods: a static one, or one that is being deleted."""
    metadata, spec = item["metadata"], item["spec"]
    if "replicas" in spec or "deletionTimestamp" in metadata:
        return None
    template = spec["template"]
    labels = template.get("metadata", {}).get("labels", {}) | {NODE_POOL_LABEL: metadata["name"]}
    return NodePool(
        limits=amounts(spec.get("limits")),
        nodes=term_of(labels, template["spec"].get("requirements")),
        taint_keys=tuple(taint.key for taint in taints_of(template["spec"])),
    )


def _parse_status(item: Json) -> tuple[NodeGroup, ...]:
    text = item.get("data", {}).get("status", "")
    if text.startswith("Cluster-autoscaler status at"):
        return tuple(NodeGroup(name, int(size), int(most)) for name, size, most in _GROUP_IN_TEXT.findall(text))
    try:
        status = yaml.load(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader)) or {}
    except yaml.YAMLError as error:
        raise ValueError("its status is not YAML") from error
    return tuple(
        NodeGroup(
            name=str(group["name"]),
            size=int(group["health"].get("nodeCounts", {}).get("registered", {}).get("total", 0)),
            max_size=int(group["health"].get("maxSize", 0)),
        )
        for group in status.get("nodeGroups") or ()
    )


NODE_POOLS = Kind("/apis/karpenter.sh/v1/nodepools", _parse_node_pool, optional=True, expendable=True)
NODE_GROUPS = Kind(
    "/api/v1/namespaces/kube-system/configmaps",
    _parse_status,
    {"fieldSelector": "metadata.name=cluster-autoscaler-status"},
    optional=True,
    expendable=True,
)
