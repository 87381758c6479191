"""Types a page's commands into a shell, on a cluster of its own with real kubectl and Helm."""

import contextlib
import os
import re
import subprocess
import sys
from datetime import UTC, datetime
from pathlib import Path

from tests.support.binaries import ROOT, binary
from tests.support.chart import ChartKubelet
from tests.support.control_plane import ControlPlane
from tests.support.providers import Providers
from tests.support.stage import dirty_now

GERMANY = "{country: de}"


def blocks(page, heading, language="sh"):
    """The fenced blocks of one section."""
    section = (ROOT / page).read_text(encoding="utf-8").partition(f"\n## {heading}\n")[2].partition("\n## ")[0]
    return re.findall(rf"(?ms)^```{language}\n(.*?)^```", section)


class Terminal:
    """A folder that looks like a clone. Only the image, the kubelet and the provider's URL are stand-ins."""

    def __init__(self, folder, plane, provider_url):
        self.kube, self._folder = plane.kube, folder
        self._local = f"{{country: de, url: '{provider_url}'}}"
        (folder / "charts").symlink_to(ROOT / "charts")
        for name in ("bin", "examples"):
            (folder / name).mkdir()
        for name in ("helm", "kubectl"):
            (folder / "bin" / name).symlink_to(binary(name))
        for example in ROOT.glob("examples/*.yaml"):
            (folder / "examples" / example.name).write_text(example.read_text().replace(GERMANY, self._local))
        path = os.pathsep.join([str(folder / "bin"), str(Path(sys.executable).parent), os.environ["PATH"]])
        own = {"PATH": path, "HOME": str(folder), "KUBECONFIG": str(plane.kubeconfig), "REPOSITORY": "cics"}
        self._environment = os.environ | own

    def type(self, commands):
        """What they print. It fails at the first that does."""
        command = ["bash", "-ec", commands.replace(GERMANY, self._local)]
        done = subprocess.run(command, cwd=self._folder, env=self._environment, text=True, capture_output=True)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout


@contextlib.contextmanager
def terminal_in_a_dirty_hour(folder):
    with ControlPlane(crds=False, kubelet=False) as plane, ChartKubelet(plane), Providers() as providers:
        day = dirty_now(datetime.now(UTC), hours=4)
        providers.intensity = lambda moment: day[moment.hour]
        plane.kube.add_node("node", cpu="64")
        yield Terminal(folder, plane, providers.url)
