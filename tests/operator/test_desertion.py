"""What `cics release` says of resources whose operator has stopped."""

from datetime import UTC, datetime, timedelta

from cics_operator.enforcers.lifting import LIFTS
from cics_operator.enforcers.registry import HOLDERS
from tests.support.commands import cics
from tests.support.kube import condition, unique
from tests.support.power import power_limit


def test_every_holder_has_a_lift():
    def folder(module):
        return module.rpartition(".")[0]

    assert {folder(type(holder).__module__) for holder in HOLDERS} == {folder(lift.__module__) for lift in LIFTS}


def test_only_what_is_known_to_be_lifted_says_that_nothing_is_shaped(control_plane, kube, monkeypatch, request):
    home, now = kube.add_namespace(unique("cics")), datetime.now(UTC)
    lifted, standing, remote = (unique(name) for name in ("lifted", "standing", "remote"))

    def left_behind(resource, **status):
        kind, name = resource["kind"], resource["metadata"]["name"]
        kube.create(resource)
        request.addfinalizer(lambda: kube.delete(kind, name))
        kube.patch(kind, name, {"status": status}, subresource="status")

    for name in (lifted, standing, remote):
        spec = {"flexible": {"namespaceSelector": {}}, "carbon": {"typicalDay": [300] * 24}}
        spec |= {"cluster": {"kubeconfigSecret": {"name": "paris", "key": "kubeconfig"}}} if name == remote else {}
        shaping = {"apiVersion": "cics.dev/v1alpha1", "kind": "ClusterShaping", "metadata": {"name": name}}
        left_behind(shaping | {"spec": spec}, phase="Shaping", operatorNamespace=home)
    left_behind(power_limit(lifted, now, now + timedelta(hours=1), 100, shaping=lifted), phase="Active", met=True)
    marks = {"cics.dev/expires": f"{now + timedelta(minutes=5):%FT%TZ}"}
    quota = {"name": f"cics-{standing}", "namespace": home, "labels": {"cics.dev/shaping": standing}}
    kube.create({"apiVersion": "v1", "kind": "ResourceQuota", "metadata": quota | {"annotations": marks}})
    monkeypatch.setenv("KUBECONFIG", str(control_plane.kubeconfig))

    def says(name):
        resource = kube.get("ClusterShaping", name)
        ready = condition(resource, "Ready")
        return resource["status"]["phase"], ready["status"], "nothing is shaped" in ready["message"]

    def lease_given_up(at):
        metadata, spec = {"name": "cics", "namespace": home}, {"renewTime": f"{at:%FT%T.%fZ}"}
        kube.apply({"apiVersion": "coordination.k8s.io/v1", "kind": "Lease", "metadata": metadata, "spec": spec})

    lease_given_up(datetime.now(UTC))
    assert cics("release", "--expired").code == 0
    assert "conditions" not in kube.get("ClusterShaping", lifted)["status"]

    lease_given_up(now - timedelta(minutes=2))
    assert cics("release", "--expired").code == 0
    assert says(lifted) == ("Unshaped", "False", True)
    assert says(standing) == ("Shaping", "False", False)
    assert says(remote) == ("Unshaped", "False", False)
    limit = kube.get("PowerLimit", lifted)
    assert "met" not in limit["status"] and condition(limit, "Ready")["status"] == "False"

    assert cics("release").code == 0
    assert says(standing) == ("Unshaped", "False", True)
