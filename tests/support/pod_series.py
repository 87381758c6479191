"""The series that kube-state-metrics would have given for some pods, with the traps that real ones hold."""

import numpy as np


class PodSeries:
    """Samples for `tests.support.prometheus.prometheus`, taken every `step_s` from `start_s` until `end_s`."""

    def __init__(self, start_s, end_s, step_s=60, *, without=(), replicas=("ksm-0",), **labels):
        self.times_s = np.arange(int(start_s) + 7, int(end_s), step_s)
        self.lines, self._without, self._replicas, self._labels = [], without, replicas, labels
        self._count = 0

    def add(self, name, value, from_s=0, until_s=np.inf, **labels):
        times_s = self.times_s[self.times_s.searchsorted(from_s) : self.times_s.searchsorted(until_s)].tolist()
        for replica in self._replicas if times_s and name not in self._without else ():
            pairs = (self._labels | {"instance": replica} | labels).items()
            head = name + "{" + ",".join(f'{key}="{text}"' for key, text in pairs) + f"}} {value} "
            self.lines.append(head + f"\n{head}".join(map(str, times_s)) + "\n")

    def node(self, name, cpu):
        self.add("kube_node_status_allocatable", cpu, node=name, resource="cpu", unit="core")

    def job(self, namespace, name, created_s, deleted_s, owner=("<none>", "<none>")):
        own = {"namespace": namespace, "job_name": name}
        self.add("kube_job_created", created_s, created_s, deleted_s, **own)
        self.add("kube_job_owner", 1, created_s, deleted_s, **own, owner_kind=owner[0], owner_name=owner[1])

    def pod(self, namespace, name, cpus, times_s, owner=None, *, kept_s=600, priority_class="", labels=None):
        """`cpus` has a request for each container. `times_s` are those of its creation, start and end."""
        created_s, started_s, ended_s = times_s
        self._count += 1
        own, gone_s = {"namespace": namespace, "pod": name, "uid": f"uid-{self._count}"}, ended_s + kept_s
        kind, owner_name = owner or ("<none>", "<none>")
        self.add("kube_pod_created", created_s, created_s, gone_s, **own)
        self.add("kube_pod_owner", 1, created_s, gone_s, **own, owner_kind=kind, owner_name=owner_name)
        self.add("kube_pod_start_time", started_s, started_s, gone_s, **own)
        self.add("kube_pod_completion_time", ended_s, ended_s, gone_s, **own)
        if labels:
            self.add("kube_pod_labels", 1, created_s, gone_s, **own, **labels)
        for node, span in (("", (created_s, started_s)), ("node-a", (started_s, gone_s))):
            self.add("kube_pod_info", 1, *span, **own, node=node, priority_class=priority_class)
            for index, cpu in enumerate(cpus):
                request = {"container": f"c{index}", "resource": "cpu", "node": node}
                self.add("kube_pod_container_resource_requests", cpu, *span, **own, **request)
        for value, span in enumerate(((created_s, started_s), (started_s, ended_s), (ended_s, gone_s))):
            self.add("kube_pod_status_phase", value % 2, *span, **own, phase="Running")
        self.add("kube_pod_status_phase", 1, ended_s, gone_s, **own, phase="Succeeded")
        return own
