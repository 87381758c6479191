"""A day of examples/pools.yaml, under whichever autoscaler a test brings."""

from collections import Counter
from datetime import timedelta

from cics_engine.spec.fields import parse_quantity
from tests.support.autoscalers import repeating
from tests.support.binaries import ROOT
from tests.support.control_plane import documents
from tests.support.kube import condition, eventually, is_gated, pod
from tests.support.pools import GPU, POOL, PRODUCT, node_pool, pool_job
from tests.support.stage import DIRTY_HOURS, dirty_now, hour_start

MACHINES = {
    "general": {"cpu": "8", "memory": "32Gi"},
    "a100": {"cpu": "64", "memory": "512Gi", GPU: "8"},
    "l4": {"cpu": "16", "memory": "64Gi", GPU: "2"},
}
_LIMITS = {"general": {"cpu": "32"}, "a100": {GPU: "16"}, "l4": {GPU: "8"}}
_PRODUCTS = {"a100": "NVIDIA-A100-SXM4-80GB", "l4": "NVIDIA-L4"}
# What the example's caps leave, at 60 to 400 W for each of 16 A100s and 10.8 to 72 W for each of 8 L4s.
_GPUS_UNDER_CAP = {"a100": 8, "l4": 4}


def shape_a_day(stage):
    """The L4 pool starts with no node, and the CPU pool's batch work fills its memory first."""
    kube, team, web = stage.kube, stage.namespace(), stage.namespace(flexible=False)
    kube.patch("Namespace", team, {"metadata": {"labels": {"cics.dev/flexible": "true"}}})
    _add_pools(stage)
    for name, resources in (("general", {"memory": "4Gi"}), ("a100", {})):
        _serve(kube, web, f"always-{name}", name, resources)
    _apply_example(stage)
    assert not kube.list("Node", labels=f"{POOL}=l4")
    status = stage.status("l4")
    assert (status["load"]["capacity"], status["load"]["capacitySource"]) == (8, "Karpenter")
    assert (status["power"]["source"], status["power"]["gpuModels"]) == ("GpuModel", "L4")

    stage.gating(team, extended={GPU: "1"})
    for number in range(6):
        kube.create(pool_job(f"train-{number}", team, "a100", extended={GPU: "4"}))
        kube.create(pool_job(f"infer-{number}", team, "l4", extended={GPU: "2"}))
    kube.create(pool_job("etl", team, "general", memory="9Gi", pods=30))
    eventually(lambda: sum(bool(condition(each, "cics.dev/Held")) for each in kube.list("Pod", team)) == 42)

    peaks, began = Counter(), hour_start(stage.clock())

    def note_peaks():
        for name, gpus in _released_gpus(kube, team).items():
            peaks[name] = max(peaks[name], gpus)

    with repeating(note_peaks, every_s=0.1):
        for hour in (0, 3, DIRTY_HOURS, DIRTY_HOURS + 1, DIRTY_HOURS + 2, DIRTY_HOURS + 3, 16, 23):
            _pass_an_hour(stage, team, web, began + timedelta(hours=hour, minutes=1), hour)
    assert all(each["status"].get("completionTime") for each in kube.list("Job", team))
    assert {name: peaks[name] for name in _GPUS_UNDER_CAP} == _GPUS_UNDER_CAP
    assert condition(kube.get("Campus", "cluster"), "ContractMet")["status"] == "True"
    assert not any(stage.condition("Overlapping", name) for name in MACHINES)


def _add_pools(stage):
    for name, limits in _LIMITS.items():
        own_type = {"key": "node.kubernetes.io/instance-type", "operator": "In", "values": [name]}
        labels = {PRODUCT: _PRODUCTS[name]} if name in _PRODUCTS else {}
        stage.add(
            node_pool(name, limits, labels=labels, requirements=[own_type], disruption={"consolidateAfter": "1h"})
        )


def _apply_example(stage):
    here = {"carbon": {"typicalDay": dirty_now(stage.clock())}, "timeZone": "UTC", "passSmallest": 0}
    for each in documents((ROOT / "examples/pools.yaml").read_text()):
        stage.add(each | {"spec": each["spec"] | (here if each["kind"] == "ClusterShaping" else {})})
    for name in MACHINES:
        stage.reaches("Shaping", name)


def _serve(kube, namespace, name, pool, resources):
    """Waits for a new pod of a service to run."""
    service = pod(name, namespace)
    service["spec"] |= {"restartPolicy": "Always", "nodeSelector": {POOL: pool}}
    service["spec"]["containers"][0]["resources"]["requests"] |= resources
    assert not is_gated(kube.create(service))
    eventually(lambda: kube.get("Pod", name, namespace)["status"]["phase"] == "Running")


def _live(kube, team):
    return kube.list("Pod", team, fields="status.phase!=Succeeded")


def _released_gpus(kube, team):
    """By pool, whether they have a node or not."""
    gpus = Counter()
    for each in _live(kube, team):
        limits = each["spec"]["containers"][0]["resources"].get("limits", {})
        gpus[each["spec"]["nodeSelector"][POOL]] += 0 if is_gated(each) else parse_quantity(limits.get(GPU, 0))
    return gpus


def _pass_an_hour(stage, team, web, moment, hour):
    """Ends the last hour's work. Each pool that has more must then run it in a clean hour, and not in a dirty one."""
    kube, ending = stage.kube, [each for each in _live(stage.kube, team) if each["status"]["phase"] == "Running"]
    for name in MACHINES:
        stage.jump_to(moment, name)
    for each in ending:
        stage.plane.kubelet.finish(each)

    def is_settled():
        pods = _live(kube, team)
        running = Counter(each["spec"]["nodeSelector"][POOL] for each in pods if each["status"]["phase"] == "Running")
        left = Counter(each["spec"]["nodeSelector"][POOL] for each in pods)
        # Eleven pods of 9Gi beside the service leave the CPU pool its tenth.
        most = {"general": 11, "a100": 2, "l4": 2} if hour >= DIRTY_HOURS else {}
        assert all(running[name] >= min(count, left[name]) for name, count in most.items()), running
        assert most or all(map(is_gated, pods))
        return True

    eventually(is_settled)
    _serve(kube, web, f"web-{hour}", "general", {"memory": "3Gi"})
    kube.delete("Pod", f"web-{hour}", web, grace_seconds=0)
