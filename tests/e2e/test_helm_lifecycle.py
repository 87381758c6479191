"""Real `helm install`, `upgrade` and `uninstall`, with every container running under the chart's ServiceAccounts.

On real nodes the containers are the image's. Elsewhere they are local processes with the same arguments and rights.
"""

import base64
import contextlib
import json
import os
import shutil
from datetime import UTC, datetime, timedelta

import pytest
import yaml

from cics_operator.enforcers.limits import EXPIRES
from tests.support.chart import (
    AUDIT_POLICY,
    TIMEOUT,
    WAIT,
    ChartKubelet,
    helm,
    operator_pods,
    refusals,
    rendered,
    values_for_tests,
)
from tests.support.control_plane import ControlPlane, documents
from tests.support.kube import Kube, annotated, condition, eventually, is_gated, job, pod, unique
from tests.support.kueue import (
    QUEUE_LABEL,
    cluster_queue,
    install_kueue_crds,
    local_queue,
    resource_flavor,
    running_kueue,
)
from tests.support.policies import needs_mutating_policies
from tests.support.smoke import hold_a_job, limit_in_force, our_quotas, shape
from tools.manifests import CHART, NAMESPACE

pytestmark = [pytest.mark.cluster, pytest.mark.long, pytest.mark.portable]

CRD = "clustershapings.cics.dev"
# A refusal is how `cics release` learns that MultiKueue was never switched on.
SWITCHED_OFF = {
    (account, "list", "/apis/kueue.x-k8s.io/v1beta2/multikueueconfigs")
    for account in ("cics-release", "cics-uninstall")
}


@contextlib.contextmanager
def audited_control_plane(audit_log):
    policy = audit_log.with_name("policy.json")
    policy.write_text(json.dumps(AUDIT_POLICY))
    flags = [f"--audit-policy-file={policy}", f"--audit-log-path={audit_log}"]
    with ControlPlane(crds=False, kubelet=False, api_server_flags=flags) as plane, ChartKubelet(plane):
        plane.kube.add_node("node")
        install_kueue_crds(plane.kube)
        yield plane


@pytest.fixture(scope="module")
def audit_log(tmp_path_factory):
    return tmp_path_factory.mktemp("audit") / "audit.log"


@pytest.fixture(scope="module")
def target(request, audit_log):
    """A cluster of its own, since uninstalling lifts every limit in it."""
    with contextlib.ExitStack() as stack:
        if os.environ.get("CICS_TEST_CONTEXT"):
            cluster = request.getfixturevalue("cluster")
        else:
            cluster = stack.enter_context(audited_control_plane(audit_log))
        cluster.kube.add_namespace(NAMESPACE, {"pod-security.kubernetes.io/enforce": "restricted"})
        yield cluster


def run_the_cron_job(kube):
    name, spec = unique("release"), kube.get("CronJob", "cics-release", NAMESPACE)["spec"]["jobTemplate"]["spec"]
    kube.create(
        {"apiVersion": "batch/v1", "kind": "Job", "metadata": {"name": name, "namespace": NAMESPACE}, "spec": spec}
    )
    eventually(lambda: condition(kube.get("Job", name, NAMESPACE), "Complete"), seconds=120)


def chart_with_an_older_crd(folder):
    chart = shutil.copytree(CHART, folder / "cics")
    for path in chart.glob("files/crds/*.yaml"):
        definition = yaml.safe_load(path.read_text())
        definition["spec"]["versions"][0].pop("additionalPrinterColumns")
        path.write_text(yaml.safe_dump(definition))
    return chart


def test_install_shapes_upgrade_carries_on_and_uninstall_leaves_no_limit(target, audit_log, tmp_path):
    kube, name = target.kube, unique("team")

    helm("install", "cics", chart_with_an_older_crd(tmp_path), *WAIT, cluster=target, values=values_for_tests())
    assert [condition(each, "Ready")["status"] for each in operator_pods(kube)] == ["True", "True"]
    quota = shape(kube, name, NAMESPACE)
    held = hold_a_job(kube, name)
    eventually(lambda: kube.get("ClusterShaping", name)["status"]["phase"] == "Shaping")
    first_leader = kube.get("Lease", "cics", NAMESPACE)["spec"]["holderIdentity"]

    helm(
        "upgrade",
        "cics",
        CHART,
        *WAIT,
        cluster=target,
        values=values_for_tests(operator={"logFormat": "json", "replicas": 1}),
    )
    assert kube.get("CustomResourceDefinition", CRD)["spec"]["versions"][0]["additionalPrinterColumns"]
    eventually(lambda: len(operator_pods(kube)) == 1)
    eventually(lambda: kube.get("Lease", "cics", NAMESPACE)["spec"]["holderIdentity"] not in (first_leader, ""))
    run_the_cron_job(kube)
    assert kube.get("ResourceQuota", f"cics-{name}", name)["metadata"]["uid"] == quota["metadata"]["uid"]
    kube.delete("ResourceQuota", f"cics-{name}", name)
    eventually(lambda: limit_in_force(kube, name))

    uninstall(target, audit_log)
    assert our_quotas(kube) == []
    kube.wake(held)
    eventually(lambda: condition(kube.get("Job", "held", name), "Complete"), seconds=120)
    assert our_quotas(kube) == []
    left = kube.get("ClusterShaping", name)
    assert (left["status"]["phase"], condition(left, "Ready")["status"]) == ("Unshaped", "False")
    assert left["status"]["savings"] and "load" not in left["status"]
    kube.delete("ClusterShaping", name)


def test_gates_and_checks_work_with_the_charts_rights_and_uninstall_lifts_them(target, audit_log):
    kube, name, queued = target.kube, unique("team"), unique("queued")
    needs_mutating_policies(kube)
    switched_on = values_for_tests(schedulingGates={"enabled": True}, operator={"replicas": 1})
    helm("install", "cics", CHART, *WAIT, cluster=target, values=switched_on)
    installed = documents(
        helm("get", "manifest", "cics", cluster=target) + helm("get", "hooks", "cics", cluster=target)
    )
    assert installed == rendered(switched_on, kube=kube)
    shape(kube, name, NAMESPACE, enforcement="SchedulingGate")
    probe = annotated(pod("probe", name), may_wait="true")
    eventually(lambda: is_gated(kube.create(probe, dryRun="All")), seconds=120)
    patient = kube.create(job("patient", name, cpu="100m", seconds=1))
    eventually(lambda: condition(kube.pods_of(patient)[0], "cics.dev/Held")["status"] == "True")
    kube.create(annotated(job("urgent", name, cpu="100m", seconds=1), max_delay="now"))
    eventually(lambda: condition(kube.get("Job", "urgent", name), "Complete"), seconds=120)
    with contextlib.ExitStack() as stack:
        if with_kueue := isinstance(target, ControlPlane):
            stack.enter_context(running_kueue(target))
            for each in (resource_flavor(), cluster_queue(queued, 10)):
                kube.apply(each)
            shape(kube, queued, NAMESPACE, kueue={"clusterQueues": [queued]})
            kube.create(local_queue("queue", queued, queued))
            eventually(lambda: kube.get("ClusterQueue", queued)["spec"]["admissionChecksStrategy"])
            for each, delay in (("patient", "9h"), ("urgent", "0")):
                batch = job(each, queued, seconds=1, labels={QUEUE_LABEL: "queue"}, suspend=True)
                kube.create(annotated(batch, max_delay=delay))
            eventually(lambda: condition(kube.get("Job", "urgent", queued), "Complete"))
            eventually(lambda: [each["spec"]["active"] for each in kube.list("Workload", queued)] == [False, True])
        run_the_cron_job(kube)
        assert is_gated(kube.pods_of(patient)[0])

        uninstall(target, audit_log)
        for each in (name, queued)[: 1 + with_kueue]:
            eventually(lambda each=each: condition(kube.get("Job", "patient", each), "Complete"), seconds=120)
            kube.delete("ClusterShaping", each)
        assert not is_gated(kube.create(probe, dryRun="All"))
        assert not kube.list("Namespace", labels="cics.dev/gated")


def test_on_a_remote_cluster_the_hub_can_limit_and_expired_limits_are_lifted(target, audit_log, tmp_path):
    kube, name = target.kube, target.kube.add_namespace(unique("team"))
    remote = values_for_tests(operator={"enabled": False}, hubAccess={"enabled": True})
    helm("install", "cics", CHART, *WAIT, cluster=target, values=remote)
    assert kube.list("Deployment", NAMESPACE) == []

    config = yaml.safe_load(target.kubeconfig.read_text())
    token = eventually(lambda: kube.get("Secret", "cics-hub", NAMESPACE)["data"]["token"])
    config["users"][0]["user"] = {"token": base64.b64decode(token).decode()}
    (tmp_path / "kubeconfig").write_text(json.dumps(config))
    hub = Kube(tmp_path / "kubeconfig")
    for shaping, minutes in (("stale", -1), ("fresh", 10)):
        hub.apply(quota_of(shaping, name, datetime.now(UTC) + timedelta(minutes=minutes)))
    kube.apply({"apiVersion": "v1", "kind": "ResourceQuota", "metadata": {"name": "the-teams-own", "namespace": name}})

    run_the_cron_job(kube)
    assert [each["metadata"]["name"] for each in kube.list("ResourceQuota", name)] == ["cics-fresh", "the-teams-own"]

    uninstall(target, audit_log)
    assert [each["metadata"]["name"] for each in kube.list("ResourceQuota", name)] == ["the-teams-own"]


def quota_of(shaping, namespace, expires):
    metadata = {
        "name": f"cics-{shaping}",
        "namespace": namespace,
        "labels": {"cics.dev/shaping": shaping},
        "annotations": {EXPIRES: f"{expires:%FT%TZ}"},
    }
    return {"apiVersion": "v1", "kind": "ResourceQuota", "metadata": metadata, "spec": {"hard": {"requests.cpu": "0"}}}


def uninstall(cluster, audit_log):
    """Also checks that no permission was missing, which a program may hide by carrying on, and that none is left."""
    audited, kube = isinstance(cluster, ControlPlane), cluster.kube
    if audited:
        assert refusals(audit_log) <= SWITCHED_OFF
    helm("uninstall", "cics", TIMEOUT, cluster=cluster)
    if audited:
        # The operator loses its rights while it is still shutting down.
        assert {refusal for refusal in refusals(audit_log) if refusal[0] != "cics-operator"} <= SWITCHED_OFF
        os.truncate(audit_log, 0)
    for kind in ("ClusterRole", "ClusterRoleBinding", "Role", "RoleBinding", "ServiceAccount"):
        assert kube.list(kind, labels="app.kubernetes.io/name=cics") == []
