"""Admission policies, copies of our quotas and a broken Kueue. They affect a whole cluster, so these get their own."""

import contextlib

import pytest

from tests.support.control_plane import ControlPlane
from tests.support.kube import KubeError, eventually, job, pod, unique
from tests.support.rig import PAUSE, Rig
from tests.support.stage import Stage

pytestmark = pytest.mark.cluster
LOCAL_QUEUES = "localqueues.kueue.x-k8s.io"
ADMISSION = "admissionregistration.k8s.io/v1"


@pytest.fixture(scope="module")
def rig(tmp_path_factory):
    with ControlPlane() as plane, Rig(plane, tmp_path_factory.mktemp("cics")) as running:
        plane.kube.add_node("large", "1000")
        running.operator.wait_until_leading()
        yield running


@pytest.fixture
def stage(rig):
    rig.next_hour()
    with Stage(rig.kube, rig.operator) as stage:
        yield stage


def forbid(stage, operations, namespace, quota):
    """Denies these operations on the namespace's quotas, and returns once deleting `quota` is refused."""
    if stage.kube.minor_version() < 30:
        pytest.skip("this Kubernetes has no ValidatingAdmissionPolicy")
    metadata = {"name": unique("keep")}
    rule = {"apiGroups": [""], "apiVersions": ["v1"], "operations": operations, "resources": ["resourcequotas"]}
    policy = {
        "matchConstraints": {"resourceRules": [rule]},
        "validations": [{"expression": f"request.namespace != '{namespace}'"}],
    }
    binding = {"policyName": metadata["name"], "validationActions": ["Deny"]}
    for kind, spec in (("ValidatingAdmissionPolicy", policy), ("ValidatingAdmissionPolicyBinding", binding)):
        stage.add({"apiVersion": ADMISSION, "kind": kind, "metadata": metadata, "spec": spec})

    def refused():
        with contextlib.suppress(KubeError):
            return not stage.kube.request(
                "DELETE", f"/api/v1/namespaces/{namespace}/resourcequotas/{quota}", dryRun="All"
            )
        return True

    eventually(refused)


def test_a_quota_that_may_not_be_deleted_is_emptied_and_filled_again(rig, stage):
    team = stage.namespace()
    stage.shape()
    forbid(stage, ["DELETE"], team, f"cics-{stage.name}")
    assert "WriteRefused" in rig.cics("check", stage.name, check=False)
    held = stage.kube.create(job("report", team))
    stage.annotate(PAUSE, "2999-01-01T00:00:00Z")
    stage.reaches("Paused")
    stage.admitted(held)
    stage.kube.create(pod("no-request", team, cpu=None))
    assert (stage.limit(team), stage.condition("Ready")["status"]) == (None, "True")

    stage.kube.delete("Pod", "no-request", team, grace_seconds=0)
    stage.annotate(PAUSE, None)
    stage.enforced(team)
    rig.operator.stop()
    try:
        assert f"ResourceQuota {team}/cics-{stage.name} by emptying it" in rig.cics("release")
        eventually(lambda: stage.limit(team) is None)
    finally:
        rig.restart()


def test_a_limit_that_cannot_be_lifted_at_all_is_shown_as_it_stands(rig, stage):
    team = stage.namespace()
    stage.shape()
    stage.kube.create(job("report", team))
    forbid(stage, ["UPDATE", "DELETE"], team, f"cics-{stage.name}")
    stage.annotate(PAUSE, "2999-01-01T00:00:00Z")
    eventually(lambda: stage.condition("Ready")["reason"] == "WriteFailed")
    assert stage.status()["tenants"][0]["limit"] == 0
    assert rig.cics("status", stage.name).count("WriteFailed") == 1


def test_a_copy_of_our_quota_that_we_may_not_touch_is_named(rig, stage):
    team, child = stage.namespace(), stage.namespace(flexible=False)
    stage.shape()
    ours = stage.quota(team)
    assert ours["metadata"]["annotations"]["propagate.hnc.x-k8s.io/none"] == "true"
    copy = {key: ours["metadata"][key] for key in ("name", "labels", "annotations")} | {"namespace": child}
    copy["labels"]["hnc.x-k8s.io/inherited-from"] = team
    stage.kube.create({"apiVersion": "v1", "kind": "ResourceQuota", "metadata": {"name": "own", "namespace": child}})
    forbid(stage, ["UPDATE", "DELETE"], child, "own")
    stage.kube.create({"apiVersion": "v1", "kind": "ResourceQuota", "metadata": copy, "spec": ours["spec"]})
    eventually(lambda: stage.condition("Ready")["reason"] == "WriteFailed")
    assert child in stage.condition("Ready")["message"] and team not in stage.condition("Ready")["message"]


def serve_local_queues(stage, *versions, conversion=None):
    """The first version is the stored one."""
    schema = {"openAPIV3Schema": {"type": "object", "x-kubernetes-preserve-unknown-fields": True}}
    spec = {
        "group": "kueue.x-k8s.io",
        "scope": "Namespaced",
        "names": {"plural": "localqueues", "kind": "LocalQueue"},
        "versions": [{"name": v, "served": True, "storage": v == versions[0], "schema": schema} for v in versions],
    }
    definition = {"apiVersion": "apiextensions.k8s.io/v1", "kind": "CustomResourceDefinition"}
    definition |= {
        "metadata": {"name": LOCAL_QUEUES},
        "spec": spec | ({"conversion": conversion} if conversion else {}),
    }
    stage.kube.apply(definition) if conversion else stage.kube.add_crds([definition])


def test_an_older_kueue_is_noticed_even_when_its_newer_version_is_broken(rig, stage):
    queued, plain = stage.namespace(), stage.namespace()
    serve_local_queues(stage, "v1beta1")
    local = {"apiVersion": "kueue.x-k8s.io/v1beta1", "kind": "LocalQueue", "spec": {"clusterQueue": "batch"}}
    stage.kube.create(local | {"metadata": {"name": "main", "namespace": queued}})
    stage.shape()
    assert "QueuedByKueue" in rig.cics("check", stage.name, check=False)
    eventually(lambda: stage.quota(queued) is None)

    webhook = {"clientConfig": {"url": "https://127.0.0.1:1/convert"}, "conversionReviewVersions": ["v1"]}
    serve_local_queues(stage, "v1beta1", "v1beta2", conversion={"strategy": "Webhook", "webhook": webhook})
    try:
        rig.restart()
        stage.jump_to(stage.clock().replace(minute=30))
        assert stage.reaches("Shaping") and (stage.limit(plain), stage.quota(queued)) == (0, None)
    finally:
        serve_local_queues(stage, "v1beta1")
