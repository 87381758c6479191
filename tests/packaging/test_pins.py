import tomllib
from importlib.metadata import requires

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from tests.support.binaries import ROOT
from tests.support.pins import applies, pinned_versions


def test_everything_that_the_image_installs_is_pinned_to_a_version_we_allow():
    pins = pinned_versions()
    pending = set(tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"])
    seen = set()
    while pending:
        seen.add(text := pending.pop())
        needed = Requirement(text)
        if applies(needed):
            pin = pins.get(canonicalize_name(needed.name))
            assert pin and pin in needed.specifier, f"{needed} is pinned to {pin}: run `make constraints`"
            pending |= set(requires(needed.name) or ()) - seen
