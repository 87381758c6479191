import subprocess
import sys
import zipfile

from tests.support.binaries import ROOT


def test_the_wheel_holds_every_file_of_both_packages_and_nothing_else(tmp_path):
    command = [sys.executable, "-m", "build", "--wheel", "--no-isolation", f"--outdir={tmp_path}", ROOT]
    subprocess.run(command, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        names = set(wheel.namelist())

    source = {
        path.relative_to(package.parent).as_posix()
        for package in (ROOT / "cics_engine", ROOT / "operator" / "cics_operator")
        for path in package.rglob("*")
        if path.is_file() and "__pycache__" not in path.parts
    }
    assert {name for name in names if ".dist-info/" not in name} == source
    assert any(name.endswith(".dist-info/licenses/LICENSE") for name in names)
