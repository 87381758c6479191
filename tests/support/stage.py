"""One test's corner of a shared cluster: its namespaces, its ClusterShapings, and shorthand for looking at them."""

import json
import os
import subprocess
import sys
from datetime import timedelta

import numpy as np

from cics_engine.spec.fields import parse_quantity
from tests.support.kube import KubeError, annotated, condition, config_map, eventually, is_gated, pod, unique
from tests.support.policies import needs_mutating_policies
from tests.support.workloads import cron_job

LABEL = "test.cics.dev/stage"
DIRTY_HOURS = 6
# A pod that comes and goes between two passes is in no snapshot.
LONG_ENOUGH_TO_SEE_S = 7
_WORK = (
    ("/apis/batch/v1", "cronjobs"),
    ("/apis/batch/v1", "jobs"),
    ("/apis/apps/v1", "deployments"),
    ("/apis/apps/v1", "statefulsets"),
    ("/apis/apps/v1", "daemonsets"),
    ("/api/v1", "pods"),
)


def hour_start(moment):
    return moment.replace(minute=0, second=0, microsecond=0)


def zone_where_it_is(hour, now):
    """A time zone in which `now` falls in that hour of the day."""
    ahead = (hour - now.hour + 12) % 24 - 12
    return f"Etc/GMT{-ahead:+d}"


def dirty_now(now, hours=DIRTY_HOURS):
    """A typical day in `now`'s zone that is dirty from the last hour for some hours to come, and clean after."""
    return [600 if (hour - now.hour + 1) % 24 <= hours else 80 for hour in range(24)]


def table(header, start, rows):
    lines = [",".join([(start + timedelta(hours=n)).isoformat(), *map(str, row)]) for n, row in enumerate(rows)]
    return "\n".join([header, *lines]) + "\n"


def generated_history(now, inflexible=0.0, flexible=20.0, days=28):
    """A history file that ends at the current hour."""
    noise = 1 + 0.03 * np.random.default_rng(7).standard_normal((24 * days, 2))
    start = hour_start(now) - timedelta(days=days)
    return table("time,inflexible_usage,flexible_usage", start, (noise * [inflexible, flexible]).round(3))


class Stage:
    """A context manager that deletes the cluster-wide objects made through it, and the work in its namespaces."""

    def __init__(self, kube, operator, plane=None):
        self.kube, self.operator, self.clock, self.plane = kube, operator, operator.clock, plane
        self.name = unique("batch")
        self._made, self._namespaces, self._flexible, self._cordoned = [], [], [], []

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for name in self._cordoned:
            self.kube.patch("Node", name, {"spec": {"unschedulable": False}})
        for kind, name in reversed(self._made):
            self.kube.delete(kind, name)
        for kube, namespace in self._namespaces:
            for group, plural in _WORK:
                path = f"{group}/namespaces/{namespace}/{plural}"
                kube.request("DELETE", path, gracePeriodSeconds=0, propagationPolicy="Background")

    def add(self, resource, **query):
        applied = self.kube.apply(resource, **query)
        self._made.append((resource["kind"], resource["metadata"]["name"]))
        return applied

    def namespace(self, *, flexible=True, kube=None, name=None):
        kube = kube or self.kube
        name = kube.add_namespace(name or unique("team"), {LABEL: self.name} if flexible else None)
        self._namespaces.append((kube, name))
        if flexible:
            self._flexible.append((kube, name))
        return name

    def node(self, cpu, labels=None):
        name = unique("node")
        self._made.append(("Node", name))
        self.kube.add_node(name, cpu, labels={"kubernetes.io/hostname": name} | (labels or {}))
        return name

    def only_nodes(self, *sizes, labels=None):
        """Cordons the cluster's nodes for the rest of the test, and adds these."""
        self._cordoned += [each["metadata"]["name"] for each in self.kube.list("Node")]
        for name in self._cordoned:
            self.kube.patch("Node", name, {"spec": {"unschedulable": True}})
        return [self.node(cpu, labels) for cpu in sizes]

    def file(self, text):
        """A reference to a new ConfigMap that holds the text."""
        name = unique("file")
        self.kube.create(config_map(name, self.operator.namespace, {"data.csv": text}))
        return {"configMap": {"name": name, "key": "data.csv"}}

    def manifest(self, name=None, *, classes=(), labels=None, **spec):
        """By default Adaptive on 100 cores, in a dirty hour."""
        flexible = {"namespaceSelector": {"matchLabels": {LABEL: self.name}}, "priorityClasses": list(classes)}
        spec = {"flexible": flexible, "carbon": {"typicalDay": dirty_now(self.clock())}, "capacity": "100"} | spec
        return {
            "apiVersion": "cics.dev/v1alpha1",
            "kind": "ClusterShaping",
            "metadata": {"name": name or self.name, "labels": labels or {}},
            "spec": {key: value for key, value in spec.items() if value is not None},
        }

    def shape(self, name=None, *, phase="Shaping", **spec):
        """Applies a ClusterShaping, and returns its status once it is in that phase."""
        if phase == "Shaping" and spec.get("enforcement") == "SchedulingGate":
            needs_mutating_policies(self.kube)
        self.add(self.manifest(name, **spec))
        # Each kind has its own watch, so the operator may meet the resource before the namespaces made ahead of it.
        if phase in ("Shaping", "Observing") and not spec.keys() & {"flexible", "kueue"}:
            selected = [each for kube, each in self._flexible if (kube is not self.kube) == ("cluster" in spec)]
            eventually(lambda: all(each in self._named_in_status(name) for each in selected))
        return self.reaches(phase, name)

    def _named_in_status(self, name):
        """A namespace is either a tenant or, where it is left unshaped, in a condition."""
        status = self.status(name)
        return str((status.get("tenants"), status["conditions"]))

    def shape_day_ahead(self, name=None, **spec):
        """The paper's method, on a history of 20 flexible cores and no others."""
        now = self.clock()
        # The day begins with the dirty hours, so that its clean ones are still ahead.
        day = {"timeZone": zone_where_it_is(1, now), "carbon": {"typicalDay": dirty_now(now.replace(hour=1))}}
        return self.shape(name, **{"strategy": "DayAhead", "history": self.file(generated_history(now))} | day | spec)

    def resource(self, name=None):
        return self.kube.get("ClusterShaping", name or self.name)

    def status(self, name=None):
        return self.resource(name)["status"]

    def condition(self, kind, name=None):
        return condition(self.resource(name), kind)

    def reaches(self, phase, name=None, seconds=60):
        """The status, once it shows this phase for the latest spec and nothing is left to apply."""

        def settled():
            resource = self.resource(name)
            status = resource["status"]
            assert (status["phase"], status["observedGeneration"]) == (phase, resource["metadata"]["generation"]), (
                status
            )
            assert condition(resource, "Applied").get("status") != "False", status
            return status

        return eventually(settled, seconds)

    def jump_to(self, moment, name=None):
        """Sets the clock, and waits until the operator has decided for that hour."""
        self.clock.set(moment)
        passed = "cics_last_pass_timestamp_seconds"
        eventually(
            lambda: 0 <= (self.operator.metric(passed, shaping=name or self.name) or 0) - moment.timestamp() < 900
        )
        # The metric moves just before the status does.
        hour = f"{hour_start(moment):%FT%TZ}"
        eventually(lambda: all(first["start"] == hour for first in self.status(name)["curve"][:1]))

    def jump_to_clean_hour(self):
        self.jump_to(hour_start(self.clock()) + timedelta(hours=DIRTY_HOURS, minutes=1))

    def annotate(self, key, value, name=None):
        self.kube.patch("ClusterShaping", name or self.name, {"metadata": {"annotations": {key: value}}})

    def quota(self, namespace, name=None, kube=None):
        return (kube or self.kube).find("ResourceQuota", f"cics-{name or self.name}", namespace)

    def limit(self, namespace, name=None, kube=None):
        """What admission enforces. None where we have no quota."""
        hard = (self.quota(namespace, name, kube) or {}).get("status", {}).get("hard")
        return parse_quantity(next(iter(hard.values()))) if hard else None

    def enforced(self, namespace, *, quota="cics-"):
        """Waits for admission to enforce the quota whose name begins so.

        A new one lets every pod in until its `status.hard` is filled, and may not count those for minutes.
        """

        def refuses():
            try:
                self.kube.create(pod("probe", namespace, cpu="1M"), dryRun="All")
            except KubeError as error:
                return f"exceeded quota: {quota}" in error.message
            return False

        eventually(refuses)

    def events(self, name=None):
        return self.kube.list("Event", "default", fields=f"involvedObject.uid={self.resource(name)['metadata']['uid']}")

    def gating(self, namespace, **options):
        """Waits for admission to gate new pods there."""
        probe = annotated(pod("probe", namespace, **options), expected_duration="1h")
        eventually(lambda: is_gated(self.kube.create(probe, dryRun="All")))

    def release_job(self, namespace, lifts="Quota Kueue SchedulingGate", **spec):
        """A CronJob that passes for the chart's, and never runs."""
        resource = cron_job("release", namespace, cpu=None)
        resource["metadata"] |= {"annotations": {"cics.dev/lifts": lifts}}
        resource["metadata"]["labels"] = {"app.kubernetes.io/name": "cics", "app.kubernetes.io/component": "release"}
        return self.kube.apply(resource | {"spec": resource["spec"] | spec})

    def later(self, minutes):
        """A clock that is this far ahead of the operator's."""
        return lambda: self.clock() + timedelta(minutes=minutes)

    def restart_operator(self):
        self.operator.stop()
        self.kube.delete("Lease", "cics", self.operator.namespace)
        self.operator.start()
        self.operator.wait_until_leading()

    def why(self, subject, namespace, kubeconfig=None):
        """What `cics why` says, as JSON."""
        command = [sys.executable, "-m", "cics_operator", "why", subject, "-n", namespace, "-o", "json"]
        environment = os.environ | {"KUBECONFIG": str(kubeconfig or self.plane.kubeconfig)}
        return json.loads(subprocess.check_output(command, env=environment))

    def viewer(self, namespace):
        """A kubeconfig that can read only that namespace's work."""
        rbac, metadata = "rbac.authorization.k8s.io", {"name": "viewer", "namespace": namespace}
        kinds = ["pods", "jobs", "workloads", "events", "resourcequotas"]
        rules = [{"apiGroups": ["", "batch", "kueue.x-k8s.io"], "resources": kinds, "verbs": ["get", "list"]}]
        binding = {
            "roleRef": {"apiGroup": rbac, "kind": "Role", "name": "viewer"},
            "subjects": [{"kind": "ServiceAccount", "name": "default", "namespace": namespace}],
        }
        for kind, content in (("Role", {"rules": rules}), ("RoleBinding", binding)):
            self.kube.apply({"apiVersion": f"{rbac}/v1", "kind": kind, "metadata": metadata} | content)
        return self.plane.kubeconfig_for("default", namespace)

    def running(self, job, pods=1, seconds=60):
        """Waits for the Job to have exactly this many running pods."""

        def found():
            running = [each for each in self.kube.pods_of(job) if each["status"]["phase"] == "Running"]
            assert len(running) == pods, (len(running), self.status())
            return running or True

        return eventually(found, seconds)

    def refusal(self, job, kube=None):
        """Waits for our quota to refuse a pod of the Job."""
        metadata = job["metadata"]
        fields = f"reason=FailedCreate,involvedObject.uid={metadata['uid']}"
        events = eventually(lambda: (kube or self.kube).list("Event", metadata["namespace"], fields=fields))
        assert "quota: cics-" in events[0]["message"]
        return events[0]["message"]

    def admitted(self, job, pods=1, kube=None):
        """Waits for the Job to have this many pods, waking its controller rather than sitting out its back-off."""
        kube = kube or self.kube

        def enough():
            kube.wake(job)
            found = kube.pods_of(job)
            assert len(found) >= pods, self._why_refused(job, kube)
            return found

        return eventually(enough, interval=0.5)

    def _why_refused(self, job, kube):
        """What the operator, the namespace's quotas and the Job controller each say."""
        namespace = job["metadata"]["namespace"]
        resources = *self.kube.list("ClusterShaping"), *kube.list("ResourceQuota", namespace)
        events = kube.list("Event", namespace, fields="reason=FailedCreate")
        return [each.get("status") for each in resources], [each["message"] for each in events[-3:]]
