"""`cics` as the first process of a container, which the kernel spares every signal that it has no handler for."""

import json
import os
import subprocess
import sys

import psutil
import pytest

from tests.support.binaries import unavailable
from tests.support.kube import eventually
from tests.support.processes import Process

AS_FIRST_PROCESS = ["unshare", "--user", "--map-root-user", "--pid", "--kill-child"]


@pytest.mark.parametrize("command", ["release", "run"])
def test_sigterm_ends_it_while_it_is_still_logging_in(command, tmp_path):
    if sys.platform != "linux" or subprocess.run([*AS_FIRST_PROCESS, "true"]).returncode:
        unavailable("this system does not allow user namespaces")
    hanging = ["-c", f"touch {tmp_path}/began; sleep 60"]
    login = {"apiVersion": "client.authentication.k8s.io/v1", "command": "sh", "args": hanging}
    config = {
        "clusters": [{"name": "c", "cluster": {"server": "https://127.0.0.1:1"}}],
        "users": [{"name": "c", "user": {"exec": login}}],
        "contexts": [{"name": "c", "context": {"cluster": "c", "user": "c"}}],
        "current-context": "c",
    }
    (tmp_path / "kubeconfig").write_text(json.dumps(config))
    environment = os.environ | {"KUBECONFIG": str(tmp_path / "kubeconfig")}
    arguments = [*AS_FIRST_PROCESS, sys.executable, "-m", "cics_operator", command]

    with Process(arguments, tmp_path / "log", env=environment) as container:
        container.wait_until((tmp_path / "began").exists)
        (first,) = psutil.Process(container.pid).children()
        first.terminate()
        eventually(lambda: not container.running, seconds=10)
        assert container.stop() == 143
