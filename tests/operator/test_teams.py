"""What a team can steer and ask for itself, with only the chart's roles."""

import json
from datetime import UTC, datetime, timedelta

import pytest
import yaml

from tests.support.binaries import ROOT
from tests.support.chart import NAMESPACE, install_rights
from tests.support.commands import cics
from tests.support.control_plane import ControlPlane
from tests.support.kube import annotated, condition, eventually, is_gated, job, pod
from tests.support.policies import needs_mutating_policies
from tests.support.rig import Rig
from tests.support.stage import Stage
from tests.support.workloads import cron_job, deployment, limit_range, stand_in_crd

pytestmark = pytest.mark.cluster
GATES, RBAC = {"enforcement": "SchedulingGate"}, "rbac.authorization.k8s.io"


@pytest.fixture(scope="module")
def rig(tmp_path_factory):
    with ControlPlane() as plane:
        needs_mutating_policies(plane.kube)
        plane.kube.add_node("large", "1000")
        plane.kube.add_crds(
            [stand_in_crd("argoproj.io/v1alpha1", "Workflow"), stand_in_crd("kubeflow.org/v1", "PyTorchJob")]
        )
        install_rights(plane, {"schedulingGates": {"enabled": True}})
        with Rig(plane, tmp_path_factory.mktemp("cics"), NAMESPACE, is_chart_installed=True) as running:
            running.operator.wait_until_leading()
            yield running


@pytest.fixture
def stage(rig):
    """The clock is the real one, as it is for `cics why -f`."""
    with Stage(rig.kube, rig.operator, rig.plane) as stage:
        yield stage
    assert "Traceback" not in rig.operator.output()


@pytest.fixture
def team(stage, monkeypatch):
    """A shaped namespace. Commands run as one of its people."""
    namespace = stage.namespace()
    subjects = [{"kind": "ServiceAccount", "name": "default", "namespace": namespace}]
    for kind, role, metadata in (
        ("RoleBinding", "cics-team", {"name": "cics", "namespace": namespace}),
        ("ClusterRoleBinding", "cics-viewer", {"name": namespace}),
    ):
        role_ref = {"apiGroup": RBAC, "kind": "ClusterRole", "name": role}
        binding = {"apiVersion": f"{RBAC}/v1", "kind": kind, "metadata": metadata}
        stage.kube.create(binding | {"roleRef": role_ref, "subjects": subjects})
    monkeypatch.setenv("KUBECONFIG", str(stage.plane.kubeconfig_for("default", namespace)))
    stage.shape(**GATES)
    stage.gating(namespace)
    return namespace


@pytest.fixture
def ask(team, tmp_path):
    """What `cics why -f` says of these objects."""

    def answer(*documents):
        (tmp_path / "work.yaml").write_text(yaml.safe_dump_all(documents))
        return why("-f", tmp_path / "work.yaml", "-n", team)

    return answer


def why(*arguments):
    result = cics("why", *arguments, "-o", "json")
    assert result.code == 0, result.err
    return json.loads(result.out)


def set_defaults(stage, team, **defaults):
    stage.kube.patch("Namespace", team, annotated({"metadata": {}}, **defaults))


def told(stage, team, name):
    """The answer for something that the operator has decided to hold."""
    return eventually(lambda: (answer := why(name, "-n", team))["reason"] == "CleanerHour" and answer)


def owned(resource, owner, labels):
    reference = {key: owner[key] for key in ("apiVersion", "kind")} | {"controller": True}
    reference |= {key: owner["metadata"][key] for key in ("name", "uid")}
    return resource | {"metadata": resource["metadata"] | {"ownerReferences": [reference], "labels": labels}}


def test_the_example_job_waits_as_foretold_and_a_trivial_one_runs_and_is_reported(stage, team, ask):
    example = yaml.safe_load((ROOT / "examples/job.yaml").read_text())
    example["metadata"]["namespace"] = team
    trivial = job("trivial", team, "10m")
    foretold, of_trivial = ask(example, trivial)
    assert (foretold["held"], foretold["reason"], foretold["shaping"]) == (True, "CleanerHour", stage.name)
    assert foretold["savedGrams"] > 0 and 50 < foretold["savedPct"] < 90
    assert (of_trivial["held"], of_trivial["reason"]) == (False, "Small")
    assert stage.kube.list("Job", team) == []

    stage.kube.create(example)
    stage.running(stage.kube.create(trivial))
    assert told(stage, team, "job/train")["plannedStart"] == foretold["plannedStart"]
    eventually(lambda: why("job/trivial", "-n", team)["reason"] == "Small")
    small = eventually(lambda: stage.status()["small"])
    assert (small["runs"], "trivial" in small["latest"]) == (1, True)
    assert stage.operator.metric("cics_small_runs_total", shaping=stage.name) == 1
    assert "small" in cics("status").out


def test_a_namespaces_delay_is_the_default_and_an_unreadable_one_lets_work_run_with_an_event(stage, team, ask):
    set_defaults(stage, team, max_delay="9h")
    batch = job("patient", team, "4")
    foretold = ask(batch)
    stage.kube.create(batch)
    for answer in (foretold, told(stage, team, "job/patient")):
        delay = datetime.fromisoformat(answer["latestStart"]) - datetime.now(UTC)
        assert timedelta(hours=7.9) < delay < timedelta(hours=8)

    set_defaults(stage, team, max_delay="nine hours")
    assert not ask(batch)["held"]
    stage.running(batch)
    messages = eventually(lambda: [each["message"] for each in stage.kube.list("Event", team, fields="type=Warning")])
    assert f"On namespace {team}, cics.dev/max-delay is 'nine hours'" in messages[0]


def test_work_submitted_in_no_wait_hours_runs_at_once_and_other_work_waits(stage, team, ask):
    now = datetime.now(UTC)
    set_defaults(stage, team, no_wait_hours=f"{now - timedelta(hours=1):%H:%M}-{now + timedelta(hours=1):%H:%M}")
    in_hours = job("in-hours", team, "4")
    out_of_hours = annotated(job("out-of-hours", team, "4"), no_wait_hours=f"{now + timedelta(days=3):%a}")
    assert [each["reason"] for each in ask(in_hours, out_of_hours)] == ["NoWaitHours", "CleanerHour"]
    stage.kube.create(out_of_hours)
    stage.running(stage.kube.create(in_hours))
    told(stage, team, "job/out-of-hours")
    eventually(lambda: why("job/in-hours", "-n", team)["reason"] == "NoWaitHours")


def test_why_answers_for_a_workflow_a_training_job_and_a_cron_job(stage, team, ask):
    template = {"spec": pod("worker", team, "2")["spec"]}
    specs = {
        "argoproj.io/v1alpha1 Workflow": {"templates": [{"name": "a", "container": template["spec"]["containers"][0]}]},
        "kubeflow.org/v1 PyTorchJob": {"pytorchReplicaSpecs": {"Worker": {"replicas": 2, "template": template}}},
    }
    for api_version_and_kind, spec in specs.items():
        api_version, kind = api_version_and_kind.split()
        draft = {"apiVersion": api_version, "kind": kind, "metadata": {"name": "etl", "namespace": team}, "spec": spec}
        assert ask(draft)["reason"] == "CleanerHour"
        owner = stage.kube.create(draft)
        assert why(f"{kind.lower()}/etl", "-n", team)["reason"] == "NotHeld"
        labels = {"workflows.argoproj.io/workflow": "etl"} if kind == "Workflow" else {}
        stage.kube.create(owned(pod(kind.lower(), team, "2"), owner, labels))
        assert told(stage, team, f"{kind.lower()}/etl")["kind"] == kind

    schedule = stage.kube.create(cron_job("nightly", team, cpu="4"))
    assert ask(cron_job("nightly", team, cpu="4"))["reason"] == "CleanerHour"
    stage.kube.create(owned(job("nightly-1", team, "4"), schedule, labels={}))
    told(stage, team, "cronjob/nightly")
    assert f"kubectl annotate -n {team} job nightly-1 " in cics("why", "cj/nightly", "-n", team).out


def test_a_forecast_knows_of_default_requests_strangers_and_services(stage, team, ask, tmp_path):
    unsized = job("unsized", team, cpu=None)
    assert ask(unsized)["reason"] == "NotSelected"
    stage.kube.create(limit_range(team, "4"))
    assert ask(unsized)["reason"] == "CleanerHour"
    assert ask(pod("notebook", team, "4"))["reason"] == "NotOptedIn"
    assert ask(job("huge", team, "400"))["reason"] == "TooLarge"

    (tmp_path / "web.yaml").write_text(yaml.safe_dump(deployment("web", team)))
    refused = cics("why", "-f", tmp_path / "web.yaml")
    assert refused.code == 2 and "it holds no pod, Job" in refused.err


def test_a_forecast_under_a_quota_says_that_a_bare_pod_is_refused_and_that_no_job_is_small(stage, team, ask):
    stage.shape(enforcement="Quota")
    bare, trivial = ask(annotated(pod("task", team, "4"), max_delay="0"), job("trivial", team, "10m"))
    assert bare["held"] and "A quota refuses pods" in bare["message"]
    assert trivial["reason"] == "CleanerHour"


def test_a_team_learns_nothing_of_another_teams_work(stage, team):
    other = stage.namespace()
    stage.gating(other)
    batch = stage.kube.create(job("secret", other, "4"))
    eventually(lambda: condition(stage.kube.pods_of(batch)[0], "cics.dev/Held")["status"] == "True")
    assert is_gated(stage.kube.pods_of(batch)[0])
    eventually(lambda: other in cics("status").out)
    assert cics("why", "job/secret", "-n", other).code != 0
    assert other not in cics("status", "-n", "unlisted").out
