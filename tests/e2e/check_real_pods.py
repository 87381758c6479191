"""What only real containers show: the signals that they get, and the release job on its own schedule and clock."""

import os
import time
from datetime import UTC, datetime, timedelta

import pytest

from cics_operator.enforcers.limits import LIFETIME
from tests.support.chart import TIMEOUT, WAIT, helm, operator_pods, values_for_tests
from tests.support.kube import SLOWNESS, annotated, condition, eventually, is_gated, job, unique
from tests.support.power import power_limit
from tests.support.smoke import shape
from tools.manifests import CHART, NAMESPACE

pytestmark = pytest.mark.portable

SAVES_ON_SIGTERM = "trap 'sleep 5; echo saved > /dev/termination-log; exit 143' TERM; sleep 86400 & wait"
KILLED = 137


@pytest.fixture
def install(cluster):
    """Installs the chart with one replica and these values, and removes it afterwards."""
    assert os.environ.get("CICS_TEST_CONTEXT"), "run this with `make node-test` or `make e2e`"
    cluster.kube.add_namespace(NAMESPACE, {"pod-security.kubernetes.io/enforce": "restricted"})

    def installing(*options, **values):
        values = values_for_tests(operator={"replicas": 1}, **values)
        helm("install", "cics", CHART, *options, cluster=cluster, values=values)

    yield installing
    helm("uninstall", "cics", TIMEOUT, cluster=cluster)


def container_state(kube, pod):
    fresh = kube.get("Pod", pod["metadata"]["name"], pod["metadata"]["namespace"])
    return fresh["status"]["containerStatuses"][0]["state"]


def set_finalizers(kube, pod, finalizers):
    """A finalizer keeps a deleted pod for long enough to read how its container ended."""
    path = "/api/v1/namespaces/{namespace}/pods/{name}".format(**pod["metadata"])
    kube.request("PATCH", path, {"metadata": finalizers}, content_type="application/strategic-merge-patch+json")


def ending_of(kube, pod, stop):
    """How a running pod's container ends once `stop` has been called."""
    eventually(lambda: container_state(kube, pod)["running"])
    set_finalizers(kube, pod, {"finalizers": ["test.cics.dev/keep"]})
    try:
        stop()
        return eventually(lambda: container_state(kube, pod)["terminated"], seconds=120)
    finally:
        set_finalizers(kube, pod, {"$deleteFromPrimitiveList/finalizers": ["test.cics.dev/keep"]})


def kill_the_operator(kube):
    """Takes away its pod with no time to stop, after what would replace that."""
    for plural in ("deployments", "replicasets"):
        path = f"/apis/apps/v1/namespaces/{NAMESPACE}/{plural}"
        kube.request("DELETE", path, propagationPolicy="Orphan")
        eventually(lambda path=path: not kube.request("GET", path)["items"])
    for each in operator_pods(kube):
        kube.delete("Pod", each["metadata"]["name"], NAMESPACE, grace_seconds=0)


def test_an_operator_that_is_still_starting_stops_without_being_killed(cluster, install):
    kube = cluster.kube
    install()
    (starting,) = eventually(lambda: operator_pods(kube))

    def delete():
        # Python itself has to start before anything of ours can hear a signal.
        time.sleep(SLOWNESS)
        kube.delete("Pod", starting["metadata"]["name"], NAMESPACE)

    assert ending_of(kube, starting, delete)["exitCode"] != KILLED


def test_a_paused_container_saves_its_work_and_the_release_job_lifts_what_a_killed_operator_held(cluster, install):
    kube, name, now = cluster.kube, unique("team"), datetime.now(UTC)
    install(*WAIT, schedulingGates={"enabled": True}, pausing={"enabled": True})
    training = job("train", kube.add_namespace(name), cpu="500m", backoffLimit=0)
    template = training["spec"]["template"]["spec"]
    template["containers"][0]["command"] = ["sh", "-c", SAVES_ON_SIGTERM]
    template["terminationGracePeriodSeconds"] = 60
    kube.create(annotated(training, pausable="true", expected_duration="20h"))
    (first,) = eventually(lambda: kube.pods_of(training))

    def limit_power():
        watts = {"idleWattsPerUnit": 0, "busyWattsPerUnit": 100}
        shape(kube, name, NAMESPACE, enforcement="SchedulingGate", power=watts)
        kube.apply(power_limit(name, now, now + timedelta(hours=3), 1, shaping=name))

    assert ending_of(kube, first, limit_power)["message"] == "saved\n"
    assert kube.get("Job", "train", name)["spec"]["suspend"]
    patient = kube.create(job("patient", name, cpu="100m", seconds=1))
    eventually(lambda: condition(kube.pods_of(patient)[0], "cics.dev/Held")["status"] == "True")

    kill_the_operator(kube)
    kube.patch("CronJob", "cics-release", {"spec": {"schedule": "*/3 * * * *"}}, NAMESPACE)
    killed_at = time.monotonic()
    assert is_gated(kube.pods_of(patient)[0])
    eventually(lambda: condition(kube.get("Job", "patient", name), "Complete"), seconds=900, interval=5)
    print(f"Held work had run {time.monotonic() - killed_at:.0f} s after the kill")
    assert time.monotonic() - killed_at > LIFETIME.total_seconds() / 2 - 60
    eventually(lambda: [each["status"]["phase"] for each in kube.pods_of(training)] == ["Running"], 300, interval=5)
    assert not kube.get("Job", "train", name)["status"].get("failed")
    for kind in ("ClusterShaping", "PowerLimit"):
        eventually(lambda kind=kind: condition(kube.get(kind, name), "Ready")["reason"] == "OperatorStopped", 300)
        kube.delete(kind, name)
    kube.delete("Job", "train", name)
