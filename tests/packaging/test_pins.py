import tomllib
from importlib.metadata import requires

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from tests.support.binaries import ROOT


def applies(requirement):
    return requirement.marker is None or requirement.marker.evaluate({"extra": ""})


def test_everything_that_the_image_installs_is_pinned_to_a_version_we_allow():
    lines = [line for line in (ROOT / "constraints.txt").read_text().splitlines() if not line.startswith("#")]
    pins = {
        canonicalize_name(pin.name): str(pin.specifier).removeprefix("==")
        for pin in map(Requirement, lines)
        if applies(pin)
    }
    pending = set(tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"])
    seen = set()
    while pending:
        seen.add(text := pending.pop())
        needed = Requirement(text)
        if applies(needed):
            pin = pins.get(canonicalize_name(needed.name))
            assert pin and pin in needed.specifier, f"{needed} is pinned to {pin}: run `make constraints`"
            pending |= set(requires(needed.name) or ()) - seen
