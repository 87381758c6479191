"""The real Kueue controller, with its admission webhooks, on a ControlPlane."""

import base64
import contextlib
import functools
import json
import os
import subprocess
import tempfile
from pathlib import Path

from tests.support.binaries import KUEUE_MANIFESTS, binary, installed
from tests.support.control_plane import documents
from tests.support.kube import KubeError, eventually, job
from tests.support.processes import Process, free_port

API = "kueue.x-k8s.io/v1beta2"
QUEUE_LABEL = "kueue.x-k8s.io/queue-name"
_NAMESPACE = "kueue-system"
_WEBHOOK_SUBJECTS = {"clusterqueues", "resourceflavors", "workloads", "jobs"}


def resource_flavor(name="default"):
    return {"apiVersion": API, "kind": "ResourceFlavor", "metadata": {"name": name}}


def cluster_queue(name, quota, *, resource="cpu", flavor="default", **spec):
    """Further keywords go into the spec, such as cohortName."""
    flavors = [{"name": flavor, "resources": [{"name": resource, "nominalQuota": str(quota)}]}]
    spec = {"namespaceSelector": {}, "resourceGroups": [{"coveredResources": [resource], "flavors": flavors}]} | spec
    return {"apiVersion": API, "kind": "ClusterQueue", "metadata": {"name": name}, "spec": spec}


def local_queue(name, namespace, cluster_queue_name):
    metadata = {"name": name, "namespace": namespace}
    return {"apiVersion": API, "kind": "LocalQueue", "metadata": metadata, "spec": {"clusterQueue": cluster_queue_name}}


def install_kueue_crds(kube):
    kube.add_crds([_one_version(each) for each in _manifests() if each["kind"] == "CustomResourceDefinition"])


@contextlib.contextmanager
def running_kueue(plane, **configuration):
    """Manages Jobs that carry QUEUE_LABEL. The CRDs and their objects stay afterwards; the webhooks do not."""
    program, kube, port = binary("kueue"), plane.kube, free_port()
    url = f"https://127.0.0.1:{port}"
    install_kueue_crds(kube)
    kube.add_namespace(_NAMESPACE)
    # Kueue will not start without writing a certificate here, though it serves the one in its folder.
    secret = {"name": "kueue-webhook-server-cert", "namespace": _NAMESPACE}
    kube.apply({"apiVersion": "v1", "kind": "Secret", "metadata": secret})

    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(dir=plane.folder)))
        authority = _certificate(folder)
        (folder / "config.json").write_text(json.dumps(_configuration(folder, port) | configuration))
        environment = os.environ | {"KUBECONFIG": str(plane.kubeconfig)}
        kueue = Process([program, f"--config={folder / 'config.json'}"], folder / "kueue.log", env=environment)
        stack.enter_context(kueue)
        for each in _manifests():
            if "webhooks" in each:
                kube.apply(_on_loopback(each, url, authority))
                stack.callback(kube.delete, each["kind"], each["metadata"]["name"])
        kueue.wait_until(lambda: _webhooks_answer(kube))
        yield kueue


def creating_inactive(kube, namespace, queue):
    """Waits for the chart's policy to create the Workloads of that LocalQueue inactive."""
    pods = [{"name": "main", "template": job("probe", namespace)["spec"]["template"]}]
    probe = {"apiVersion": API, "kind": "Workload", "metadata": {"name": "probe", "namespace": namespace}}
    probe["spec"] = {"queueName": queue, "podSets": pods}
    eventually(lambda: not kube.create(probe, dryRun="All")["spec"]["active"])


@functools.cache
def _manifests():
    return documents(binary("kueue").with_name(KUEUE_MANIFESTS).read_text())


def _configuration(folder, port):
    return {
        "apiVersion": "config.kueue.x-k8s.io/v1beta2",
        "kind": "Configuration",
        "namespace": _NAMESPACE,
        "health": {"healthProbeBindAddress": f"127.0.0.1:{free_port()}"},
        "metrics": {"bindAddress": "0"},
        "webhook": {"host": "127.0.0.1", "port": port, "certDir": str(folder)},
        "leaderElection": {"leaderElect": False},
        "integrations": {"frameworks": ["batch/job"]},
        "featureGates": {"VisibilityOnDemand": False},
    }


def _certificate(folder):
    request = "req -x509 -newkey rsa:2048 -nodes -days 2 -subj /CN=kueue -addext subjectAltName=IP:127.0.0.1"
    command = [installed("openssl", "openssl"), *request.split(), "-keyout", "tls.key", "-out", "tls.crt"]
    subprocess.run(command, cwd=folder, check=True, capture_output=True)
    return base64.b64encode((folder / "tls.crt").read_bytes()).decode()


def _one_version(definition):
    """Kueue insists on a conversion webhook. With only the stored version served, it is never called."""
    webhook = {"clientConfig": {"url": "https://127.0.0.1:1/convert"}, "conversionReviewVersions": ["v1"]}
    spec = definition["spec"] | {
        "versions": [each for each in definition["spec"]["versions"] if each["storage"]],
        "conversion": {"strategy": "Webhook", "webhook": webhook},
    }
    return definition | {"spec": spec}


def _on_loopback(configuration, url, authority):
    webhooks = [
        each | {"clientConfig": {"url": url + each["clientConfig"]["service"]["path"], "caBundle": authority}}
        for each in configuration["webhooks"]
        if each["rules"][0]["resources"][0] in _WEBHOOK_SUBJECTS
    ]
    return configuration | {"webhooks": webhooks}


def _webhooks_answer(kube):
    with contextlib.suppress(KubeError):
        return "finalizers" in kube.create(cluster_queue("probe", 1), dryRun="All")["metadata"]
    return False
