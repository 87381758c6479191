"""Builders for node pools and their devices, and for the work that runs on them."""

import pytest

from tests.support.kube import annotated, job

GPU, MIG, POOL = "nvidia.com/gpu", "nvidia.com/mig-1g.10gb", "karpenter.sh/nodepool"
PRODUCT = "nvidia.com/gpu.product"
DRIVER = "gpu.nvidia.com"
CLAIMED = f"{DRIVER}.deviceclass.resource.k8s.io/devices"
_DRA = "resource.k8s.io/v1"


def pool_job(name, namespace, pool=None, *, cpu="1", memory=None, claims=(), **options):
    """A Job that says that it runs for an hour. `claims` name templates or, as a dict, are given as they are."""
    batch = annotated(job(name, namespace, cpu, **options), expected_duration="1h")
    spec = batch["spec"]["template"]["spec"]
    if pool:
        spec["nodeSelector"] = {POOL: pool}
    if memory:
        spec["containers"][0]["resources"]["requests"]["memory"] = memory
    if claims:
        sources = [each if isinstance(each, dict) else {"resourceClaimTemplateName": each} for each in claims]
        spec["resourceClaims"] = [{"name": f"claim-{number}"} | each for number, each in enumerate(sources)]
    return batch


def on_pool(name):
    return {"nodeSelector": {"matchLabels": {POOL: name}}}


def node_pool(name, limits=None, *, labels=None, requirements=(), **spec):
    node_class = {"group": "karpenter.kwok.sh", "kind": "KWOKNodeClass", "name": "default"}
    template = {
        "metadata": {"labels": labels or {}},
        "spec": {"nodeClassRef": node_class, "requirements": list(requirements)},
    }
    spec = {"template": template} | ({"limits": limits} if limits else {}) | spec
    return {"apiVersion": "karpenter.sh/v1", "kind": "NodePool", "metadata": {"name": name}, "spec": spec}


def device_class(name=DRIVER, serves=None, kind="gpu"):
    """As NVIDIA's driver installs it."""
    expression = f"device.driver == '{DRIVER}' && device.attributes['{DRIVER}'].type == '{kind}'"
    spec = {"selectors": [{"cel": {"expression": expression}}]} | ({"extendedResourceName": serves} if serves else {})
    return {"apiVersion": _DRA, "kind": "DeviceClass", "metadata": {"name": name}, "spec": spec}


def resource_slice(node, count, product="NVIDIA H100 80GB HBM3"):
    attributes = {"type": {"string": "gpu"}, "productName": {"string": product}}
    spec = {
        "driver": DRIVER,
        "nodeName": node,
        "pool": {"name": node, "generation": 1, "resourceSliceCount": 1},
        "devices": [{"name": f"gpu-{number}", "attributes": attributes} for number in range(count)],
    }
    return {"apiVersion": _DRA, "kind": "ResourceSlice", "metadata": {"name": node}, "spec": spec}


def resource_claim(name, namespace, count=1, **exactly):
    asked = {"deviceClassName": DRIVER} | (exactly or {"count": count})
    spec = {"devices": {"requests": [{"name": "gpus", "exactly": asked}]}}
    return {
        "apiVersion": _DRA,
        "kind": "ResourceClaim",
        "metadata": {"name": name, "namespace": namespace},
        "spec": spec,
    }


def claim_template(name, namespace, count=1, **exactly):
    claim = resource_claim(name, namespace, count, **exactly)
    return claim | {"kind": "ResourceClaimTemplate", "spec": {"spec": claim["spec"]}}


def needs_extended_resources_through_claims(kube):
    """Skips the test on a cluster that lacks DRA, or drops a DeviceClass's `extendedResourceName`."""
    asked = device_class(serves="example.com/gpu")
    if not (kube.serves("DeviceClass") and kube.apply(asked, dryRun="All")["spec"].get("extendedResourceName")):
        pytest.skip("this Kubernetes serves no extended resources through claims")
