"""What an untidy cluster does to a simulated month. Like a fault, each takes the Month and lets an hour begin."""

from tests.support.kube import eventually, pod, unique
from tests.support.month_jobs import STUCK, WORK_HOURS
from tests.support.policies import last_writer_policy
from tests.support.workloads import deployment

# Real seconds.
_SOON_S = 45
# A Job's back-off after two lost pods, half a minute in which a neighbour may take their room, and its next try.
_REPLACED_S = 20 + 30 + 60


def service_in_scope(month):
    """A Deployment that a quota would catch. It starts at once, and is scaled up some hours later."""
    month.tick()
    team, kube = month.any_team(), month.kube
    name = kube.create(deployment(unique("web"), team, 2, priority_class=month.low))["metadata"]["name"]
    unshaped = [] if month.enforcer.spares_services else month.unshaped
    unshaped.append(team)

    def is_ready(replicas):
        eventually(lambda: kube.get("Deployment", name, team)["status"]["readyReplicas"] == replicas, _SOON_S)

    def scale_up():
        kube.patch("Deployment", name, {"spec": {"replicas": 4}}, team)
        month.promise("Services start", lambda: is_ready(4))

    def pods_are_gone():
        pods = kube.list("Pod", team, labels=f"app={name}")
        # One on a lost node would otherwise stay terminating.
        for each in pods:
            kube.delete("Pod", each["metadata"]["name"], team, grace_seconds=0)
        return not pods

    def remove():
        kube.delete("Deployment", name, team)
        eventually(pods_are_gone)
        unshaped.remove(team)

    month.later(3, scale_up)
    month.later(5, remove)
    month.promise("Services start", lambda: is_ready(2))


def _stuck(kind, pods, cpu, **pod_spec):
    def stuck(month):
        month.tick()
        team = month.any_team()
        batch = month.jobs.build(team, cpu, pods=pods, labels={STUCK: kind})
        batch["spec"]["template"]["spec"] |= pod_spec
        name, uid = batch["metadata"]["name"], month.jobs.submit(batch)["metadata"]["uid"]
        eventually(lambda: month.kube.list("Event", team, fields=f"involvedObject.uid={uid}"))
        month.stuck.append(team)

        def remove():
            month.kube.delete("Job", name, team)
            eventually(lambda: not month.kube.list("Pod", team, labels=f"job-name={name}"))
            month.stuck.remove(team)

        # Long enough to pass the longest delay twice.
        month.later(30, remove)

    stuck.__name__ = f"stuck_tenant_{kind}"
    return stuck


def deploy_hook(month):
    month.tick()
    hook = month.jobs.build(month.any_team(), "100m")
    hook["metadata"]["annotations"] = month.random.choice(
        ({"helm.sh/hook": "pre-upgrade"}, {"argocd.argoproj.io/hook": "PreSync"})
    )
    month.jobs.submit(hook)
    month.promise(
        "Hooks start at once", lambda: eventually(lambda: month.kube.pods_of(hook)[0]["spec"]["nodeName"], _SOON_S)
    )


def _running(month, node=None):
    """The running pods of Jobs that have lost none yet, whose back-off is therefore short."""
    month.jobs.admit()
    pods = [
        each for each in month.jobs.pods() if each["spec"].get("nodeName") and "job-name" in each["metadata"]["labels"]
    ]
    pods = [each for each in pods if node in (None, each["spec"]["nodeName"])]
    jobs = [(each, _job_of(month, each)) for each in pods if "deletionTimestamp" not in each["metadata"]]
    # One that may be paused could rightly be, in place of getting its pod back.
    return [
        each for each, own in jobs if not own["status"].get("failed") and WORK_HOURS not in own["metadata"]["labels"]
    ]


def _job_of(month, running):
    return month.kube.get("Job", running["metadata"]["labels"]["job-name"], running["metadata"]["namespace"])


def _evict(month, pods):
    """Evicts the pods, and expects each Job to have as many again as soon as its controller tries."""

    def live(running):
        own = [each for each in month.kube.pods_of(_job_of(month, running)) if each["status"]["phase"] == "Running"]
        return {each["metadata"]["uid"] for each in own if "deletionTimestamp" not in each["metadata"]}

    had, gone = [len(live(each)) for each in pods], {each["metadata"]["uid"] for each in pods}
    for metadata in (each["metadata"] for each in pods):
        eviction = {"apiVersion": "policy/v1", "kind": "Eviction", "metadata": {"name": metadata["name"]}}
        month.kube.request(
            "POST", f"/api/v1/namespaces/{metadata['namespace']}/pods/{metadata['name']}/eviction", eviction
        )

    def replaced():
        for each, count in zip(pods, had, strict=True):
            assert len(live(each) - gone) >= count, _job_of(month, each)["status"]
        return True

    if pods:
        month.promise("Evicted pods are replaced at once", lambda: eventually(replaced, _REPLACED_S, 0.5))


def _start_if_idle(month):
    """So that there is a pod to lose. A hook starts in any hour, and is an ordinary Job once it has."""
    if not _running(month):
        hook = month.jobs.build(month.any_team(), 2, hours=2)
        hook["metadata"]["annotations"] = {"helm.sh/hook": "post-install"}
        metadata = month.jobs.submit(hook)["metadata"]
        eventually(lambda: month.kube.pods_of(hook)[0]["status"]["phase"] == "Running", _SOON_S)
        month.kube.patch("Job", metadata["name"], {"metadata": {"annotations": None}}, metadata["namespace"])
    month.settle()


def eviction(month):
    month.tick()
    _start_if_idle(month)
    _evict(month, [month.random.choice(_running(month))])


def cordoned_node(month):
    """A node that is nearly full of a service, with four times the usual load, stays cordoned for more than a day."""
    month.tick()
    node, name, kube = unique("cordoned"), unique("web"), month.kube
    kube.add_node(node, "100", labels={"month": node})
    service = pod(name, month.services, cpu=96)
    service["spec"]["nodeName"] = node
    kube.create(service)
    kube.patch("Node", node, {"spec": {"unschedulable": True}})

    def remove():
        eventually(lambda: kube.list("Pod", fields=f"spec.nodeName={node},status.phase=Running")[0])
        kube.delete("Pod", name, month.services, grace_seconds=0)
        kube.delete("Node", node)

    month.later(26, remove)


def lost_node(month):
    """Its kubelet stops, so its evicted pods stay terminating until it returns three hours later."""
    month.tick()
    _start_if_idle(month)
    kube, lost = month.kube, month.rig.plane.kubelet.lost_nodes
    node = month.random.choice(_running(month))["spec"]["nodeName"]
    if lost:
        return

    def set_ready(status, taints):
        kube.patch("Node", node, {"spec": {"taints": taints}})
        kube.patch(
            "Node", node, {"status": {"conditions": [{"type": "Ready", "status": status}]}}, subresource="status"
        )

    def recover():
        set_ready("True", None)
        lost.discard(node)

    set_ready("Unknown", [{"key": "node.kubernetes.io/unreachable", "effect": "NoSchedule"}])
    lost.add(node)
    month.later(3, recover)
    _evict(month, _running(month, node))


def mutating_policy(month):
    """Somebody's policy marks every pod, Job, Workload, queue and namespace that is written, for most of a day."""
    month.tick()
    if not month.kube.serves("MutatingAdmissionPolicy"):
        return
    name = unique("audit")
    for each in last_writer_policy(name):
        month.kube.apply(each)
    month.later(20, lambda: [month.kube.delete(each["kind"], name) for each in last_writer_policy(name)])


NEIGHBOURS = {
    mutating_policy: 2,
    service_in_scope: 2,
    _stuck("unschedulable", 25, 4, nodeSelector={"matches": "no-node"}): 1.5,
    _stuck("refused", 100, 1, serviceAccountName="absent"): 1.5,
    deploy_hook: 2,
    eviction: 2,
    cordoned_node: 1.5,
    lost_node: 1.5,
}
"""With their weights, on the scale of the faults."""
