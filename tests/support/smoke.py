"""The smallest real-time story of shaping, for checking that an installed operator works: dirty now, clean later."""

from datetime import UTC, datetime, timedelta

from tests.support.kube import config_map, eventually, job

DIRTY_HOURS = 4
SHAPING_LABEL = "cics.dev/shaping"


def carbon_file():
    start = datetime.now(UTC).replace(minute=0, second=0, microsecond=0)
    rows = [f"{start + timedelta(hours=h):%FT%TZ},{700 if h % 24 < DIRTY_HOURS else 100}" for h in range(-24, 96)]
    return "\n".join(["time,carbon", *rows])


def shape(kube, name, operator_namespace, **fields):
    """Makes a namespace and a ClusterShaping for it, both called `name`. Without fields, it waits for its quota."""
    kube.add_namespace(name, {"test.cics.dev/shaped-by": name})
    kube.apply(config_map(name, operator_namespace, {"carbon.csv": carbon_file()}))
    spec = {
        "flexible": {"namespaceSelector": {"matchLabels": {"test.cics.dev/shaped-by": name}}},
        "carbon": {"configMap": {"name": name, "key": "carbon.csv"}},
        "capacity": "16",
    } | fields
    kube.apply({"apiVersion": "cics.dev/v1alpha1", "kind": "ClusterShaping", "metadata": {"name": name}, "spec": spec})
    return fields or eventually(lambda: limit_in_force(kube, name), seconds=120)


def limit_in_force(kube, name):
    quota = kube.get("ResourceQuota", f"cics-{name}", name)
    return quota if quota["status"]["hard"] == quota["spec"]["hard"] else None


def hold_a_job(kube, name):
    """Submits a Job to the namespace that `shape` made, and returns it once our quota has refused it a pod."""
    held = kube.create(job("held", name, cpu="100m", pods=4, seconds=1))

    def refused():
        events = kube.list("Event", name, fields="reason=FailedCreate")
        return any(f"exceeded quota: cics-{name}" in event["message"] for event in events)

    eventually(refused)
    return held


def our_quotas(kube):
    return kube.list("ResourceQuota", labels=SHAPING_LABEL)
