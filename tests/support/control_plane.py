"""Kubernetes' own etcd, API server, controller manager and scheduler, as plain processes on loopback."""

import base64
import contextlib
import functools
import json
import os
import secrets
import subprocess
import tempfile
from pathlib import Path

import yaml

from tests.support.binaries import ROOT, binary, installed
from tests.support.kube import Kube, KubeError, eventually, unique
from tests.support.kubelet import Kubelet
from tests.support.processes import Process, free_port

OWN_CONTEXT = "cics-test"
"""What a ControlPlane calls its context, its cluster and its user."""


def documents(text):
    return [each for each in yaml.load_all(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader)) if each]


def project_crds():
    return [each for path in sorted(ROOT.glob("crds/*.yaml")) for each in documents(path.read_text())]


@functools.cache
def minor_version():
    """That of the Kubernetes which a ControlPlane runs."""
    return int(subprocess.check_output([binary("kube-apiserver"), "--version"], text=True).split(".")[1])


def _policy_flags(*, are_wanted):
    if are_wanted and minor_version() in (34, 35):
        beta = "--runtime-config=admissionregistration.k8s.io/v1beta1=true"
        return [beta, "--feature-gates=MutatingAdmissionPolicy=true"]
    if not are_wanted and minor_version() >= 36:
        kinds = ("mutatingadmissionpolicies", "mutatingadmissionpolicybindings")
        unserved = ",".join(f"admissionregistration.k8s.io/v1/{kind}=false" for kind in kinds)
        return [f"--runtime-config={unserved}", "--disable-admission-plugins=MutatingAdmissionPolicy"]
    return []


class Cluster:
    """Any cluster that a test may use: `kubeconfig` is an administrator's, and `kube` a client for it."""

    def __init__(self, kubeconfig):
        self.kubeconfig = Path(kubeconfig)
        self.kube = Kube(kubeconfig)

    def kubeconfig_for(self, service_account, namespace):
        """The path of a kubeconfig with the rights of that ServiceAccount and no others."""
        path = f"/api/v1/namespaces/{namespace}/serviceaccounts/{service_account}/token"
        token = self.kube.request("POST", path, {"spec": {"expirationSeconds": 86400}})["status"]["token"]
        config = yaml.safe_load(self.kubeconfig.read_text())
        config["users"][0]["user"] = {"token": token}
        config["contexts"][0]["context"]["namespace"] = namespace
        return _write_private(self.kubeconfig.with_name(unique(service_account)), json.dumps(config))


class ControlPlane(Cluster):
    """A context manager. It starts with no nodes: add them with `kube.add_node`."""

    def __init__(self, *, crds=True, kubelet=True, policies=True, api_server_flags=(), controller_manager_flags=()):
        """It serves MutatingAdmissionPolicy only with `policies`, and then as a beta where it must."""
        api_server_flags = [*_policy_flags(are_wanted=policies), *api_server_flags]
        self._with_crds, self._with_kubelet = crds, kubelet
        self._api_server_flags, self._controller_manager_flags = api_server_flags, controller_manager_flags

    def __enter__(self):
        with contextlib.ExitStack() as stack:
            self.folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="cics-cluster-")))
            self._start_api_server(stack, self._start_etcd(stack))
            self._start_controllers(stack)
            if self._with_crds:
                self.kube.add_crds(project_crds())
            if self._with_kubelet:
                self.kubelet = stack.enter_context(Kubelet(self.kube))
            self._controller_manager.wait_until(lambda: self.kube.find("ServiceAccount", "default", "default"))
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_):
        self._stack.close()

    def stop_api_server(self):
        self._api_server.stop()

    def start_api_server(self):
        """On the same port, with the same certificate and data. Returns when it is ready."""
        self._api_server.start()
        self._api_server.wait_until(self._is_ready)

    def stop_controller_manager(self):
        self._controller_manager.stop()

    def start_controller_manager(self):
        """Returns when its controllers act."""
        self._controller_manager.start()
        self.kube.delete("ServiceAccount", "default", "kube-public")
        eventually(lambda: self.kube.get("ServiceAccount", "default", "kube-public"))

    def _process(self, name, *flags):
        return Process([binary(name), *flags], self.folder / f"{name}.log")

    def _start_etcd(self, stack):
        client, peer = (f"http://127.0.0.1:{free_port()}" for _ in range(2))
        etcd = self._process(
            "etcd",
            f"--data-dir={self.folder / 'etcd'}",
            f"--listen-client-urls={client}",
            f"--advertise-client-urls={client}",
            f"--listen-peer-urls={peer}",
            f"--initial-advertise-peer-urls={peer}",
            f"--initial-cluster=default={peer}",
            "--unsafe-no-fsync",
        )
        stack.enter_context(etcd)
        return client

    def _start_api_server(self, stack, etcd_url):
        port, token, key = free_port(), secrets.token_hex(16), self.folder / "service-accounts.key"
        subprocess.run(
            [installed("openssl", "openssl"), "genrsa", "-out", key, "2048"], check=True, capture_output=True
        )
        self._api_server = self._process(
            "kube-apiserver",
            f"--etcd-servers={etcd_url}",
            f"--cert-dir={self.folder}",
            "--bind-address=127.0.0.1",
            "--advertise-address=127.0.0.1",
            f"--secure-port={port}",
            "--endpoint-reconciler-type=none",
            "--authorization-mode=RBAC",
            f"--token-auth-file={_write_private(self.folder / 'tokens.csv', f'{token},admin,admin,system:masters')}",
            f"--service-account-key-file={key}",
            f"--service-account-signing-key-file={key}",
            "--service-account-issuer=https://kubernetes.default.svc",
            "--service-cluster-ip-range=10.96.0.0/16",
            *self._api_server_flags,
        )
        stack.enter_context(self._api_server)
        # The key is written after the certificate, so the certificate is whole by then.
        self._api_server.wait_until((self.folder / "apiserver.key").exists)
        authority = base64.b64encode((self.folder / "apiserver.crt").read_bytes()).decode()
        cluster = {"server": f"https://127.0.0.1:{port}", "certificate-authority-data": authority}
        config = {
            "apiVersion": "v1",
            "kind": "Config",
            "clusters": [{"name": OWN_CONTEXT, "cluster": cluster}],
            "users": [{"name": OWN_CONTEXT, "user": {"token": token}}],
            "contexts": [{"name": OWN_CONTEXT, "context": {"cluster": OWN_CONTEXT, "user": OWN_CONTEXT}}],
            "current-context": OWN_CONTEXT,
        }
        super().__init__(_write_private(self.folder / "kubeconfig", yaml.safe_dump(config)))
        self._api_server.wait_until(self._is_ready)

    def _start_controllers(self, stack):
        common = [f"--kubeconfig={self.kubeconfig}", "--leader-elect=false", "--secure-port=0"]
        self._controller_manager = self._process(
            "kube-controller-manager",
            *common,
            # No kubelet sends heartbeats, so that controller would declare every node lost.
            "--controllers=*,-node-lifecycle-controller",
            f"--service-account-private-key-file={self.folder / 'service-accounts.key'}",
            f"--root-ca-file={self.folder / 'apiserver.crt'}",
            f"--flex-volume-plugin-dir={self.folder / 'volume-plugins'}",
            *self._controller_manager_flags,
        )
        stack.enter_context(self._controller_manager)
        stack.enter_context(self._process("kube-scheduler", *common))

    def _is_ready(self):
        with contextlib.suppress(KubeError):
            return self.kube.request("GET", "/readyz") == "ok"
        return False


def existing_cluster(context, folder):
    """The cluster behind a kubectl context. Tests create and delete freely, so only our own clusters will do."""
    if context not in (OWN_CONTEXT, "kind-cics") and not context.startswith("kind-cics-"):
        raise ValueError(
            f"refusing to test on the context {context!r}: only {OWN_CONTEXT} and kind-cics* are throwaway"
        )
    config = yaml.safe_load(Path(os.environ.get("KUBECONFIG") or Path.home() / ".kube" / "config").read_text())
    # kind gives its cluster and user the context's name. Leaving the rest out keeps tests away from other clusters.
    own = {
        part: [each for each in config[part] if each["name"] == context] for part in ("clusters", "users", "contexts")
    }
    text = yaml.safe_dump(config | own | {"current-context": context})
    return Cluster(_write_private(Path(folder) / "kubeconfig", text))


def _write_private(path, text):
    with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600), "w") as file:
        file.write(text)
    return path
