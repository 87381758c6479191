"""Manifests as `cics why -f` reads them."""

import pytest

from cics_engine.errors import InputError
from cics_operator.cluster.pods import request
from cics_operator.why.drafts import drafts_of
from tests.support.kube import config_map, job, pod
from tests.support.objects import NOW


def drafts(*documents):
    return drafts_of(documents, "work.yaml", namespace="team", now_s=NOW.timestamp())


def cores(draft):
    return sum(count * request(shape, "cpu") for shape, count in draft.pods)


def test_a_job_asks_for_one_wave_at_a_time_and_only_a_gang_all_at_once():
    (waves,) = drafts(config_map("settings", "team", {}), job("a", None, "4", parallelism=2, completions=6))
    assert (waves.namespace, cores(waves), waves.waves, waves.is_gang) == ("team", 8, 3, False)
    assert drafts(job("a", "team", pods=2, completionMode="Indexed"))[0].is_gang


def test_null_fields_are_absent():
    batch = job("a", "team", "4", parallelism=None, completions=None)
    batch["spec"]["template"]["spec"]["initContainers"] = None
    assert cores(drafts(batch)[0]) == 4


def test_a_workflows_pod_metadata_counts():
    step = {"name": "a", "container": pod("a", "team")["spec"]["containers"][0]}
    spec = {"podMetadata": {"annotations": {"cics.dev/max-delay": "0"}}, "templates": [step]}
    workflow = {
        "apiVersion": "argoproj.io/v1alpha1",
        "kind": "Workflow",
        "metadata": {"generateName": "w-"},
        "spec": spec,
    }
    assert drafts(workflow)[0].annotations == (("cics.dev/max-delay", "0"),)


@pytest.mark.parametrize(
    ("document", "cause"),
    [
        (job("a", "team", parallelism=-1), "below 0"),
        (job("a", "team") | {"spec": {}}, "it lacks 'template'"),
        (job("a", "team", labels={"cics.dev/owner": 7}), "must be in quotes"),
        (config_map("settings", "team", {}), "it holds no pod"),
    ],
)
def test_what_cannot_be_judged_is_refused_with_its_cause(document, cause):
    with pytest.raises(InputError, match=cause):
        drafts(document)
