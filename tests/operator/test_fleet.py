"""One operator, two real control planes on different grids, and a contract over both."""

import pytest
import yaml

from tests.support.control_plane import ControlPlane
from tests.support.kube import condition, eventually, job, unique
from tests.support.stage import dirty_now, zone_where_it_is


@pytest.fixture(scope="module")
def remote():
    with ControlPlane(crds=False) as plane:
        plane.kube.add_node("large", "1000")
        yield plane


def kubeconfig_secret(stage, config):
    metadata = {"name": unique("kubeconfig"), "namespace": stage.operator.namespace}
    content = {"config": config if isinstance(config, str) else yaml.safe_dump(config)}
    stage.kube.create({"apiVersion": "v1", "kind": "Secret", "metadata": metadata, "stringData": content})
    return {"kubeconfigSecret": {"name": metadata["name"], "key": "config"}}


@pytest.fixture
def fleet(stage, remote):
    """The names of the two ClusterShapings and their namespaces. The remote grid is clean while ours is dirty."""
    far, labels = f"{stage.name}-far", {"campus": stage.name}
    here, there = stage.namespace(), stage.namespace(kube=remote.kube)
    opposite = [680 - carbon for carbon in dirty_now(stage.clock().replace(hour=1))]
    stage.shape_day_ahead(labels=labels)
    cluster = kubeconfig_secret(stage, remote.kubeconfig.read_text())
    stage.shape_day_ahead(far, labels=labels, cluster=cluster, carbon={"typicalDay": opposite})
    return far, here, there


def campus(stage, watts, **rollout):
    spec = {
        "selector": {"matchLabels": {"campus": stage.name}},
        "contractWatts": watts,
        "timeZone": zone_where_it_is(1, stage.clock()),
        "rollout": {"soak": "0s"} | rollout,
    }
    stage.add({"apiVersion": "cics.dev/v1alpha1", "kind": "Campus", "metadata": {"name": stage.name}, "spec": spec})

    def current():
        resource = stage.kube.get("Campus", stage.name)
        assert resource["status"]["observedGeneration"] == resource["metadata"]["generation"]
        return resource

    return lambda: eventually(current)


def peak_watts(status):
    """By the default power curve, on 100 cores."""
    return 100 * 2 + 5 * max(hour["vcc"] for hour in status["curve"])


def test_two_clusters_on_their_own_grids_keep_to_a_contract_that_binds(stage, remote, fleet):
    far, here, there = fleet
    alone = peak_watts(stage.status()) + peak_watts(stage.status(far))
    contract = alone - 100
    state = campus(stage, contract)
    eventually(lambda: state()["status"]["stage"] == "Complete")
    eventually(lambda: contract - 20 < peak_watts(stage.status()) + peak_watts(stage.status(far)) <= contract + 0.1)
    assert condition(state(), "ContractMet")["status"] == "True"

    held = stage.kube.create(job("report", here, cpu="5"))
    stage.refusal(held)
    stage.admitted(remote.kube.create(job("report", there, cpu="5")), kube=remote.kube)
    assert "ownerReferences" not in stage.quota(there, far, remote.kube)["metadata"]
    stage.jump_to_clean_hour()
    stage.admitted(held)
    eventually(lambda: stage.limit(there, far, remote.kube) < 10)

    state = campus(stage, 450)
    eventually(lambda: condition(state(), "ContractMet")["reason"] == "ContractShortfall")
    assert state()["status"]["shortfallWatts"] == pytest.approx(state()["status"]["plannedWatts"] - 450, abs=0.2)

    stage.kube.delete("ClusterShaping", far)
    eventually(lambda: stage.quota(there, far, remote.kube) is None)


def test_a_canary_goes_first_and_the_others_follow_after_its_soak(stage, fleet):
    far, *_ = fleet
    state = campus(stage, 5000, canary=far, soak="10m")
    granted = eventually(lambda: [m["name"] for m in state()["status"]["members"] if "grantedWatts" in m])
    assert (granted, state()["status"]["stage"]) == ([far], "Canary")
    for _ in range(2):
        stage.jump_to(stage.clock().replace(minute=stage.clock().minute + 11))
    eventually(lambda: all("grantedWatts" in member for member in state()["status"]["members"]))


def test_an_unreachable_cluster_delays_no_other_and_counts_at_its_expected_peak(stage, remote, fleet):
    far, here, _ = fleet
    state = campus(stage, 5000)
    eventually(lambda: state()["status"]["stage"] == "Complete")
    remote.stop_api_server()
    try:
        stage.jump_to_clean_hour()
        eventually(lambda: stage.limit(here) > 10, seconds=10)
        assert stage.reaches("Unshaped", far)["reason"] == "ClusterUnreachable"
        lost = eventually(lambda: [m for m in state()["status"]["members"] if "grantedWatts" not in m])
        assert [(member["name"], member["plannedWatts"] > 200) for member in lost] == [(far, True)]
    finally:
        remote.start_api_server()
    stage.reaches("Shaping", far)


@pytest.mark.parametrize(
    ("part", "key"),
    [
        ("user", "exec"),
        ("user", "auth-provider"),
        ("user", "tokenFile"),
        ("user", "client-key"),
        ("cluster", "certificate-authority"),
    ],
)
def test_a_kubeconfig_that_runs_a_program_or_reads_a_file_is_refused(stage, remote, tmp_path, part, key):
    config, trace = yaml.safe_load(remote.kubeconfig.read_text()), tmp_path / "ran"
    program = {"apiVersion": "client.authentication.k8s.io/v1", "command": "touch", "args": [str(trace)]}
    config[f"{part}s"][0][part][key] = program if key in ("exec", "auth-provider") else str(trace)
    status = stage.shape(cluster=kubeconfig_secret(stage, config), phase="Unshaped")
    assert status["reason"] == "BadKubeconfig"
    assert key in status["message"]
    assert config["users"][0]["user"]["token"] not in status["message"]
    assert not trace.exists()
