"""What the chart's admission policy lets its ServiceAccounts write, and the operator as the chart runs it."""

import os
import socket
import subprocess
import sys

import pytest
import urllib3
import yaml

from tests.support.binaries import ROOT
from tests.support.chart import HelmError, rendered
from tests.support.kube import Kube, KubeError, eventually, unique
from tests.support.kueue import cluster_queue, install_kueue_crds
from tests.support.processes import Process, free_port
from tests.support.smoke import shape
from tests.support.workloads import team_quota
from tools.manifests import NAMESPACE

NOTE = {"limits.cics.dev/batch": "{}"}
QUOTA = "/spec/resourceGroups/0/flavors/0/resources/0/nominalQuota"


@pytest.fixture(scope="module")
def chart(control_plane):
    """The chart's objects, with its accounts, rights and policies applied."""
    if int(control_plane.kube.request("GET", "/version")["gitVersion"].split(".")[1]) < 30:
        pytest.skip("this Kubernetes has no ValidatingAdmissionPolicy")
    control_plane.kube.add_namespace(NAMESPACE)
    install_kueue_crds(control_plane.kube)
    values = {"hubAccess": {"enabled": True}, "operator": {"allowedHosts": ["*.svc"]}}
    objects = rendered(values, unique("cics"))
    for each in objects:
        if each["apiVersion"].startswith(("rbac.", "admissionregistration.")) or each["kind"] == "ServiceAccount":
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

    def patch_queue(path, value, notes=NOTE):
        edits = [{"op": "add", "path": at, "value": v} for at, v in (("/metadata/annotations", notes), (path, value))]
        return refusal(lambda: account.patch("ClusterQueue", queue, edits))

    eventually(lambda: "only the ResourceQuotas that it wrote" in delete("team"))
    assert "that it wrote" in delete("cics-unmarked")
    assert "that it wrote" in patch_quota("cics-unmarked", {"metadata": {"labels": ours["metadata"]["labels"]}})
    assert "may limit only" in patch_quota("cics-batch", {"spec": {"hard": {"pods": "0"}}})
    assert patch_quota("cics-batch", {"spec": {"hard": {"requests.example.com/gpu": "0"}}}) == ""
    assert (patch_quota("cics-batch", {"spec": {"hard": None}}), delete("cics-batch")) == ("", "")

    assert "its own annotation" in eventually(lambda: patch_queue(QUOTA, "0", notes={}))
    assert "its own annotation" in patch_queue("/metadata/labels", {"team": "other"})
    assert "its own annotation" in patch_queue(QUOTA, "0", notes=NOTE | {"other": "note"})
    assert "may change only" in patch_queue("/spec/stopPolicy", "HoldAndDrain")
    assert "may change only" in patch_queue("/spec/cohortName", "other")
    assert "may change only" in patch_queue("/spec/preemption/reclaimWithinCohort", "Any")
    assert (patch_queue(QUOTA, "0"), patch_queue("/spec/stopPolicy", "Hold")) == ("", "")
    assert patch_queue("/spec/stopPolicy", "None", notes={}) == ""
    admin.delete("ClusterQueue", queue)
    admin.delete("ResourceQuota", "cics-batch", team)


def test_the_operator_starts_quietly_as_a_nameless_user_on_a_read_only_root_behind_a_proxy(
    control_plane, chart, tmp_path
):
    (pod,) = [each["spec"]["template"]["spec"] for each in chart if each["kind"] == "Deployment"]
    user, port, kube = pod["securityContext"]["runAsUser"], free_port(), control_plane.kube
    confined = ["unshare", "--user", f"--map-user={user}", f"--map-group={user}", "--mount", "--keep-caps"]
    confined += ["sh", "-c", 'mount --bind "$HOME" "$HOME" && mount -o remount,bind,ro / && exec "$@"', "-"]
    environment = {"PATH": os.environ["PATH"], "HOME": str(tmp_path), "TMPDIR": str(tmp_path)}
    if sys.platform != "linux" or subprocess.run([*confined, "true"], env=environment).returncode:
        pytest.skip("this system does not allow user namespaces")
    environment |= {"KUBECONFIG": str(kubeconfig_of(control_plane, chart, "operator"))}
    environment |= {"HTTPS_PROXY": f"http://127.0.0.1:{free_port()}", "NO_PROXY": ".svc,127.0.0.0/8"}
    arguments = [argument.replace(":8080", f":{port}") for argument in pod["containers"][0]["args"]]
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
    (pod,) = [each["spec"]["template"]["spec"] for each in rendered(values) if each["kind"] == "Deployment"]
    assert [each["name"] for each in pod["containers"]] == [
        "operator",
        "aws-sigv4-proxy",
        "gmp-frontend",
        "aad-auth-proxy",
    ]
    assert all(each["securityContext"] == pod["containers"][0]["securityContext"] for each in pod["containers"])
