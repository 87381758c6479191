"""What the chart renders, judged by the real API server."""

import re
import tomllib

import pytest
import yaml

from tests.support.binaries import ROOT
from tests.support.chart import HelmError, helm, rendered
from tests.support.control_plane import documents
from tests.support.kube import KubeError, eventually, pod, unique
from tools import manifests
from tools.manifests import CHART, NAMESPACE

EVERYTHING = {
    "image": {"repository": "example.test/cics", "digest": "sha256:" + "a" * 64, "pullSecrets": ["pull"]},
    "operator": {
        "secretNames": ["token"],
        "azureExporter": {"enabled": True},
        "serviceAccountAnnotations": {"example.test/role": "cics"},
        "podAnnotations": {"example.test/scrape": "true"},
        "env": [{"name": "SSL_CERT_FILE", "value": "/trust/ca.pem"}],
        "volumes": [{"name": "trust", "configMap": {"name": "trust"}}],
        "volumeMounts": [{"name": "trust", "mountPath": "/trust"}],
        "allowedHosts": ["*.svc"],
        "sidecars": [{"name": "signer", "image": "example.test/signer"}],
    },
    "networkPolicy": {"enabled": True, "apiServer": ["10.0.0.1/32"], "egress": [{"ports": [{"port": 443}]}]},
    "podAnnotations": {"sidecar.istio.io/inject": "false"},
    "hubAccess": {"enabled": True},
    "monitoring": {part: {"enabled": True} for part in ("serviceMonitor", "prometheusRule", "dashboard")},
    "podLabels": {"team": "platform"},
    "priorityClassName": "system-cluster-critical",
    "nodeSelector": {"pool": "system"},
    "tolerations": [{"key": "system", "operator": "Exists"}],
    "affinity": {"nodeAffinity": {}},
    "runAsUser": None,
}
VARIANTS = {"default": None, "everything": EVERYTHING, "remote": {"operator": {"enabled": False}}}


def of_kind(objects, kind):
    return [each for each in objects if each["kind"] == kind]


def pod_templates(objects):
    specs = [each["spec"] for each in objects if each["kind"] in ("Deployment", "Job", "CronJob")]
    return [spec.get("jobTemplate", {"spec": spec})["spec"]["template"] for spec in specs]


@pytest.fixture(scope="module")
def restricted(kube):
    name = kube.add_namespace(unique("restricted"), {"pod-security.kubernetes.io/enforce": "restricted"})
    with pytest.raises(KubeError, match="violates PodSecurity"):
        kube.create(pod("careless", name), dryRun="All")
    return name


def test_the_chart_passes_helms_lint():
    assert "0 chart(s) failed" in helm("lint", "--strict", CHART, values=EVERYTHING)


def test_generated_files_are_current():
    assert manifests.on_disk() == manifests.generated(), "run `make generate`"


def test_the_chart_has_the_packages_version():
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    chart = yaml.safe_load((CHART / "Chart.yaml").read_text())
    assert chart["version"] == chart["appVersion"] == version


@pytest.mark.parametrize("values", VARIANTS.values(), ids=VARIANTS)
def test_the_api_server_accepts_every_object_and_restricted_admits_every_pod(kube, restricted, values):
    kube.add_namespace(NAMESPACE)
    objects = rendered(values, release="a-release-whose-name-is-as-long-as-helm-allows-012345", kube=kube)
    for each in objects:
        if not each["apiVersion"].startswith("monitoring.coreos.com"):
            kube.apply(each, dryRun="All")

    assert len(pod_templates(objects)) == (2 if values is VARIANTS["remote"] else 3)
    for template in pod_templates(objects):
        spec = template["spec"] | {"serviceAccountName": "default"}
        admitted = kube.create(pod("probe", restricted) | {"spec": spec}, dryRun="All")
        assert admitted["spec"]["containers"][0]["securityContext"]["readOnlyRootFilesystem"]


def test_placement_and_image_reach_every_pod():
    for template in pod_templates(rendered(EVERYTHING)):
        spec = template["spec"]
        assert spec["containers"][0]["image"] == "example.test/cics@sha256:" + "a" * 64
        assert spec["imagePullSecrets"] == [{"name": "pull"}]
        assert spec["tolerations"] == EVERYTHING["tolerations"]
        assert spec["nodeSelector"] == EVERYTHING["nodeSelector"]
        assert template["metadata"]["labels"]["team"] == "platform"
        assert template["metadata"]["annotations"]["sidecar.istio.io/inject"] == "false"
        assert "runAsUser" not in spec["securityContext"]


def test_the_service_monitor_finds_the_service_and_the_service_only_the_operator():
    objects = rendered(EVERYTHING)
    (monitor,), (service,) = of_kind(objects, "ServiceMonitor"), of_kind(objects, "Service")

    assert monitor["spec"]["selector"]["matchLabels"].items() <= service["metadata"]["labels"].items()
    assert monitor["spec"]["endpoints"][0]["port"] == service["spec"]["ports"][0]["name"]
    selected = [
        t for t in pod_templates(objects) if service["spec"]["selector"].items() <= t["metadata"]["labels"].items()
    ]
    assert [template["spec"]["containers"][0]["name"] for template in selected] == ["operator"]


@pytest.mark.parametrize(
    ("values", "named"),
    [
        ({"replicas": 3}, "replicas"),
        ({"operator": {"logFormat": "xml"}}, "logFormat"),
        ({"image": {"digest": "latest"}}, "digest"),
        ({"runAsUser": 0}, "runAsUser"),
    ],
)
def test_a_mistaken_value_is_refused_by_name(values, named):
    with pytest.raises(HelmError, match=named):
        rendered(values)


RIGHTS = [
    ("operator", "delete", "resourcequotas", "team", None, True),
    ("operator", "get", "secrets", NAMESPACE, "token", True),
    ("operator", "get", "secrets", NAMESPACE, "other", False),
    ("operator", "list", "secrets", NAMESPACE, None, False),
    ("operator", "get", "secrets", "team", "token", False),
    ("operator", "get", "configmaps", "kube-system", "carbon-intensity", True),
    ("operator", "get", "configmaps", "kube-system", "coredns", False),
    ("operator", "create", "pods", "team", None, False),
    ("operator", "delete", "pods", "team", None, False),
    ("operator", "patch", "jobs.batch", "team", None, False),
    ("operator", "patch", "clustershapings.cics.dev", None, None, False),
    ("operator", "update", "leases.coordination.k8s.io", NAMESPACE, "other", False),
    ("release", "delete", "resourcequotas", "team", None, True),
    ("release", "create", "resourcequotas", "team", None, False),
    ("release", "delete", "pods", "team", None, False),
    ("hub", "patch", "resourcequotas", "team", None, True),
    ("hub", "get", "secrets", NAMESPACE, "token", False),
]


def test_each_account_may_do_its_job_and_no_more(kube):
    kube.add_namespace(NAMESPACE)
    release = unique("cics")
    for each in rendered(EVERYTHING, release):
        if each["apiVersion"].startswith("rbac."):
            kube.apply(each)

    def allowed(account, verb, resource, namespace, name):
        plural, _, group = resource.partition(".")
        asked = {"verb": verb, "group": group, "resource": plural, "namespace": namespace, "name": name}
        spec = {"user": f"system:serviceaccount:{NAMESPACE}:{release}-{account}", "resourceAttributes": asked}
        review = kube.request("POST", "/apis/authorization.k8s.io/v1/subjectaccessreviews", {"spec": spec})
        return review["status"]["allowed"]

    def as_listed():
        assert [(*case[:-1], allowed(*case[:-1])) for case in RIGHTS] == RIGHTS
        return True

    eventually(as_listed, seconds=10)


@pytest.mark.parametrize("path", sorted(ROOT.glob("deploy/*.yaml")), ids=lambda path: path.name)
def test_the_plain_manifests_apply_and_hold_no_helm_hooks(kube, path):
    kube.add_namespace(NAMESPACE)
    # An older cluster refuses the admission policies, as the manual says.
    kinds = kube.api_versions()
    is_newest = kube.minor_version() >= 36
    served = [
        each for each in documents(path.read_text()) if is_newest or "{apiVersion}/{kind}".format(**each) in kinds
    ]
    applied = [kube.apply(each, dryRun="All") for each in served]

    assert applied
    assert not any("helm.sh/hook" in each["metadata"].get("annotations", {}) for each in applied)


NATIVE = "admissionregistration.k8s.io"
KYVERNO = "policies.kyverno.io/v1/MutatingPolicy"


@pytest.mark.parametrize(
    ("version", "served", "asked", "gates", "workloads"),
    [
        ("1.36.0", [], "Auto", f"{NATIVE}/v1", f"{NATIVE}/v1"),
        ("1.36.0", [KYVERNO, f"{NATIVE}/v1/MutatingAdmissionPolicy"], "Auto", f"{NATIVE}/v1", f"{NATIVE}/v1"),
        ("1.34.0", [KYVERNO, f"{NATIVE}/v1beta1/MutatingAdmissionPolicy"], "Auto", *[f"{NATIVE}/v1beta1"] * 2),
        ("1.34.0", [KYVERNO], "Auto", "policies.kyverno.io/v1", None),
        ("1.34.0", [], "Auto", None, None),
        ("1.34.0", [], "v1beta1", f"{NATIVE}/v1beta1", f"{NATIVE}/v1beta1"),
        ("1.34.0", [KYVERNO], "External", None, None),
    ],
)
def test_the_policies_take_the_best_form_that_the_cluster_serves(version, served, asked, gates, workloads):
    options = [f"--kube-version={version}", *(f"--api-versions={each}" for each in served)]
    text = helm("template", "cics", CHART, *options, values={"schedulingGates": {"enabled": True, "policy": asked}})
    policies = (each for each in documents(text) if each["kind"].startswith("Mutating"))
    forms = {(each["metadata"]["name"], each["apiVersion"]) for each in policies}
    assert forms == {form for form in (("cics-gate", gates), ("cics-workloads", workloads)) if form[1]}


def test_no_template_asks_for_what_helm_template_cannot_know():
    text = "".join(path.read_text() for path in CHART.glob("templates/*"))
    assert re.findall(r"\blookup\b|\.Release\.(?:Is\w+|Revision)|\b(?:now|rand\w+|uuidv4)\b", text) == []


def test_a_slow_node_can_be_given_time():
    objects = rendered({"operator": {"startupSeconds": 601}, "release": {"cronJob": {"deadlineSeconds": 900}}})
    ((operator,), (release,)) = of_kind(objects, "Deployment"), of_kind(objects, "CronJob")
    probe = operator["spec"]["template"]["spec"]["containers"][0]["startupProbe"]
    assert probe["periodSeconds"] * probe["failureThreshold"] == 602
    assert release["spec"]["jobTemplate"]["spec"]["activeDeadlineSeconds"] == 900
