"""The real Kyverno's admission controller on a ControlPlane, under the account that its own manifests give it."""

import contextlib
import os

from tests.support.binaries import KYVERNO_MANIFESTS, ROOT, binary
from tests.support.control_plane import documents
from tests.support.kube import KubeError
from tests.support.processes import Process, free_port

_NAMESPACE, _ACCOUNT = "kyverno", "kyverno-admission-controller"


@contextlib.contextmanager
def running_kyverno(plane):
    """It registers its own webhooks, on loopback. Those stay afterwards, as they do when Kyverno crashes."""
    program, kube, port = binary("kyverno"), plane.kube, free_port()
    manifests = documents(program.with_name(KYVERNO_MANIFESTS).read_text())
    kube.add_crds([each for each in manifests if each["kind"] == "CustomResourceDefinition"])
    for each in manifests:
        if each["kind"] not in ("CustomResourceDefinition", "Deployment", "Service"):
            kube.apply(each)
    flags = {
        "kubeconfig": plane.kubeconfig_for(_ACCOUNT, _NAMESPACE),
        "serverIP": f"127.0.0.1:{port}",
        "webhookServerHost": "127.0.0.1",
        "webhookServerPort": port,
        "caSecretName": "kyverno-ca",
        "tlsSecretName": "kyverno-pair",
        "backgroundServiceAccountName": f"system:serviceaccount:{_NAMESPACE}:kyverno-background-controller",
        "reportsServiceAccountName": f"system:serviceaccount:{_NAMESPACE}:kyverno-reports-controller",
        "loggingFormat": "json",
        "disableMetrics": "true",
        "controllerRuntimeMetricsAddress": "0",
        # The others would ask the clouds for credentials.
        "registryCredentialHelpers": "default",
    }
    environment = {
        "PATH": os.environ["PATH"],
        "HOME": str(plane.folder),
        "INIT_CONFIG": "kyverno",
        "METRICS_CONFIG": "kyverno-metrics",
        "KYVERNO_NAMESPACE": _NAMESPACE,
        "KYVERNO_POD_NAME": "kyverno",
        "KYVERNO_SERVICEACCOUNT_NAME": _ACCOUNT,
        "KYVERNO_ROLE_NAME": "kyverno:admission-controller",
        "KYVERNO_SVC": "kyverno-svc",
        "KYVERNO_DEPLOYMENT": _ACCOUNT,
    }
    command = [program, *(f"--{name}={value}" for name, value in flags.items())]
    with Process(command, plane.folder / "kyverno.log", env=environment) as kyverno:
        kyverno.wait_until(lambda: _admits_policies(kube))
        yield kyverno


def _admits_policies(kube):
    """Whether its webhook for policies is registered, and answers."""
    (policy,) = documents((ROOT / "deploy" / "gates" / "kyverno.yaml").read_text())
    with contextlib.suppress(KubeError):
        is_registered = kube.find("ValidatingWebhookConfiguration", "kyverno-policy-validating-webhook-cfg")
        return is_registered and kube.create(policy, dryRun="All")
    return False
