"""Which nodes a pod may run on, by the rules of the scheduler that can be judged from labels and taints."""

import json
import sys
import zlib
from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import NamedTuple

from cics_engine.spec.selectors import LabelSelector
from cics_operator.cluster.api import Json

_REQUIRED = "requiredDuringSchedulingIgnoredDuringExecution"
# No label can have this value, so it stands for all those that no rule names.
_ANY_OTHER = "*"


class Rule(NamedTuple):
    """One condition on a node's label."""

    key: str
    operator: str
    values: frozenset[str] = frozenset()

    def allows(self, value: str | None) -> bool:
        """Whether a node may have this value. None is for one that lacks the label."""
        if self.operator in ("In", "NotIn"):
            return (value in self.values) == (self.operator == "In")
        if value is None or self.operator == "DoesNotExist":
            return value is None and self.operator == "DoesNotExist"
        bound = min(self.values, default="")
        if self.operator in ("Gt", "Lt") and value.isdecimal() and bound.isdecimal():
            return int(value) > int(bound) if self.operator == "Gt" else int(value) < int(bound)
        return True


Term = frozenset[Rule]
"""Rules that must all hold. The empty one matches every node."""
ANY_NODE: Term = frozenset()


class Taint(NamedTuple):
    key: str
    value: str
    effect: str


class Toleration(NamedTuple):
    """An empty key or effect, or a value of None, matches any."""

    key: str
    value: str | None
    effect: str

    def tolerates(self, taint: Taint) -> bool:
        return self.key in ("", taint.key) and self.value in (None, taint.value) and self.effect in ("", taint.effect)


ANY_TAINT = Toleration(key="", value=None, effect="")


class Placement(NamedTuple):
    """What a pod demands of a node, beside room."""

    terms: frozenset[Term] = frozenset([ANY_NODE])
    """A node must match one of them."""
    tolerations: frozenset[Toleration] = frozenset()
    opaque: int = 0
    """A checksum of the demands that only the scheduler can judge, such as volumes and anti-affinity. 0 for none."""

    def tolerates(self, taints: Iterable[Taint]) -> bool:
        return all(any(each.tolerates(taint) for each in self.tolerations) for taint in taints)

    def narrowed(self, options: Iterable[Term]) -> "Placement":
        """For a pod that must also match one of these terms."""
        terms = (term | option for option in options for term in self.terms)
        return self._replace(terms=frozenset(filter(is_possible, terms)) or self.terms)


def matches(term: Term, labels: Mapping[str, str]) -> bool:
    return all(rule.allows(labels.get(rule.key)) for rule in term)


@lru_cache(maxsize=4096)
def implies(term: Term, other: Term) -> bool:
    """Whether every node that can match the first term matches the other."""
    return all(rule.allows(value) for rule in other for value in _possible_values(term, rule))


@lru_cache(maxsize=4096)
def is_possible(term: Term) -> bool:
    """Whether any node could match it."""
    return all(_possible_values(term, rule) for rule in term)


def _possible_values(term: Term, asked: Rule) -> list[str | None]:
    """The values that the term leaves for the label of the `asked` rule, as far as any rule tells them apart."""
    rules = [rule for rule in term if rule.key == asked.key]
    candidates = {None, _ANY_OTHER, *asked.values, *(value for rule in rules for value in rule.values)}
    return [value for value in candidates if all(rule.allows(value) for rule in rules)]


def term_of(labels: Mapping[str, str] | None, expressions: Iterable[Json] | None = None) -> Term:
    """From labels that must be equal, and from expressions as Kubernetes writes them."""
    equal = (Rule(key, "In", frozenset([value])) for key, value in (labels or {}).items())
    others = (Rule(each["key"], each["operator"], frozenset(each.get("values") or ())) for each in expressions or ())
    return frozenset((*equal, *others))


def term_of_selector(selector: LabelSelector | None) -> Term:
    if selector is None:
        return ANY_NODE
    return term_of(selector.match_labels, (each.model_dump() for each in selector.match_expressions))


def taints_of(spec: Json) -> tuple[Taint, ...]:
    """Those that keep new pods off a node."""
    taints = (each for each in spec.get("taints") or () if each["effect"] != "PreferNoSchedule")
    return tuple(Taint(sys.intern(each["key"]), each.get("value", ""), each["effect"]) for each in taints)


def placement_of(spec: Json, namespace: str) -> Placement:
    """From a pod's spec."""
    affinity = spec.get("affinity") or {}
    selector = term_of(spec.get("nodeSelector"))
    required = ((affinity.get("nodeAffinity") or {}).get(_REQUIRED) or {}).get("nodeSelectorTerms") or [{}]
    tolerations = (
        Toleration(
            key=each.get("key", ""),
            value=each.get("value", "") if each.get("operator", "Equal") == "Equal" else None,
            effect=each.get("effect", ""),
        )
        for each in spec.get("tolerations") or ()
    )
    opaque = _opaque_demands(spec, affinity, required)
    return Placement(
        terms=frozenset(selector | term_of(None, each.get("matchExpressions")) for each in required),
        tolerations=frozenset(tolerations),
        opaque=zlib.crc32(json.dumps([namespace, opaque], sort_keys=True).encode()) if any(opaque) else 0,
    )


def _opaque_demands(spec: Json, affinity: Json, node_terms: list[Json]) -> list[object]:
    spreading = spec.get("topologySpreadConstraints") or ()
    ports = (port for container in spec["containers"] for port in container.get("ports") or ())
    scheduler = spec.get("schedulerName", "default-scheduler")
    volumes = spec.get("volumes") or ()
    # The names of claims are left out, or pods that have one each would each be tried alone, and so all at once.
    return [
        [rules for kind in ("podAffinity", "podAntiAffinity") if (rules := (affinity.get(kind) or {}).get(_REQUIRED))],
        [each for each in spreading if each.get("whenUnsatisfiable") == "DoNotSchedule"],
        [port["hostPort"] for port in ports if port.get("hostPort")],
        [each.get("ephemeral") for each in volumes if "persistentVolumeClaim" in each or "ephemeral" in each],
        [term["matchFields"] for term in node_terms if term.get("matchFields")],
        [each.get("resourceClaimTemplateName") for each in spec.get("resourceClaims") or ()],
        scheduler != "default-scheduler" and scheduler,
    ]
