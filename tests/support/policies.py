"""Other people's admission policies."""

import pytest

from tests.support.control_plane import minor_version

_EVERYTHING = {
    "": ["pods", "namespaces", "resourcequotas"],
    "batch": ["jobs"],
    "kueue.x-k8s.io": ["workloads", "clusterqueues", "admissionchecks"],
}


def needs_mutating_policies(kube):
    """Skips the test on a cluster that serves no MutatingAdmissionPolicy."""
    if not kube.serves("MutatingAdmissionPolicy"):
        pytest.skip("this Kubernetes has no MutatingAdmissionPolicy")


def mutating_policy(name, expression, resources=None, *, operations=("CREATE", "UPDATE"), namespace=None):
    """A policy and its binding. The expression is an apply configuration, or a list for a JSON patch."""
    rules = [
        {"apiGroups": [group], "apiVersions": ["*"], "resources": plurals, "operations": list(operations)}
        for group, plurals in (resources or _EVERYTHING).items()
    ]
    kind, field = (
        ("JSONPatch", "jsonPatch") if expression.startswith("[") else ("ApplyConfiguration", "applyConfiguration")
    )
    selector = {"matchLabels": {"kubernetes.io/metadata.name": namespace}} if namespace else {}
    spec = {
        "reinvocationPolicy": "Never",
        "failurePolicy": "Ignore",
        "matchConstraints": {"resourceRules": rules, "namespaceSelector": selector},
        "mutations": [{"patchType": kind, field: {"expression": expression}}],
    }
    parts = {"MutatingAdmissionPolicy": spec, "MutatingAdmissionPolicyBinding": {"policyName": name}}
    api = f"admissionregistration.k8s.io/{'v1' if minor_version() >= 36 else 'v1beta1'}"
    return [{"apiVersion": api, "kind": kind, "metadata": {"name": name}, "spec": spec} for kind, spec in parts.items()]


def last_writer_policy(name, **options):
    """Notes on each object who wrote it last, and gives it a label that older objects lack."""
    annotations = "{'audit.example.com/last-writer': request.userInfo.username}"
    metadata = f"Object.metadata{{annotations: {annotations}, labels: {{'audit.example.com/{name}': 'seen'}}}}"
    return mutating_policy(name, f"Object{{metadata: {metadata}}}", **options)
