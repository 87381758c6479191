"""A cluster of hundreds of namespaces, loaded in seconds.

Kubernetes builds a few model namespaces. Their stored objects are then copied in etcd under other names and UIDs,
which gives running pods with their owners, status and managed fields at a fraction of the cost of creating each.
"""

import base64
import re
from functools import partial

import urllib3

from tests.support.control_plane import ControlPlane
from tests.support.kube import eventually, job, priority_class
from tests.support.kubelet import Kubelet

BATCH_CLASS, SELECTOR = "batch-low", {"cics.dev/flexible": "true"}
SERVICE_PODS, JOBS, PODS_PER_JOB = 40, 6, 10
PODS_PER_NAMESPACE = SERVICE_PODS + JOBS * PODS_PER_JOB
GATED = "was-gated"
_MODELS = 3
_UID = re.compile(rb"[0-9a-f]{4}([0-9a-f]{4}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12})")
_COPIED = ("namespaces", "serviceaccounts", "configmaps", "minions", "deployments", "replicasets", "jobs", "pods")
_LARGEST_BATCH = 60


def team(number):
    """All of one length, so that one name can replace another inside a stored object."""
    return f"team-{number:04d}"


class PlaneOnData(ControlPlane):
    """A control plane whose etcd keeps its data in the given folder."""

    def __init__(self, data, **options):
        super().__init__(kubelet=False, **options)
        self._data = data

    def _process(self, name, *flags):
        process = super()._process(name, *flags)
        # Each program reads every pod before it is ready.
        process.wait_until = partial(process.wait_until, seconds=900)
        return process

    def _start_etcd(self, stack):
        self._data.mkdir(mode=0o700, parents=True, exist_ok=True)
        (self.folder / "etcd").symlink_to(self._data.resolve())
        self.etcd_url = super()._start_etcd(stack)
        return self.etcd_url


def load(data, namespaces, gated_jobs=0):
    """Fills an empty etcd data folder. The pods of the first `gated_jobs` in each namespace wait behind our gate."""
    with PlaneOnData(data, controller_manager_flags=["--kube-api-qps=200"]) as plane:
        kube = plane.kube
        kube.create(priority_class(BATCH_CLASS, -10))
        for number in range(_MODELS):
            _build(kube, team(number), number, gated_jobs)
        with Kubelet(kube):
            eventually(lambda: _all_there(kube, gated_jobs), 300, 1)
        plane.stop_controller_manager()
        plane.stop_api_server()
        stored = [entry for kind in _COPIED for entry in _read(plane.etcd_url, f"/registry/{kind}/")]
        for number in range(_MODELS, namespaces):
            _write(plane.etcd_url, list(_copies(stored, number)))


def _build(kube, name, variant, gated_jobs):
    kube.add_namespace(name, SELECTOR)
    kube.add_node(name, 256)
    labels = {"app.kubernetes.io/name": "web", "app.kubernetes.io/part-of": name}
    template = {"metadata": {"labels": labels}, "spec": _pod_spec(name, f"{200 + 100 * variant}m")}
    spec = {"replicas": SERVICE_PODS, "selector": {"matchLabels": labels}, "template": template}
    metadata = {"name": "web", "namespace": name}
    kube.create({"apiVersion": "apps/v1", "kind": "Deployment", "metadata": metadata, "spec": spec})
    for number in range(JOBS):
        batch = job(f"{'abcdefgh'[number]}-report", name, pods=PODS_PER_JOB, priority_class=BATCH_CLASS)
        batch["spec"]["template"]["spec"] |= _pod_spec(name, f"{100 * (1 + number + variant)}m")
        if number < gated_jobs:
            batch["spec"]["template"]["metadata"]["labels"] = {GATED: ""}
            batch["spec"]["template"]["spec"] |= {"nodeName": None, "schedulingGates": [{"name": "cics.dev/carbon"}]}
        kube.create(batch)


def _pod_spec(node, cpu):
    def container(name, request):
        return {
            "name": name,
            "image": f"example.org/{name}:1.2.3",
            "env": [{"name": f"SETTING_{n}", "value": f"a value of ordinary length, number {n}"} for n in range(10)],
            "resources": {"requests": {"cpu": request, "memory": "256Mi"}, "limits": {"memory": "512Mi"}},
            "volumeMounts": [{"name": "scratch", "mountPath": "/scratch"}],
        }

    containers = [container("work", cpu), container("logs", "10m")]
    return {"nodeName": node, "containers": containers, "volumes": [{"name": "scratch", "emptyDir": {}}]}


def _all_there(kube, gated_jobs):
    ready = [each["status"].get("ready", 0) for each in kube.list("Job")]
    ready += [each["status"].get("readyReplicas", 0) for each in kube.list("Deployment")]
    waiting = len(kube.list("Pod", labels=GATED))
    return waiting == _MODELS * gated_jobs * PODS_PER_JOB and sum(ready) + waiting == _MODELS * PODS_PER_NAMESPACE


def _copies(stored, number):
    model, name = team(number % _MODELS).encode(), team(number).encode()
    for key, value in stored:
        if model in key:
            yield key.replace(model, name), _UID.sub(b"%04x\\1" % number, value.replace(model, name))


def _text(raw):
    return base64.b64encode(raw).decode()


def _call(etcd_url, method, body):
    reply = urllib3.request("POST", f"{etcd_url}/v3/kv/{method}", json=body, timeout=120)
    assert reply.status == 200, reply.data
    return reply.json()


def _read(etcd_url, prefix):
    found = _call(etcd_url, "range", {"key": _text(prefix.encode()), "range_end": _text(prefix.encode() + b"\xff")})
    return [(base64.b64decode(entry["key"]), base64.b64decode(entry["value"])) for entry in found["kvs"]]


def _write(etcd_url, entries):
    puts = [{"request_put": {"key": _text(key), "value": _text(value)}} for key, value in entries]
    for start in range(0, len(puts), _LARGEST_BATCH):
        _call(etcd_url, "txn", {"success": puts[start : start + _LARGEST_BATCH]})
