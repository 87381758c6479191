"""Karpenter with its KWOK provider, and a stand-in for it. Neither makes a machine: a node is only an object."""

import contextlib
import json
import os
import threading

from cics_engine.spec.fields import parse_quantity
from tests.support.binaries import KARPENTER_MANIFESTS, binary
from tests.support.control_plane import documents
from tests.support.kube import KubeError, condition, unique
from tests.support.pools import POOL
from tests.support.processes import Process, free_port
from tests.support.workloads import stand_in_crd


@contextlib.contextmanager
def repeating(step, every_s=0.3):
    """Calls it from a thread. An object may change under it, and the next call tries again."""
    stopping = threading.Event()

    def repeat():
        while not stopping.wait(every_s):
            with contextlib.suppress(KubeError):
                step()

    thread = threading.Thread(target=repeat, daemon=True)
    thread.start()
    try:
        yield
    finally:
        stopping.set()
        thread.join()


def install_node_pool_crd(kube):
    definition = stand_in_crd("karpenter.sh/v1", "NodePool")
    kube.add_crds([definition | {"spec": definition["spec"] | {"scope": "Cluster"}}])


def stand_in_autoscaler(plane, machines):
    """Adds a node to each NodePool that has an unschedulable pod, within its limits. `machines` are by NodePool."""
    kube = plane.kube
    install_node_pool_crd(kube)

    def grow():
        pods = kube.list("Pod", fields="spec.nodeName=")
        refused = (each for each in pods if condition(each, "PodScheduled").get("reason") == "Unschedulable")
        for name in {each["spec"].get("nodeSelector", {}).get(POOL) for each in refused} & machines.keys():
            spec, machine = kube.get("NodePool", name)["spec"], machines[name]
            count = len(kube.list("Node", labels=f"{POOL}={name}")) + 1
            if all(
                count * parse_quantity(machine[key]) <= parse_quantity(most) for key, most in spec["limits"].items()
            ):
                labels = spec["template"]["metadata"]["labels"] | {POOL: name}
                kube.add_node(unique(name), machine["cpu"], labels=labels, extended=machine)

    return repeating(grow, every_s=0.7)


@contextlib.contextmanager
def running_karpenter(plane, machines):
    """Each machine is an instance type of the same name."""
    program, kube = binary("karpenter"), plane.kube
    manifests = documents(program.with_name(KARPENTER_MANIFESTS).read_text())
    kube.add_crds({each["metadata"]["name"]: each for each in manifests}.values())
    node_class = {"apiVersion": "karpenter.kwok.sh/v1alpha1", "kind": "KWOKNodeClass", "metadata": {"name": "default"}}
    kube.apply(node_class)
    types = plane.folder / "instance-types.json"
    types.write_text(json.dumps([_instance_type(name, machine) for name, machine in machines.items()]))
    flags = [f"--instance-types-file-path={types}", "--disable-leader-election", "--batch-max-duration=2s"]
    flags += [f"--metrics-port={free_port()}", f"--health-probe-port={free_port()}"]
    environment = os.environ | {"KUBECONFIG": str(plane.kubeconfig)}
    with Process([program, *flags], plane.folder / "karpenter.log", env=environment), repeating(lambda: _boot(kube)):
        yield


def _instance_type(name, machine):
    places = {"karpenter.sh/capacity-type": "on-demand", "topology.kubernetes.io/zone": "a"}
    requirements = [{"key": key, "operator": "In", "values": [value]} for key, value in places.items()]
    return {
        "name": name,
        "offerings": [{"Price": 1.0, "Available": True, "Requirements": requirements}],
        "architecture": "amd64",
        "operatingSystems": ["linux"],
        "resources": machine | {"pods": "110"},
    }


def _boot(kube):
    """Does for a new node what its kubelet would: it reports the machine's size, and that it is ready."""
    for node in kube.list("Node", labels=POOL):
        name, taints = node["metadata"]["name"], node["spec"].get("taints") or []
        if not condition(node, "Ready"):
            allocatable = node["status"]["allocatable"]
            capacity = allocatable | {"cpu": str(round(parse_quantity(allocatable["cpu"])))}
            status = {"capacity": capacity, "conditions": [{"type": "Ready", "status": "True"}]}
            kube.patch("Node", name, {"status": status}, subresource="status")
        elif (kept := [each for each in taints if each["key"] != "node.kubernetes.io/not-ready"]) != taints:
            unchanged = {"resourceVersion": node["metadata"]["resourceVersion"]}
            kube.patch("Node", name, {"metadata": unchanged, "spec": {"taints": kept}})
