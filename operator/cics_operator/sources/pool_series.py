"""PromQL that keeps kube-state-metrics' series to one pool, and counts its resources in the shaped one."""

import json
import re
from collections.abc import Callable

from cics_engine.spec.selectors import LabelSelector
from cics_engine.spec.shaping import ShapingSpec


def exported_name(label: str) -> str:
    """A label's key as kube-state-metrics spells it."""
    return "label_" + re.sub(r"([a-z0-9])([A-Z])", r"\1_\2", re.sub(r"\W", "_", label)).lower()


def in_units(spec: ShapingSpec, series: Callable[[str], str]) -> str:
    """The series of the resource and of its equivalents, weighted. `series` is given a matcher with its comma.

    They stay apart by the label `resource`, which `series` must keep, until the caller sums them.
    """
    weights = {spec.resource: 1.0} | {name: weight for name, weight in spec.equivalents.items() if weight}
    exported = {re.sub(r"\W", "_", name): weight for name, weight in weights.items()}
    parts = [f"""{series(f'resource="{name}",')} * {weight!r}""" for name, weight in exported.items()]
    return f"({' or '.join(parts)})"


def pool_nodes(selector: LabelSelector) -> str:
    """The selector of the series that name the pool's nodes. A label that a node lacks is empty there."""
    matchers = [f"{exported_name(key)}={json.dumps(value)}" for key, value in selector.match_labels.items()]
    for each in selector.match_expressions:
        values = json.dumps("|".join(map(re.escape, each.values)))
        test = {"In": f"=~{values}", "NotIn": f"!~{values}", "Exists": '!=""', "DoesNotExist": '=""'}[each.operator]
        matchers.append(exported_name(each.key) + test)
    return "kube_node_labels{" + "".join(f"{each}," for each in matchers) + "$matchers}"


def labelled_nodes(selector: LabelSelector) -> str:
    """A query that is empty where no node shows the selector's labels, as is so unless they are allowed."""
    keys = [*selector.match_labels, *(each.key for each in selector.match_expressions)]
    series = [f'kube_node_labels{{{exported_name(key)}!="",$matchers}}' for key in keys]
    return f"count({' or '.join(series) or 'kube_node_labels{$matchers}'})"


def on_pool(spec: ShapingSpec, by_node: str) -> str:
    """Only those of these series whose `node` is of the pool."""
    if spec.node_selector is None:
        return by_node
    nodes = f"{pool_nodes(spec.node_selector)} and on () {labelled_nodes(spec.node_selector)}"
    return f"(({by_node}\n) and on (node) ({nodes}))"
