"""What observations hand on that the cluster does not show, and that must therefore outlive a restart."""

import heapq
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from pydantic import TypeAdapter

from cics_engine.spec.shaping import ShapingSpec
from cics_operator.cluster.store import Formats
from cics_operator.controller.subject import Subject
from cics_operator.enforcers import registry
from cics_operator.enforcers.migration import Format1, migrated
from cics_operator.integrations.origin import RunId
from cics_operator.observe.delays import Delays, after_loss
from cics_operator.observe.findings import SPANS_POOLS, Finding
from cics_operator.observe.gpu_watts import GpuWatts

_LINGERS_S = 24 * 3600.0
# As many as fit in the ConfigMap beside a full record of delays.
_MOST_LINGERING = 1000


class Lingering(NamedTuple):
    """A finding that stands for a day after it was last seen."""

    seen_s: float
    pods: str
    """The selection of pods under which it was."""
    finding: Finding


@dataclass(frozen=True, eq=False)
class Memory:
    delays: Delays = field(default_factory=Delays)
    lingering: dict[str, Lingering] = field(default_factory=dict)
    """By tenant."""
    former: Format1 | None = None
    """The delays of an earlier version, until an inventory shows which runs they are of."""
    is_lost: bool = False
    """Whether there has been a record that we no longer have."""
    gpu_watts: GpuWatts | None = None
    """As the nodes last showed them, since a pool that is scaled to zero shows nothing."""


def _from_format_1(text: bytes) -> Memory:
    former = TypeAdapter(Format1).validate_json(text)
    return Memory(lingering={tenant: Lingering(*each) for tenant, each in former.lingering.items()}, former=former)


FORMATS = Formats("2", {"1": _from_format_1})


def recalled(memory: Memory, subject: Subject, born_s: Mapping[RunId, float], now_s: float) -> Delays:
    """The delays to go on from."""
    if memory.delays.at_s:
        return memory.delays
    if memory.former and memory.former.at_s:
        return migrated(memory.former, Delays(), subject.inventory)
    has_held = memory.is_lost or any(name == subject.name for name, _ in registry.imposed(subject.inventory))
    blank = after_loss(born_s, now_s) if has_held else Delays()
    return migrated(memory.former, blank, subject.inventory) if memory.former else blank


def lingering(memory: Memory, findings: Sequence[Finding], spec: ShapingSpec, now_s: float) -> dict[str, Lingering]:
    """By tenant, the findings that linger, of these and of those remembered."""
    kept = {
        tenant: each
        for tenant, each in memory.lingering.items()
        if abs(now_s - each.seen_s) < _LINGERS_S and each.pods == _selection_behind(each.finding, spec)
    }
    kept |= {each.tenant: Lingering(now_s, _selection_behind(each, spec), each) for each in findings if each.lingers}
    return dict(heapq.nlargest(_MOST_LINGERING, kept.items(), key=lambda item: item[1].seen_s))


def _selection_behind(finding: Finding, spec: ShapingSpec) -> str:
    """The fields of the spec whose change voids the finding."""
    fields = [spec.resource, *spec.flexible.priority_classes]
    if finding.reason == SPANS_POOLS:
        fields += [spec.enforcement, spec.node_selector.model_dump_json() if spec.node_selector else ""]
    return " ".join(fields)
