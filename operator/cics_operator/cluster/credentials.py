"""How to reach a cluster: our own as kubectl would, and a remote one from a kubeconfig that is not trusted."""

import base64
import os
import ssl
import tempfile
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml
from kubernetes import config
from kubernetes.client import Configuration
from kubernetes.config.kube_config import KubeConfigLoader, KubeConfigMerger

from cics_engine.errors import InputError
from cics_operator.proxies import proxy_for

_POD_NAMESPACE = Path("/var/run/secrets/kubernetes.io/serviceaccount/namespace")
# Listing what is allowed, since every other key runs a program, reads a local file or redirects the traffic.
_INLINE_KEYS = {
    "cluster": {
        "server",
        "certificate-authority-data",
        "insecure-skip-tls-verify",
        "tls-server-name",
        "disable-compression",
        "extensions",
    },
    "user": {"token", "client-certificate-data", "client-key-data", "extensions"},
}


@dataclass(frozen=True)
class Credentials:
    server: str
    tls: ssl.SSLContext
    authorization: Callable[[], str | None] = field(repr=False)
    """The header's present value. It may block, as it rereads a rotated token or runs a kubeconfig's plugin."""
    tls_server_name: str | None = None
    proxy: str | None = None
    namespace: str = "default"


def own_credentials(context: str | None = None) -> Credentials:
    """From `KUBECONFIG` if set, else from the pod's ServiceAccount, else from `~/.kube/config`.

    A token is renewed, but a client certificate is read only once, also one that an `exec` plugin makes. A process
    whose certificate has expired must be restarted.
    """
    # The client would take a proxy from the environment and ignore NO_PROXY. A kubeconfig's own still counts.
    loaded = Configuration(proxy="")
    path = os.environ.get("KUBECONFIG")
    try:
        if not (path or context) and "KUBERNETES_SERVICE_HOST" in os.environ:
            config.load_incluster_config(client_configuration=loaded)
            namespace = _POD_NAMESPACE.read_text().strip()
        else:
            config.load_kube_config(path, context, client_configuration=loaded, persist_config=False)
            merged = KubeConfigMerger(path or config.KUBE_CONFIG_DEFAULT_LOCATION).config
            namespace = KubeConfigLoader(merged, context).current_context["context"].get("namespace", "default")
        tls = _tls(verify=loaded.verify_ssl, cafile=loaded.ssl_ca_cert)
        if loaded.cert_file:
            tls.load_cert_chain(loaded.cert_file, loaded.key_file)
    except yaml.YAMLError:
        # The parser's message quotes the line, which may hold a token.
        raise InputError(path or "kubeconfig", "it is not valid YAML") from None
    except (config.ConfigException, OSError, ValueError, TypeError, KeyError, AttributeError) as error:
        raise InputError(path or "kubeconfig", f"no usable cluster ({error}); set KUBECONFIG or --context") from None

    def authorization() -> str | None:
        return next((str(entry["value"]) for entry in loaded.auth_settings().values() if entry["value"]), None)

    server = loaded.host.rstrip("/")
    return Credentials(server, tls, authorization, loaded.tls_server_name, loaded.proxy or proxy_for(server), namespace)


def remote_credentials(source: str, kubeconfig: bytes) -> Credentials:
    """Whoever can write the Secret must not gain the operator's own files or run programs as it."""
    try:
        document = yaml.safe_load(kubeconfig)
        _refuse_outside_references(source, document)
        context = _named(document, "context", document.get("current-context") or document["contexts"][0]["name"])
        cluster, user = _named(document, "cluster", context["cluster"]), _named(document, "user", context["user"])
        server = cluster["server"].rstrip("/")
        if not server.startswith("https://"):
            raise InputError(source, "the server must be an https:// address")
        authority = base64.b64decode(cluster.get("certificate-authority-data", "")).decode()
        tls = _tls(verify=not cluster.get("insecure-skip-tls-verify"), cadata=authority or None)
        if "client-certificate-data" in user:
            # The ssl module takes a client certificate from a file only.
            with tempfile.NamedTemporaryFile() as pem:
                pem.write(b"\n".join(base64.b64decode(user[k]) for k in ("client-certificate-data", "client-key-data")))
                pem.flush()
                tls.load_cert_chain(pem.name, password="")
        header = f"Bearer {user['token'].strip()}" if user.get("token") else None
    except InputError:
        raise
    except (yaml.YAMLError, LookupError, TypeError, AttributeError, ValueError, ssl.SSLError):
        raise InputError(source, "it is not a kubeconfig with a current context, a server and a user") from None
    return Credentials(server, tls, lambda: header, cluster.get("tls-server-name"))


def _refuse_outside_references(source: str, document: dict[str, Any]) -> None:
    for kind, allowed in _INLINE_KEYS.items():
        for entry in document[f"{kind}s"]:
            if refused := sorted(key for key, value in entry[kind].items() if value and key not in allowed):
                cause = f"{kind} key {refused[0]!r} is refused: give a token or certificates inline (the -data keys)"
                raise InputError(source, cause)


def _named(document: dict[str, Any], kind: str, name: str) -> Any:
    return {entry["name"]: entry[kind] for entry in document[f"{kind}s"]}[name]


def _tls(*, verify: bool, cafile: str | None = None, cadata: str | None = None) -> ssl.SSLContext:
    context = ssl.create_default_context(cafile=cafile, cadata=cadata)
    # Python 3.13 turned this on, and the authorities of older clusters lack the extensions it demands.
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    if not verify:
        context.check_hostname = False
        context.verify_mode = ssl.CERT_NONE
    return context
