"""Which namespaces a selector matches. Each ClusterShaping asks that about every other, so the answers are kept."""

from collections.abc import Mapping
from functools import lru_cache

from cics_engine.spec.selectors import LabelSelector

_SYSTEM_PREFIXES = ("kube-", "openshift-", "gke-", "gmp-")
_SYSTEM_NAMES = {"openshift", "kueue-system"}
# More than any cluster has ClusterShapings, so that only the selectors of former specs are dropped.
_MOST_SELECTORS = 4096


def is_system(namespace: str) -> bool:
    return namespace in _SYSTEM_NAMES or namespace.startswith(_SYSTEM_PREFIXES)


class NamespaceIndex:
    def __init__(self, labels: Mapping[str, Mapping[str, str]]) -> None:
        self._labels = {name: own for name, own in labels.items() if not is_system(name)}
        self._by_label: dict[tuple[str, str], list[str]] = {}
        for name, own in self._labels.items():
            for label in own.items():
                self._by_label.setdefault(label, []).append(name)
        # A selector has no hash, so it is known by its identity, and kept so that no other can take that.
        self._answers: dict[int, tuple[LabelSelector, frozenset[str]]] = {}

    def matching(self, selector: LabelSelector) -> frozenset[str]:
        """Never a system namespace."""
        if (answer := self._answers.get(id(selector))) is None:
            if len(self._answers) >= _MOST_SELECTORS:
                self._answers.clear()
            names = frozenset(name for name in self._candidates(selector) if selector.matches(self._labels[name]))
            answer = self._answers[id(selector)] = selector, names
        return answer[1]

    def _candidates(self, selector: LabelSelector) -> list[str]:
        """Those that meet one of its conditions."""
        conditions: list[tuple[str, tuple[str, ...]]] = [(key, (each,)) for key, each in selector.match_labels.items()]
        conditions += [(each.key, each.values) for each in selector.match_expressions if each.operator == "In"]
        if not conditions:
            return list(self._labels)
        key, values = conditions[0]
        return [name for value in values for name in self._by_label.get((key, value), ())]


def index_of(labels: Mapping[str, Mapping[str, str]]) -> NamespaceIndex:
    """The same index for as long as these labels, which are by namespace, stay the same."""
    return _index_of(tuple((name, tuple(own.items())) for name, own in labels.items()))


@lru_cache(maxsize=8)
def _index_of(labels: tuple[tuple[str, tuple[tuple[str, str], ...]], ...]) -> NamespaceIndex:
    return NamespaceIndex({name: dict(own) for name, own in labels})
