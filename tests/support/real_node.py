"""The test control plane with one real node, for `make node-test`.

`python -m tests.support.real_node COMMAND...` runs a command against it, with the guest's console in out/node.log.
"""

import os
import subprocess
import sys

from tests.support.binaries import ROOT
from tests.support.control_plane import OWN_CONTEXT, ControlPlane
from tests.support.guest import NODE, Guest
from tests.support.images import IMAGE
from tests.support.kube import condition

_SLOWNESS = 6


def main():
    guest, log = Guest(), ROOT / "out" / "node.log"
    log.parent.mkdir(exist_ok=True)
    log.unlink(missing_ok=True)
    flags = ["--kubelet-preferred-address-types=Hostname"]
    with ControlPlane(crds=False, kubelet=False, api_server_flags=flags) as plane, guest.joining(plane, log) as qemu:
        kube = plane.kube
        qemu.wait_until(lambda: condition(kube.find("Node", NODE) or {}, "Ready").get("status") == "True", seconds=600)
        # Admission taints a new node as not ready, and the controller that would clear that is not running.
        kube.patch("Node", NODE, {"spec": {"taints": None}})
        environment = os.environ | {
            "KUBECONFIG": str(plane.kubeconfig),
            "CICS_TEST_CONTEXT": OWN_CONTEXT,
            "CICS_TEST_IMAGE": IMAGE,
            "CICS_TEST_SLOWNESS": str(_SLOWNESS),
        }
        return subprocess.run(sys.argv[1:], env=environment).returncode


if __name__ == "__main__":
    sys.exit(main())
