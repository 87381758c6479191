"""What `cics check` and the conditions report."""

from collections.abc import Iterable
from typing import NamedTuple


class Finding(NamedTuple):
    reason: str
    tenant: str
    """The namespace or ClusterQueue concerned. Empty for the whole cluster."""
    problem: str
    remedy: str
    blocks: bool = False
    """Whether the tenant is left unshaped until this is fixed."""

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
