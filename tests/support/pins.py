"""The versions that constraints.txt pins."""

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from tests.support.binaries import ROOT


def applies(requirement, **environment):
    return requirement.marker is None or requirement.marker.evaluate({"extra": ""} | environment)


def pinned_versions(**environment):
    """By canonical name, for the running Python unless `python_version` names another."""
    lines = [line for line in (ROOT / "constraints.txt").read_text().splitlines() if not line.startswith("#")]
    return {
        canonicalize_name(pin.name): str(pin.specifier).removeprefix("==")
        for pin in map(Requirement, lines)
        if applies(pin, **environment)
    }
