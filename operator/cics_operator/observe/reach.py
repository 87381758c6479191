"""What a ClusterShaping counts and on which nodes, and which of several holds work that they all select."""

import json
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import NamedTuple, Self

from cics_engine.spec.shaping import Settings, ShapingSpec
from cics_operator.cluster.placement import ANY_NODE, Rule, Term, term_of_selector

EQUIVALENTS, NODES = "cics.dev/equivalents", "cics.dev/nodes"


class Reach(NamedTuple):
    """The part of a spec that says which pods it counts: by their resources, and by their nodes."""

    resource: str = "cpu"
    equivalents: tuple[tuple[str, float], ...] = ()
    nodes: Term = ANY_NODE

    @classmethod
    def of(cls, spec: Settings) -> Self:
        if not isinstance(spec, ShapingSpec):
            return cls(spec.resource)
        return cls(spec.resource, tuple(sorted(spec.equivalents.items())), term_of_selector(spec.node_selector))

    @classmethod
    def of_marks(cls, resource: str, marks: Mapping[str, str]) -> "Reach":
        """From what a ClusterShaping has left on a namespace or an AdmissionCheck."""
        return _unmarked(resource, str(marks.get(EQUIVALENTS, "")), str(marks.get(NODES, "")))

    @property
    def marks(self) -> dict[str, str]:
        """Annotations that tell others all of this but the resource. There are none for what has its default."""
        rules = sorted((rule.key, rule.operator, sorted(rule.values)) for rule in self.nodes)
        parts = {EQUIVALENTS: dict(self.equivalents), NODES: rules}
        return {key: json.dumps(part) for key, part in parts.items() if part}

    @property
    def weights(self) -> dict[str, float]:
        """How many units one of each resource that it counts is."""
        return {name: weight for name, weight in self.equivalents if weight} | {self.resource: 1.0}


@lru_cache(maxsize=1024)
def _unmarked(resource: str, equivalents: str, nodes: str) -> Reach:
    """Marks that someone has mangled say nothing, until their ClusterShaping writes them again."""
    try:
        weights = tuple((str(name), float(weight)) for name, weight in json.loads(equivalents or "{}").items())
        rules = json.loads(nodes or "[]")
        term = frozenset(Rule(str(key), str(test), frozenset(map(str, values))) for key, test, values in rules)
    except (ValueError, TypeError, AttributeError, RecursionError):
        return Reach(resource)
    return Reach(resource, weights, term)


def keeper(reaches: Mapping[str, Reach], covers: Callable[[Reach], object]) -> str | None:
    """Which of the ClusterShapings that select some work, given by name, may hold it.

    Only one does, or their delays would add up. Work that asks for a GPU goes with the GPU's.
    """
    claims = [(reach.resource == "cpu", name) for name, reach in reaches.items() if covers(reach)]
    return min(claims)[1] if claims else None
