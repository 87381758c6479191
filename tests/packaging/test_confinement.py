"""What the chart's admission policy lets its ServiceAccounts write, and the operator as the chart runs it."""

import os
import socket
import subprocess
import sys

import pytest
import urllib3
import yaml

from tests.support.binaries import ROOT, unavailable
from tests.support.chart import HelmError, rendered
from tests.support.kube import Kube, KubeError, eventually, job, pod, unique
from tests.support.kueue import API, cluster_queue, install_kueue_crds
from tests.support.processes import Process, free_port
from tests.support.smoke import shape
from tests.support.workloads import team_quota
from tools.manifests import NAMESPACE

NOTE = {"limits.cics.dev/batch": "{}"}
IMAGE = "/spec/containers/0/image"
QUOTA = "/spec/resourceGroups/0/flavors/0/resources/0/nominalQuota"


@pytest.fixture(scope="module")
def chart(control_plane):
    """The chart's objects, with its accounts, rights and policies applied."""
    if control_plane.kube.minor_version() < 30:
        pytest.skip("this Kubernetes has no ValidatingAdmissionPolicy")
    control_plane.kube.add_namespace(NAMESPACE)
    install_kueue_crds(control_plane.kube)
    values = {
        "schedulingGates": {"enabled": True},
        "pausing": {"enabled": True},
        "hubAccess": {"enabled": True},
        "operator": {"allowedHosts": ["*.svc"]},
    }
    objects = rendered(values, unique("cics"), kube=control_plane.kube)
    for each in objects:
        wanted = each["apiVersion"].startswith("rbac.") or each["kind"].startswith(("ServiceAccount", "Validating"))
        if wanted:
            control_plane.kube.apply(each)
    return objects


def kubeconfig_of(control_plane, chart, component):
    names = [each["metadata"]["name"] for each in chart if each["kind"] == "ServiceAccount"]
    return control_plane.kubeconfig_for(next(name for name in names if name.endswith(component)), NAMESPACE)


def refusal(write):
    try:
        write()
    except KubeError as error:
        return error.message
    return ""


@pytest.mark.parametrize("component", ["operator", "hub", "release", "uninstall"])
def test_an_account_may_touch_only_our_quotas_and_our_fields_of_a_queue(control_plane, chart, component):
    admin, account = control_plane.kube, Kube(kubeconfig_of(control_plane, chart, component))
    team, queue = admin.add_namespace(unique("team")), unique("queue")
    ours = team_quota(team, "1", "cics-batch")
    ours["metadata"]["labels"] = {"cics.dev/shaping": "batch"}
    for each in (ours, team_quota(team, "1"), team_quota(team, "1", "cics-unmarked"), cluster_queue(queue, 10)):
        admin.create(each)

    def delete(name):
        return refusal(
            lambda: account.request("DELETE", f"/api/v1/namespaces/{team}/resourcequotas/{name}", dryRun="All")
        )

    def patch_quota(name, patch):
        return refusal(lambda: account.patch("ResourceQuota", name, patch, team))

    def patch_queue(patch):
        return refusal(lambda: account.patch("ClusterQueue", queue, patch))

    def checks(*names):
        return {"spec": {"admissionChecksStrategy": {"admissionChecks": [{"name": name} for name in names]}}}

    eventually(lambda: "only the ResourceQuotas that it wrote" in delete("team"))
    assert "that it wrote" in delete("cics-unmarked")
    assert "that it wrote" in patch_quota("cics-unmarked", {"metadata": {"labels": ours["metadata"]["labels"]}})
    assert "may limit only" in patch_quota("cics-batch", {"spec": {"hard": {"pods": "0"}}})
    assert patch_quota("cics-batch", {"spec": {"hard": {"requests.example.com/gpu": "0"}}}) == ""
    assert (patch_quota("cics-batch", {"spec": {"hard": None}}), delete("cics-batch")) == ("", "")

    lowered = [{"op": "add", "path": QUOTA, "value": "0"}]
    assert "may change only a pod's gates" in eventually(lambda: patch_queue(lowered))
    assert "may change only a pod's gates" in patch_queue({"spec": {"stopPolicy": "Hold"}})
    assert "its own labels" in patch_queue({"metadata": {"labels": {"team": "other"}}})
    assert "its own labels" in patch_queue({"metadata": {"annotations": NOTE}})
    assert "only its own gate" in patch_queue(checks("provisioning"))
    assert (patch_queue(checks("cics-batch")), patch_queue({"spec": {"admissionChecksStrategy": None}})) == ("", "")
    admin.patch("ClusterQueue", queue, {"metadata": {"annotations": NOTE}})
    assert patch_queue([*lowered, {"op": "remove", "path": "/metadata/annotations"}]) == ""
    admin.delete("ClusterQueue", queue)
    admin.delete("ResourceQuota", "cics-batch", team)


@pytest.mark.parametrize("component", ["operator", "release"])
def test_an_account_may_only_take_our_gate_off_a_pod_and_wake_the_workloads_that_we_hold(
    control_plane, chart, component
):
    admin, account = control_plane.kube, Kube(kubeconfig_of(control_plane, chart, component))
    team, gated = admin.add_namespace(unique("team")), [{"name": "cics.dev/carbon"}, {"name": "other"}]
    resource = pod("a", team)
    admin.create(resource | {"spec": resource["spec"] | {"schedulingGates": gated}})
    spec = {"active": False, "podSets": [{"name": "main", "template": {"spec": resource["spec"]}}]}
    admin.create({"apiVersion": API, "kind": "Workload", "metadata": resource["metadata"], "spec": spec})

    def patch(kind, body, **options):
        return refusal(
            lambda: account.patch(kind, *((team, body) if kind == "Namespace" else ("a", body, team)), **options)
        )

    assert "may change only" in eventually(lambda: patch("Pod", [{"op": "add", "path": IMAGE, "value": unique("x")}]))
    assert "only its own gate" in patch("Pod", {"spec": {"schedulingGates": gated[:1]}})
    assert "only its own gate" in patch("Pod", {"status": {"phase": "Failed"}}, subresource="status")
    assert "its own labels" in patch(
        "Namespace", {"metadata": {"labels": {"pod-security.kubernetes.io/enforce": "privileged"}}}
    )
    assert "wakes only one that it holds" in patch("Workload", {"spec": {"active": True}})
    assert patch("Pod", {"spec": {"schedulingGates": gated[1:]}}) == ""
    admin.patch("Workload", "a", {"metadata": {"annotations": {"cics.dev/held-by": "batch"}}}, team)
    assert patch("Workload", {"metadata": {"annotations": None}, "spec": {"active": True}}) == ""
    for kind in ("Pod", "Workload"):
        admin.delete(kind, "a", team)


@pytest.mark.parametrize("component", ["operator", "release"])
def test_an_account_must_mark_a_job_that_it_suspends_and_resumes_no_other(control_plane, chart, component):
    admin, account = control_plane.kube, Kube(kubeconfig_of(control_plane, chart, component))
    team = admin.add_namespace(unique("team"))
    for name, suspend in (("stopped", True), ("running", False)):
        admin.create(job(name, team, suspend=suspend))

    def patch(name, spec, paused_by=None):
        marks = {"annotations": {"pause.cics.dev/by": paused_by}}
        return refusal(lambda: account.patch("Job", name, {"metadata": marks, "spec": spec}, team))

    assert "may change only" in eventually(lambda: patch("running", {"backoffLimit": int(unique("")[-4:], 16)}))
    assert "must mark a Job" in patch("running", {"suspend": True})
    assert "resumes only one that it has marked" in patch("stopped", {"suspend": False})
    assert (patch("running", {"suspend": True}, "batch"), patch("running", {"suspend": False})) == ("", "")
    for name in ("stopped", "running"):
        admin.delete("Job", name, team)


@pytest.mark.parametrize("component", ["operator", "release"])
def test_what_other_admission_may_add_to_a_release_the_account_still_may_not(control_plane, chart, component):
    admin, account = control_plane.kube, Kube(kubeconfig_of(control_plane, chart, component))
    team = admin.add_namespace(unique("team"))
    resource = pod("a", team, labels={"app": "report"})
    stored = admin.create(resource | {"spec": resource["spec"] | {"schedulingGates": [{"name": "cics.dev/carbon"}]}})
    release = [
        {"op": "remove", "path": "/spec/schedulingGates"},
        {"op": "add", "path": "/metadata/annotations", "value": {"gate.cics.dev/released": "Due"}},
    ]

    def patch(*more, manager="cics"):
        path, options = f"/api/v1/namespaces/{team}/pods/a", {"dryRun": "All", "fieldManager": manager}
        kind = "application/json-patch+json"
        return refusal(lambda: account.request("PATCH", path, [*release, *more], content_type=kind, **options))

    def setting(path, value):
        return {"op": "add", "path": path, "value": value}

    image, theirs = setting(IMAGE, "other"), stored["metadata"]["managedFields"][0]
    assert "may change only" in eventually(lambda: patch(image))
    assert patch() == ""
    for change in (
        setting("/metadata/labels/team", "other"),
        setting("/metadata/annotations/note", "x"),
        setting("/metadata/finalizers", ["example.com/keep"]),
        setting("/spec/nodeSelector", {"pool": "secret"}),
        {"op": "remove", "path": "/metadata/labels/app"},
    ):
        assert "cics may" in patch(change), change
    # Nor by hiding who wrote it.
    later = [
        theirs
        | {"manager": f"m{n}", "time": "2999-01-01T00:00:00Z", "fieldsV1": {"f:metadata": {"f:labels": {f"f:{n}": {}}}}}
        for n in range(12)
    ]
    for record in ([{}], later, [theirs | {"apiVersion": "no/such/version"}], [theirs | {"manager": "other"}]):
        assert "cics may" in patch(image, setting("/metadata/managedFields", record)), record
    assert "cics may" in patch(image, manager=theirs["manager"])
    admin.delete("Pod", "a", team)


def test_the_release_job_can_resume_jobs_whatever_the_values_and_with_no_lookup():
    for values in ({}, {"admissionPolicy": {"enabled": False}}):
        (role,) = (e for e in rendered(values) if (e["kind"], e["metadata"]["name"]) == ("ClusterRole", "cics-release"))
        assert {"apiGroups": ["batch"], "resources": ["jobs"], "verbs": ["list", "patch"]} in role["rules"]


def test_no_policy_has_a_parameter_whose_kind_a_cluster_may_lack():
    policies = [
        each for each in rendered({"schedulingGates": {"enabled": True}}) if each["kind"].endswith("AdmissionPolicy")
    ]
    assert policies and not any("paramKind" in each["spec"] for each in policies)


def test_the_release_job_may_lift_gates_unless_told_that_there_were_never_any():
    def accounts(**values):
        roles = (each for each in rendered(values) if each["kind"] == "ClusterRole")
        return {each["metadata"]["name"] for each in roles if "pods/status" in str(each["rules"])}

    unconfined = {"admissionPolicy": {"enabled": False}}
    assert accounts() == accounts(**unconfined) == {"cics-release", "cics-uninstall"}
    assert accounts(**unconfined, release={"liftsFormerGates": False}) == set()
    assert "cics-operator" in accounts(schedulingGates={"enabled": True})
    with pytest.raises(HelmError, match=r"release\.cronJob\.enabled"):
        accounts(schedulingGates={"enabled": True}, release={"cronJob": {"enabled": False}})


def test_the_operator_starts_quietly_as_a_nameless_user_on_a_read_only_root_behind_a_proxy(
    control_plane, chart, tmp_path
):
    (spec,) = [each["spec"]["template"]["spec"] for each in chart if each["kind"] == "Deployment"]
    user, port, kube = spec["securityContext"]["runAsUser"], free_port(), control_plane.kube
    confined = ["unshare", "--user", f"--map-user={user}", f"--map-group={user}", "--mount", "--keep-caps"]
    confined += ["sh", "-c", 'mount --bind "$HOME" "$HOME" && mount -o remount,bind,ro / && exec "$@"', "-"]
    environment = {"PATH": os.environ["PATH"], "HOME": str(tmp_path), "TMPDIR": str(tmp_path)}
    if sys.platform != "linux" or subprocess.run([*confined, "true"], env=environment).returncode:
        unavailable("this system does not allow user namespaces")
    environment |= {"KUBECONFIG": str(kubeconfig_of(control_plane, chart, "operator"))}
    environment |= {"HTTPS_PROXY": f"http://127.0.0.1:{free_port()}", "NO_PROXY": ".svc,127.0.0.0/8"}
    arguments = [argument.replace(":8080", f":{port}") for argument in spec["containers"][0]["args"]]
    command, name = [*confined, sys.executable, "-m", "cics_operator", *arguments], unique("team")

    with Process(command, tmp_path / "operator.log", env=environment) as operator:
        try:
            shape(kube, name, NAMESPACE)
            for host in ["127.0.0.1", *(["[::1]"] if has_ipv6() else [])]:
                assert urllib3.request("GET", f"http://{host}:{port}/readyz", retries=False).status == 200
            # The cluster's other tests may leave findings, which are warnings about them and not about the operator.
            log = [line for line in operator.output().splitlines() if "reporting.publish" not in line]
            assert [line for line in log if " INFO " not in line] == []

            elsewhere = {"configMap": None, "neso": {"url": f"http://127.0.0.1:{port}"}}
            kube.patch("ClusterShaping", name, {"spec": {"carbon": elsewhere}})
            # Sooner than polling would notice, so kopf's watch works too.
            eventually(lambda: kube.get("ClusterShaping", name)["status"]["reason"] == "HostNotAllowed", seconds=6)
            assert kube.list("ResourceQuota", name) == []
        finally:
            kube.delete("ClusterShaping", name)
            kube.delete("Lease", "cics", NAMESPACE)


def has_ipv6():
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        return False
    return True


def test_the_network_policy_needs_the_api_servers_address_and_allows_nothing_unlisted():
    with pytest.raises(HelmError, match=r"networkPolicy\.apiServer"):
        rendered({"networkPolicy": {"enabled": True}})
    objects = rendered({"networkPolicy": {"enabled": True, "apiServer": ["10.0.0.1/32"]}})
    (policy,) = [each["spec"] for each in objects if each["kind"] == "NetworkPolicy"]
    assert [rule["to"] for rule in policy["egress"]] == [
        [{"namespaceSelector": {}}],
        [{"ipBlock": {"cidr": "10.0.0.1/32"}}],
    ]
    assert {port["port"] for port in policy["egress"][0]["ports"]} == {53}


def test_the_example_sidecars_join_only_the_operators_pod():
    values = yaml.safe_load((ROOT / "examples/values/managed-prometheus.yaml").read_text())
    (spec,) = [each["spec"]["template"]["spec"] for each in rendered(values) if each["kind"] == "Deployment"]
    assert [each["name"] for each in spec["containers"]] == [
        "operator",
        "aws-sigv4-proxy",
        "gmp-frontend",
        "aad-auth-proxy",
    ]
    assert all(each["securityContext"] == spec["containers"][0]["securityContext"] for each in spec["containers"])
