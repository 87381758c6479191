"""Helm on a test cluster, and a kubelet stand-in that really runs the chart's containers, as local processes."""

import json
import os
import subprocess
import sys
from pathlib import Path

import urllib3

from tests.support.binaries import binary
from tests.support.control_plane import documents
from tests.support.kube import SLOWNESS, eventually
from tests.support.kubelet import Kubelet
from tests.support.processes import Process, free_port
from tools.manifests import CHART, NAMESPACE, NEWEST_KUBERNETES

AUDIT_POLICY = {
    "apiVersion": "audit.k8s.io/v1",
    "kind": "Policy",
    "omitStages": ["RequestReceived"],
    "rules": [{"level": "Metadata", "userGroups": [f"system:serviceaccounts:{NAMESPACE}"]}],
}
_NEVER = "0 0 29 2 *"
TIMEOUT = f"--timeout={4 * SLOWNESS}m"
WAIT = ("--wait", TIMEOUT)


class HelmError(Exception):
    pass


def helm(*arguments, cluster=None, values=None):
    command = [binary("helm"), *arguments, f"--namespace={NAMESPACE}"]
    command += [f"--kubeconfig={cluster.kubeconfig if cluster else os.devnull}"]
    command += ["--values=-"] if values else []
    done = subprocess.run(command, input=json.dumps(values), text=True, capture_output=True)
    if done.returncode:
        raise HelmError(done.stdout + done.stderr)
    return done.stdout


def rendered(values=None, release="cics", chart=CHART, *, kube=None):
    """With `kube`, for that cluster's version and kinds, as Argo CD renders it. Otherwise for the newest Kubernetes."""
    options = [f"--kube-version={NEWEST_KUBERNETES}"]
    if kube:
        options = [f"--kube-version=1.{kube.minor_version()}.0", f"--api-versions={','.join(kube.api_versions())}"]
    return documents(helm("template", release, chart, *options, values=values))


def values_for_tests(operator=None, **values):
    """With the image under test, time for a slow node, and a CronJob that runs only when it is asked to."""
    repository, _, tag = os.environ.get("CICS_TEST_IMAGE", "cics:").rpartition(":")
    return values | {
        "image": {"repository": repository, "tag": tag},
        "operator": {"startupSeconds": 180 * SLOWNESS} | (operator or {}),
        "release": {"cronJob": {"schedule": _NEVER, "deadlineSeconds": 170 * SLOWNESS}},
    }


def operator_pods(kube):
    return kube.list("Pod", NAMESPACE, labels="app.kubernetes.io/component=operator")


def install_rights(plane, values):
    """The chart's accounts, roles, policies and release job, without anything that runs by itself."""
    never = {"release": {"cronJob": {"schedule": _NEVER}}, "crds": {"install": False}}
    plane.kube.add_namespace(NAMESPACE)
    for each in rendered(values | never, kube=plane.kube):
        if each["kind"] != "Deployment" and "helm.sh/hook" not in each["metadata"].get("annotations", {}):
            plane.kube.apply(each)


def refusals(audit_log):
    """What the chart's ServiceAccounts asked for and were denied, whether or not the program made a noise about it."""
    events = [json.loads(line) for line in Path(audit_log).read_text().split("\n")[:-1]]
    assert events, "nothing ran under the chart's ServiceAccounts"
    return {
        (event["user"]["username"].rpartition(":")[2], event["verb"], event["requestURI"].partition("?")[0])
        for event in events
        if event.get("annotations", {}).get("authorization.k8s.io/decision") == "forbid"
    }


def answers(url):
    try:
        return urllib3.request("GET", url, retries=False, timeout=2).status == 200
    except urllib3.exceptions.HTTPError:
        return False


class ChartKubelet(Kubelet):
    """Runs each pod of the release's namespace with its own arguments and ServiceAccount, and obeys its probes."""

    def __init__(self, plane):
        super().__init__(plane.kube)
        self._plane = plane
        self._containers = {}

    def __exit__(self, *_):
        super().__exit__()
        for process, _port in self._containers.values():
            process.stop()
            print(f"--- {process.log.stem}\n{process.output()[-3000:]}")

    def address_of(self, pod):
        return f"127.0.0.1:{eventually(lambda: self._containers[pod['metadata']['uid']][1])}"

    def _tend(self, pod):
        metadata, (container, *_) = pod["metadata"], pod["spec"]["containers"]
        if metadata["namespace"] != NAMESPACE:
            return super()._tend(pod)
        if "deletionTimestamp" in metadata:
            if metadata["uid"] in self._containers:
                self._containers[metadata["uid"]][0].stop(pod["spec"]["terminationGracePeriodSeconds"])
            return super()._tend(pod)
        if metadata["uid"] not in self._containers:
            self._containers[metadata["uid"]] = self._start(pod, container)
        process, port = self._containers[metadata["uid"]]
        if not process.running:
            return self.finish(pod, "Failed" if process.stop() else "Succeeded")
        probes = [probe["httpGet"]["path"] for field, probe in container.items() if field.endswith("Probe")]
        if pod["status"]["phase"] == "Pending" and all(answers(f"http://127.0.0.1:{port}{path}") for path in probes):
            super()._tend(pod)
        return None

    def _start(self, pod, container):
        port, name = free_port(), pod["metadata"]["name"]
        listen = [f":{each['containerPort']}" for each in container.get("ports", [])]
        arguments = container["args"]
        for address in listen:
            arguments = [argument.replace(address, f"127.0.0.1:{port}") for argument in arguments]
        kubeconfig = self._plane.kubeconfig_for(pod["spec"]["serviceAccountName"], NAMESPACE)
        environment = os.environ | {"KUBECONFIG": str(kubeconfig)}
        process = Process(
            [sys.executable, "-m", "cics_operator", *arguments], self._plane.folder / f"{name}.log", env=environment
        )
        process.start()
        return process, port
