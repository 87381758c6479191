"""The API server and pydantic accept and refuse the same specs."""

import pytest
from pydantic import ValidationError

from cics_engine.spec._power_limit import PowerLimitSpec
from cics_engine.spec.campus import CampusSpec
from cics_engine.spec.shaping import ShapingSpec
from tests.support.binaries import ROOT
from tests.support.kube import KubeError
from tools.generate import generated

MODELS = {"ClusterShaping": ShapingSpec, "Campus": CampusSpec, "PowerLimit": PowerLimitSpec}
LEAST = {
    "ClusterShaping": {"flexible": {"namespaceSelector": {}}, "carbon": {"neso": {}}},
    "Campus": {"selector": {}, "contractWatts": 1000},
    "PowerLimit": {"shaping": "a", "start": "2026-01-05T17:00:00Z", "end": "2026-01-05T21:00:00+01:00", "watts": 600},
}


def submitted(kube, kind, spec, name="a"):
    resource = {"apiVersion": "cics.dev/v1alpha1", "kind": kind, "metadata": {"name": name}, "spec": spec}
    return kube.create(resource, dryRun="All")["spec"]


def test_the_crds_and_the_reference_follow_the_models():
    stale = [name for name, text in generated().items() if (ROOT / name).read_text(encoding="utf-8") != text]
    assert stale == [], "run `make generate`"


@pytest.mark.parametrize(
    ("kind", "more"),
    [
        ("ClusterShaping", {}),
        ("ClusterShaping", {"capacity": 400, "timeZone": "Asia/Kolkata", "slo": {"maxDelay": "1h30m"}}),
        ("ClusterShaping", {"capacity": "1500m", "resource": "nvidia.com/gpu", "power": {"capWatts": 1e4}}),
        ("ClusterShaping", {"capacity": "0.5", "history": {"prometheus": {"url": "http://127.0.0.1:9090"}}}),
        ("Campus", {}),
        ("PowerLimit", {}),
    ],
)
def test_the_servers_defaults_are_the_models(kube, kind, more):
    spec = LEAST[kind] | more
    stored = submitted(kube, kind, spec)
    assert stored.keys() > spec.keys()
    assert MODELS[kind].model_validate(stored) == MODELS[kind].model_validate(spec)


@pytest.mark.parametrize(
    ("kind", "bad", "named"),
    [
        ("ClusterShaping", {"flexible": {}}, "spec.flexible.namespaceSelector"),
        ("ClusterShaping", {"carbon": {}}, "spec.carbon"),
        ("ClusterShaping", {"carbon": {"neso": {}, "typicalDay": [1] * 24}}, "exactly one"),
        ("ClusterShaping", {"carbon": {"typicalDay": [1] * 23}}, "spec.carbon.typicalDay"),
        ("ClusterShaping", {"mode": "On"}, "spec.mode"),
        ("ClusterShaping", {"capacity": 0}, "spec.capacity"),
        ("ClusterShaping", {"capacity": "0.0m"}, "spec.capacity"),
        ("ClusterShaping", {"capacity": "-4"}, "spec.capacity"),
        ("ClusterShaping", {"capacity": "many"}, "spec.capacity"),
        ("ClusterShaping", {"resource": "memory"}, "spec.resource"),
        ("ClusterShaping", {"timeZone": "Mars/Olympus"}, "spec.timeZone"),
        ("ClusterShaping", {"timeZone": "+02:00"}, "spec.timeZone"),
        ("ClusterShaping", {"slo": {"maxDelay": "1d"}}, "spec.slo.maxDelay"),
        ("ClusterShaping", {"slo": {"maxDelay": "1m"}}, "spec.slo.maxDelay"),
        ("ClusterShaping", {"slo": {"violationProbability": 0}}, "spec.slo.violationProbability"),
        ("ClusterShaping", {"slo": {"guards": [{"name": "a", "query": "up"}]}}, "slo.guards"),
        ("ClusterShaping", {"weights": {"a": 0}}, "spec.weights.a"),
        ("ClusterShaping", {"power": {"idleWattsPerUnit": 9, "busyWattsPerUnit": 2}}, "spec.power"),
        ("ClusterShaping", {"capasity": 4}, "spec.capasity"),
        (
            "ClusterShaping",
            {"flexible": {"namespaceSelector": {"matchExpressions": [{"key": "a", "operator": "In"}]}}},
            "matchExpressions[0]",
        ),
        (
            "ClusterShaping",
            {"flexible": {"namespaceSelector": {}, "priorityClasses": ["a"]}, "kueue": {"clusterQueues": ["a"]}},
            "flexible.priorityClasses",
        ),
        ("Campus", {"contractWatts": 0}, "spec.contractWatts"),
        ("Campus", {"rollout": {"soak": "2h"}}, "spec.rollout.soak"),
        ("PowerLimit", {"campus": "a"}, "exactly one of shaping, campus"),
        ("PowerLimit", {"watts": 0}, "spec.watts"),
        ("PowerLimit", {"start": "2026-01-05 17:00"}, "spec.start"),
        ("PowerLimit", {"start": "2026-01-05T17:00:00"}, "spec.start"),
        ("PowerLimit", {"end": "2026-01-05T18:00:00+01:00"}, "end must be after start"),
        ("PowerLimit", {"end": "9999-01-05T18:00:00Z"}, "between the years"),
    ],
)
def test_a_bad_spec_is_refused_by_the_name_of_its_field(kube, kind, bad, named):
    with pytest.raises(KubeError) as refusal:
        submitted(kube, kind, LEAST[kind] | bad)
    assert named in refusal.value.message
    with pytest.raises(ValidationError):
        MODELS[kind].model_validate(LEAST[kind] | bad)


def test_a_name_too_long_for_a_label_is_refused(kube):
    with pytest.raises(KubeError, match="63 characters"):
        submitted(kube, "ClusterShaping", LEAST["ClusterShaping"], name="a" * 64)
