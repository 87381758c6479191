"""Builders for the workloads that a quota can harm."""

from tests.support.kube import job, pod


def _named(api_version, kind, name, namespace, spec):
    return {"apiVersion": api_version, "kind": kind, "metadata": {"name": name, "namespace": namespace}, "spec": spec}


def cron_job(name, namespace, policy="Allow", schedule="0 0 29 2 *", **job_spec):
    template = {"spec": job(name, namespace, **job_spec)["spec"]}
    spec = {"schedule": schedule, "concurrencyPolicy": policy, "jobTemplate": template}
    return _named("batch/v1", "CronJob", name, namespace, spec)


def deployment(name, namespace, replicas=1, **pod_options):
    spec = pod(name, namespace, **pod_options)["spec"] | {"restartPolicy": "Always"}
    template = {"metadata": {"labels": {"app": name}}, "spec": spec}
    spec = {"replicas": replicas, "selector": {"matchLabels": {"app": name}}, "template": template}
    return _named("apps/v1", "Deployment", name, namespace, spec)


def limit_range(namespace, cpu):
    spec = {"limits": [{"type": "Container", "defaultRequest": {"cpu": cpu}}]}
    return _named("v1", "LimitRange", "defaults", namespace, spec)


def team_quota(namespace, cpu, name="team"):
    return _named("v1", "ResourceQuota", name, namespace, {"hard": {"requests.cpu": cpu}})


def stand_in_crd(api_version, kind):
    """A definition that takes any object of that kind, for a tool whose controller does not run."""
    (group, version), plural = api_version.split("/"), f"{kind.lower()}s"
    schema = {"openAPIV3Schema": {"type": "object", "x-kubernetes-preserve-unknown-fields": True}}
    return {
        "apiVersion": "apiextensions.k8s.io/v1",
        "kind": "CustomResourceDefinition",
        "metadata": {"name": f"{plural}.{group}"},
        "spec": {
            "group": group,
            "scope": "Namespaced",
            "names": {"kind": kind, "plural": plural},
            "versions": [{"name": version, "served": True, "storage": True, "schema": schema}],
        },
    }
