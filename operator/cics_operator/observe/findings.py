"""What `cics check` and the conditions report."""

from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

from cics_operator.cluster.pods import Pod

OVERLAP_LOST, OVERLAP_KEPT, SHARES_NODES = OVERLAPS = "YieldsToOlder", "SharesPods", "SharesNodes"
SPANS_POOLS = "QuotaSpansPools"
_MOST_NAMED = 20


class Finding(NamedTuple):
    reason: str
    tenant: str
    """The namespace or ClusterQueue concerned. Empty for the whole cluster."""
    problem: str
    remedy: str
    blocks: bool = False
    """Whether the tenant is left unshaped until this is fixed."""
    lingers: bool = False
    """Whether it stands for a day after it was last seen, as for a service that only its pod shows."""

    @property
    def message(self) -> str:
        return f"{self.problem}: {self.remedy}"


def one_each(findings: Iterable[Finding]) -> tuple[Finding, ...]:
    """One example of each reason in each tenant, blocking ones first, whatever the order of the input."""
    examples: dict[tuple[str, str], Finding] = {}
    for finding in findings:
        key = finding.reason, finding.tenant
        examples[key] = min(finding, examples.get(key, finding))
    return tuple(sorted(examples.values(), key=lambda finding: (not finding.blocks, finding)))


def gathered(findings: Iterable[Finding]) -> list[Finding]:
    """One finding of each reason in each tenant, which also names the other objects that have it.

    Each problem must begin with its object's kind and name.
    """
    groups: dict[tuple[str, str], list[Finding]] = defaultdict(list)
    for finding in sorted(findings):
        groups[finding.reason, finding.tenant].append(finding)
    result = []
    for first, *others in groups.values():
        names = [" ".join(other.problem.split()[:2]) for other in others[:_MOST_NAMED]]
        names += [f"{len(others) - _MOST_NAMED} more"] if len(others) > _MOST_NAMED else []
        result.append(first._replace(problem=f"{first.problem}. Likewise: {', '.join(names)}") if names else first)
    return result


def unschedulable(subject: str, pod: Pod, *, is_counted: bool = False) -> Finding:
    """The finding for work with a pod that is stuck. One that could still start `is_counted`."""
    reason, trouble = ("CannotStart", "cannot be started") if pod.node else ("Unschedulable", "is waiting for a node")
    cause = pod.unschedulable or ("it has a scheduling gate" if pod.gated else "no scheduler has answered")
    effect = "and counts against the curve meanwhile" if is_counted else "so it takes no budget and is not held"
    problem = f"{subject} {trouble}, {effect} ({cause})"
    return Finding(reason, pod.namespace, problem, f"see kubectl describe pod {pod.name}")
