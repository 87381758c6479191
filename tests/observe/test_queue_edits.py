import json

from hypothesis import given, settings
from hypothesis import strategies as st

from cics_operator.enforcers.kueue import edits as queue_edits
from cics_operator.enforcers.kueue.objects import ClusterQueue

FLAVORS = ("spot", "reserved")
cores = st.integers(0, 40)


@st.composite
def queue_specs(draw):
    cohort, flavors = draw(st.booleans()), []
    for flavor in FLAVORS:
        nominal = draw(cores)
        optional = {"borrowingLimit": cores, "lendingLimit": st.integers(0, nominal)} if cohort else {}
        quota = draw(st.fixed_dictionaries({"nominalQuota": st.just(nominal)}, optional=optional))
        cpu = {"name": "cpu"} | {key: str(value) for key, value in quota.items()}
        flavors.append({"name": flavor, "resources": [cpu, {"name": "memory", "nominalQuota": "1Gi"}]})
    policy = draw(st.sampled_from(["Never", "LowerPriority"]))
    spec = {
        "resourceGroups": [{"flavors": flavors}],
        "stopPolicy": "None",
        "preemption": {"withinClusterQueue": policy},
    }
    return spec | ({"cohortName": "all"} if cohort else {})


def quotas(spec):
    return {flavor["name"]: flavor["resources"][0] for flavor in spec["resourceGroups"][0]["flavors"]}


@settings(derandomize=True, max_examples=300, deadline=None)
@given(queue_specs(), st.integers(0, 100), st.fixed_dictionaries(dict.fromkeys(FLAVORS, cores)))
def test_a_limited_queue_admits_no_more_than_its_share_evicts_nothing_and_is_restored(original, share, used):
    before = quotas(original)
    used = {flavor: min(amount, int(before[flavor]["nominalQuota"])) for flavor, amount in used.items()}
    limited = queue_edits.limited_spec(original, "cpu", share, used)

    assert limited["stopPolicy"] == "Hold" or queue_edits.ceiling(limited, "cpu") <= share
    if share >= sum(used.values()):
        assert queue_edits.ceiling(limited, "cpu") == min(share, queue_edits.ceiling(original, "cpu"))
    for flavor, quota in quotas(limited).items():
        assert int(quota.get("lendingLimit", 0)) <= int(quota["nominalQuota"]) <= int(before[flavor]["nominalQuota"])
        assert "cohortName" not in original or int(quota["nominalQuota"]) >= used[flavor]

    note = json.dumps({"edits": queue_edits.edits_between(original, limited)})
    queue = ClusterQueue("queue", 1, {queue_edits.annotation("batch"): note}, limited)
    assert queue_edits.original_spec(queue, "batch") == original
