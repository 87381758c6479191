"""`make sandbox`: a control plane to play on, with the operator holding example Jobs back in a dirty hour."""

import contextlib
import json
import os
import signal
import sys
import time
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest

from tests.support.binaries import ROOT
from tests.support.control_plane import ControlPlane, documents
from tests.support.kube import eventually, job, pod
from tests.support.processes import Process, free_port
from tests.support.smoke import DIRTY_HOURS, limit_in_force
from tests.support.stage import dirty_now
from tools.manifests import NAMESPACE

NAME = "batch"
GUIDE = """
The sandbox is up. The grid is dirty now, so batch Jobs are held for a cleaner hour. In another terminal:

  export KUBECONFIG={kubeconfig}
  kubectl get clustershapings
  kubectl get jobs,resourcequotas -n {name}
  {cics} status
  kubectl annotate clustershaping {name} cics.dev/paused-until={until:%FT%TZ}    # the Jobs start within a minute

Metrics:         http://{address}/metrics
Operator's log:  {log}
Pods are only reported as running: no container starts. Ctrl-C removes everything."""


def _apply_as_kubectl_does(kube, resource):
    """With this annotation, `kubectl apply` of an edited example replaces the object instead of merging into it."""
    applied = {"annotations": {"kubectl.kubernetes.io/last-applied-configuration": json.dumps(resource)}}
    kube.create(resource | {"metadata": resource["metadata"] | applied})


def _populate(kube):
    kube.add_node("node-1", cpu="16", extended={"nvidia.com/gpu": "4"})
    kube.create(pod("shop", kube.add_namespace("services"), cpu="4"))
    *setting, example_job = documents((ROOT / "examples/workload.yaml").read_text())
    (shaping,) = documents((ROOT / "examples/enforce.yaml").read_text())
    shaping["spec"] |= {"carbon": {"typicalDay": dirty_now(datetime.now(UTC), DIRTY_HOURS)}, "timeZone": "UTC"}
    for resource in (*setting, shaping):
        _apply_as_kubectl_does(kube, resource)
    eventually(lambda: limit_in_force(kube, NAME), seconds=120)
    _apply_as_kubectl_does(kube, example_job)
    for name, pods in (("reindex", 2), ("train-model", 3)):
        kube.create(job(name, NAME, pods=pods, priority_class="batch-low", seconds=60))


def main():
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    print("Starting etcd, Kubernetes and the operator...", flush=True)
    with contextlib.suppress(KeyboardInterrupt), ControlPlane() as plane:
        address, cics = f"127.0.0.1:{free_port()}", Path(sys.executable).with_name("cics")
        plane.kube.add_namespace(NAMESPACE)
        command = [cics, "run", f"--namespace={NAMESPACE}", f"--listen={address}"]
        environment = os.environ | {"KUBECONFIG": str(plane.kubeconfig)}
        with Process(command, plane.folder / "operator.log", env=environment) as operator:
            _populate(plane.kube)
            until = datetime.now(UTC) + timedelta(hours=DIRTY_HOURS)
            details = {"kubeconfig": plane.kubeconfig, "address": address, "log": operator.log, "until": until}
            print(GUIDE.format(name=NAME, cics=cics, **details), flush=True)
            while operator.running:
                time.sleep(1)
            sys.exit(f"The operator stopped:\n{operator.output()[-4000:]}")


if __name__ == "__main__":
    try:
        main()
    except (pytest.skip.Exception, pytest.fail.Exception) as missing:
        sys.exit(str(missing))
