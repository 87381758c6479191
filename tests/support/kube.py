"""A small synchronous Kubernetes client on plain dicts, and builders for the objects that tests need."""

import base64
import json
import os
import ssl
import tempfile
import time
import uuid
from pathlib import Path
from urllib.parse import urlencode

import urllib3
import yaml

# Kubernetes 1.29 serves only the beta.
_DISCOVERY = ",".join(
    f"application/json;g=apidiscovery.k8s.io;v={version};as=APIGroupDiscoveryList" for version in ("v2", "v2beta1")
)
SLOWNESS = int(os.environ.get("CICS_TEST_SLOWNESS", "1"))
"""By how much every wait is stretched, for a node that is emulated."""


class KubeError(Exception):
    def __init__(self, status, message):
        super().__init__(f"{status}: {message}")
        self.status = status
        self.message = message


def eventually(predicate, seconds=60, interval=0.1):
    """The first truthy result of `predicate`. A failed assertion, a missing key or a missing object means not yet."""
    deadline = time.monotonic() + seconds * SLOWNESS
    while True:
        try:
            if result := predicate():
                return result
            failure = AssertionError(f"still {result!r} after {seconds} s")
        except (AssertionError, LookupError, KubeError) as error:
            failure = error
        if time.monotonic() > deadline:
            raise failure
        time.sleep(interval)


def unique(prefix):
    return f"{prefix}-{uuid.uuid4().hex[:6]}"


def condition(resource, kind):
    """The status condition of that type, or an empty dict."""
    return next((each for each in resource.get("status", {}).get("conditions") or [] if each["type"] == kind), {})


def is_gated(pod):
    return {"name": "cics.dev/carbon"} in pod["spec"].get("schedulingGates", ())


def annotated(resource, **annotations):
    """With `cics.dev/` annotations: `max_delay="2h"` is `cics.dev/max-delay: 2h`."""
    notes = {f"cics.dev/{key.replace('_', '-')}": text for key, text in annotations.items()}
    return resource | {"metadata": resource["metadata"] | {"annotations": notes}}


def _tls(cluster, user):
    context = ssl.create_default_context(cadata=base64.b64decode(cluster["certificate-authority-data"]).decode())
    if "client-certificate-data" in user:
        with tempfile.NamedTemporaryFile() as pair:
            pair.write(b"\n".join(base64.b64decode(user[f"client-{part}-data"]) for part in ("certificate", "key")))
            pair.flush()
            context.load_cert_chain(pair.name)
    return context


class Kube:
    """Talks to the one cluster of a kubeconfig. A kind is `Job`, or `Workload.kueue.x-k8s.io` if it is ambiguous."""

    def __init__(self, kubeconfig):
        config = yaml.safe_load(Path(kubeconfig).read_text())
        ((cluster,), (user,)) = [each["cluster"] for each in config["clusters"]], [u["user"] for u in config["users"]]
        self.server = cluster["server"]
        self._headers = {"Authorization": f"Bearer {user['token']}"} if "token" in user else {}
        self._pool = urllib3.PoolManager(ssl_context=_tls(cluster, user), retries=False, timeout=60, maxsize=8)
        self._resources = {}

    def request(self, method, path, body=None, *, content_type="application/json", accept="application/json", **query):
        """Raises KubeError, with status 0 where the server cannot be reached."""
        url = f"{self.server}{path}?{urlencode({key: value for key, value in query.items() if value is not None})}"
        headers = self._headers | {"Content-Type": content_type, "Accept": accept}
        try:
            answer = self._pool.request(method, url, body=None if body is None else json.dumps(body), headers=headers)
        except urllib3.exceptions.HTTPError as error:
            raise KubeError(0, str(error)) from error
        is_json = "json" in answer.headers.get("Content-Type", "")
        content = answer.json() if is_json else answer.data.decode()
        if answer.status >= 400:
            raise KubeError(answer.status, content.get("message", "") if is_json else content)
        return content

    def _discover(self):
        found = {}
        for root in ("/api", "/apis"):
            for group in self.request("GET", root, accept=_DISCOVERY)["items"]:
                name = group["metadata"].get("name", "")
                preferred_first = [
                    (each["version"], r) for each in group["versions"] for r in each.get("resources", [])
                ]
                for version, resource in preferred_first:
                    prefix = f"/apis/{name}/{version}" if name else f"/api/{version}"
                    kind = resource.get("responseKind", {}).get("kind")
                    for key in (kind, f"{kind}.{name}", (prefix.split("/", 2)[2], kind)):
                        found.setdefault(key, (prefix, resource["resource"], resource["scope"] == "Namespaced"))
        self._resources = found

    def _path(self, kind, name=None, namespace=None, subresource=None):
        if kind not in self._resources:
            self._discover()
        if kind not in self._resources:
            raise KubeError(404, f"the server has no kind {kind}")
        prefix, plural, namespaced = self._resources[kind]
        scope = f"namespaces/{namespace}" if namespaced and namespace else None
        return "/".join(part for part in (prefix, scope, plural, name, subresource) if part)

    def _collection(self, resource):
        return self._path((resource["apiVersion"], resource["kind"]), None, resource["metadata"].get("namespace"))

    def create(self, resource, **query):
        return self.request("POST", self._collection(resource), resource, **{"fieldValidation": "Strict"} | query)

    def apply(self, resource, **query):
        """Server-side apply, taking over other managers' fields."""
        path = f"{self._collection(resource)}/{resource['metadata']['name']}"
        query = {"fieldManager": "tests", "force": "true", "fieldValidation": "Strict"} | query
        return self.request("PATCH", path, resource, content_type="application/apply-patch+yaml", **query)

    def get(self, kind, name, namespace=None):
        return self.request("GET", self._path(kind, name, namespace))

    def find(self, kind, name, namespace=None):
        """As `get`, but None for an object that does not exist."""
        return next(iter(self.list(kind, namespace, fields=f"metadata.name={name}")), None)

    def list(self, kind, namespace=None, *, labels=None, fields=None):
        path = self._path(kind, None, namespace)
        return self.request("GET", path, labelSelector=labels, fieldSelector=fields)["items"]

    def patch(self, kind, name, patch, namespace=None, *, subresource=None):
        """A merge patch from a dict, a JSON patch from a list."""
        style = "json" if isinstance(patch, list) else "merge"
        path = self._path(kind, name, namespace, subresource)
        return self.request("PATCH", path, patch, content_type=f"application/{style}-patch+json")

    def delete(self, kind, name, namespace=None, *, grace_seconds=None):
        """Deletes dependents too. An object that is already gone is no error."""
        path = self._path(kind, name, namespace)
        try:
            self.request("DELETE", path, propagationPolicy="Background", gracePeriodSeconds=grace_seconds)
        except KubeError as error:
            if error.status != 404:
                raise

    def serves(self, kind):
        self._discover()
        return kind in self._resources

    def api_versions(self):
        """Each group's versions, alone and with each of their kinds, as Helm and Argo CD list them."""
        self._discover()
        kinds = [key for key in self._resources if isinstance(key, tuple)]
        return sorted({version for version, _ in kinds} | {f"{version}/{kind}" for version, kind in kinds})

    def minor_version(self):
        return int(self.request("GET", "/version")["gitVersion"].split(".")[1])

    def add_namespace(self, name, labels=None):
        """Returns the name once the namespace takes pods, which needs its default ServiceAccount."""
        self.apply(_resource("v1", "Namespace", name, labels=labels))
        eventually(lambda: self.get("ServiceAccount", "default", name))
        return name

    def add_node(self, name, cpu="64", *, labels=None, extended=None):
        """A Ready node that takes pods. `extended` is, for example, {"nvidia.com/gpu": "8"}."""
        room = {"cpu": str(cpu), "memory": "1Ti", "pods": "5000"} | (extended or {})
        status = {"capacity": room, "allocatable": room, "conditions": [{"type": "Ready", "status": "True"}]}
        self.create(_resource("v1", "Node", name, labels=labels, status=status))
        # Admission taints a new node as not ready, and the controller that would clear that is not running.
        return self.patch("Node", name, {"spec": {"taints": None}})

    def add_crds(self, definitions):
        for definition in definitions:
            self.apply(definition)
        for definition in definitions:
            self._wait_until_served(definition)

    def _wait_until_served(self, definition):
        name, spec = definition["metadata"]["name"], definition["spec"]
        eventually(lambda: condition(self.get("CustomResourceDefinition", name), "Established")["status"] == "True")
        eventually(lambda: self.list(f"{spec['names']['kind']}.{spec['group']}") is not None)

    def wake(self, held_job):
        """Makes the Job controller retry now. By itself it retries a refused Job only once a minute."""
        metadata = held_job["metadata"]
        touch = {"metadata": {"annotations": {"test.cics.dev/woken": unique("at")}}}
        return self.patch("Job", metadata["name"], touch, metadata["namespace"])

    def pods_of(self, owner_job):
        metadata = owner_job["metadata"]
        return self.list("Pod", metadata["namespace"], labels=f"batch.kubernetes.io/job-name={metadata['name']}")


def _resource(api_version, kind, name, namespace=None, *, labels=None, **content):
    metadata = {"name": name, "namespace": namespace, "labels": labels}
    return {"apiVersion": api_version, "kind": kind, "metadata": {k: v for k, v in metadata.items() if v}} | content


def priority_class(name, value=0):
    return _resource("scheduling.k8s.io/v1", "PriorityClass", name, value=value)


def config_map(name, namespace, data):
    return _resource("v1", "ConfigMap", name, namespace, data=data)


def pod(name, namespace, cpu="1", *, priority_class=None, seconds=None, extended=None, labels=None):
    """Runs for `seconds`, or until the test ends it, under the stand-in and a real kubelet alike. `cpu` may be None."""
    container = {
        "name": "work",
        "image": os.environ.get("CICS_TEST_IMAGE", "busybox:1.37"),
        "command": ["sleep", str(86400 if seconds is None else seconds)],
        "resources": {"requests": {} if cpu is None else {"cpu": str(cpu)}, "limits": extended or {}},
    }
    spec = {"containers": [container], "restartPolicy": "Never", "terminationGracePeriodSeconds": 1}
    if priority_class:
        spec["priorityClassName"] = priority_class
    return _resource("v1", "Pod", name, namespace, labels=labels, spec=spec)


def job(name, namespace, cpu="1", *, pods=1, priority_class=None, seconds=None, extended=None, labels=None, **spec):
    """`pods` pods at once. Further keywords go into the Job's spec, such as suspend=True."""
    model = pod(name, namespace, cpu, priority_class=priority_class, seconds=seconds, extended=extended)
    template = {"metadata": {}, "spec": model["spec"]}
    spec = {"parallelism": pods, "completions": pods, "template": template} | spec
    return _resource("batch/v1", "Job", name, namespace, labels=labels, spec=spec)
