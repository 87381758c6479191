"""The Jobs of a simulated month. What each lacks, and for how long it has, is read from the API server alone."""

import time
from collections import Counter, defaultdict
from contextlib import suppress
from datetime import timedelta

from cics_engine.spec.fields import parse_quantity
from tests.support.kube import KubeError, condition, is_gated, job, unique

HOUR = timedelta(hours=1)
RUN_HOURS, STUCK = "run-hours", "stuck"
WORK_HOURS = "work-hours"
"""The label of a pausable Job, whose pod goes on where the last one was stopped."""
RUN = "month-run"
"""The label of Jobs that make one run. The operator does not know it, and has to go by their tool's own."""


def cpu_of(pod_spec):
    return parse_quantity(pod_spec["containers"][0]["resources"]["requests"]["cpu"])


def run_of(batch):
    return batch["metadata"]["labels"].get(RUN, batch["metadata"]["name"])


class Jobs:
    def __init__(self, month):
        self._month, self._kube, self._label = month, month.kube, unique("month")
        self._ends, self._pokes = {}, 10**6
        self.lacking = {}
        """By name, each Job that can run and how many pods it lacked at the last look."""
        self.lost_hours = defaultdict(list)
        """By run, the hours in which any of its Jobs lacked a pod."""
        self.paused = set()
        """The Jobs that have been."""
        self._worked_hours, self._next_steps = Counter(), {}
        self.submitted = []
        self._going_on = set()

    @property
    def are_done(self):
        """Whether every Job that can run was complete at the last look."""
        return not (self._going_on or self._next_steps)

    def build(self, team, cpu, *, hours=1, pods=1, waves=1, labels=None):
        labels = {self._label: ""} | (labels or {})
        batch = job(unique("batch"), team, cpu, pods=pods, priority_class=self._month.low, labels=labels)
        batch["spec"]["completions"] = pods * waves
        batch["spec"]["template"]["metadata"]["labels"] = self.pod_labels(hours) | labels
        return self._month.enforcer.prepared(batch)

    def pod_labels(self, hours):
        return {self._label: "", RUN_HOURS: str(hours)}

    def submit(self, batch):
        created = self._kube.create(batch)
        self._month.rig.proxy.date(dict(created, metadata=dict(created["metadata"])))
        if STUCK not in batch["metadata"]["labels"]:
            self.submitted.append(created)
        return created

    def submit_in_turn(self, stages):
        """Submits each list of Jobs once those of the one before are complete."""
        if stages:
            names = frozenset(self.submit(batch)["metadata"]["name"] for batch in stages[0])
            self._next_steps[names] = stages[1:]

    def pods(self):
        """Those that have not ended, terminating ones included."""
        return self._kube.list("Pod", labels=self._label, fields="status.phase!=Succeeded,status.phase!=Failed")

    def unfinished(self):
        return self._kube.list("Job", labels=f"{self._label},!ended")

    def end_hour(self):
        """Charges the hour to each Job that lacked a pod at the last look, unless Kueue has admitted it since."""
        admitted = set()
        # The API server may be down.
        with suppress(KubeError):
            admitted = self._month.enforcer.admitted_jobs()
        for run in {run_of(batch) for name, (batch, _) in self.lacking.items() if name not in admitted}:
            self.lost_hours[run].append(self._month.now + HOUR)

    def begin_hour(self):
        """Ends the pods whose time is up."""
        for key, (running, end) in list(self._ends.items()):
            self._worked_hours[running["metadata"]["labels"].get("job-name")] += 1
            if end <= self._month.now:
                # The API server may be down. The pod then runs for another hour.
                with suppress(KubeError):
                    self._month.rig.plane.kubelet.finish(running)
                    del self._ends[key]

    def admit(self):
        """Wakes the Jobs that fit or whose status is behind, since a real minute is many simulated hours."""
        deadline, poked_at = time.monotonic() + 15, {}
        while (behind := self._look()) and time.monotonic() < deadline:
            for metadata in behind:
                if time.monotonic() - poked_at.get(metadata["name"], 0) > 1:
                    # An edit of the spec is acted on at once, and one of an annotation only after a second.
                    self._pokes += 1
                    touch = {"spec": {"ttlSecondsAfterFinished": self._pokes}}
                    self._kube.patch("Job", metadata["name"], touch, metadata["namespace"])
                    poked_at[metadata["name"]] = time.monotonic()
            time.sleep(0.05)

    def _look(self):
        pods = [each for each in self.pods() if "deletionTimestamp" not in each["metadata"]]
        self._note_starts(pods)
        present = Counter(each["metadata"]["labels"].get("job-name") for each in pods)
        gated = Counter(each["metadata"]["labels"].get("job-name") for each in pods if is_gated(each))
        room = self._month.enforcer.room()
        self.lacking, behind = {}, []
        unfinished = self.unfinished()
        going_on = {each["metadata"]["name"] for each in unfinished}
        for names in [names for names in self._next_steps if names.isdisjoint(going_on)]:
            self.submit_in_turn(self._next_steps.pop(names))
            unfinished = self.unfinished()
        self._going_on = {each["metadata"]["name"] for each in unfinished if STUCK not in each["metadata"]["labels"]}
        for batch in unfinished:
            metadata, spec, status = batch["metadata"], batch["spec"], batch["status"]
            if condition(batch, "Complete"):
                self._kube.patch(
                    "Job", metadata["name"], {"metadata": {"labels": {"ended": ""}}}, metadata["namespace"]
                )
                behind += [metadata] if RUN in metadata["labels"] else []
                continue
            have, cpu = present[metadata["name"]], cpu_of(spec["template"]["spec"])
            missing = min(spec["parallelism"], spec["completions"] - status.get("succeeded", 0)) - have
            if spec["suspend"] and self._worked_hours[metadata["name"]]:
                self.paused.add(metadata["name"])
            fits = missing > 0 and not spec["suspend"] and cpu <= room.get(metadata["namespace"], cpu)
            if STUCK in metadata["labels"]:
                behind += [metadata] if fits and not have and metadata["labels"][STUCK] == "unschedulable" else []
                continue
            if (lacks := max(missing, 0) + gated[metadata["name"]]) > 0:
                self.lacking[metadata["name"]] = batch, lacks
            if fits or status.get("active", 0) != have or status.get("uncountedTerminatedPods"):
                behind.append(metadata)
        return behind

    def _note_starts(self, pods):
        running = {each["metadata"]["uid"]: each for each in pods if each["spec"].get("nodeName")}
        for each in pods:
            self._month.rig.proxy.date(dict(each, metadata=dict(each["metadata"])))
        self._ends = {uid: self._ends.get(uid) or (each, self._end_of(each)) for uid, each in running.items()}

    def _end_of(self, started):
        labels = started["metadata"]["labels"]
        done = self._worked_hours[labels["job-name"]] if WORK_HOURS in labels else 0
        return self._month.now + max(int(labels[RUN_HOURS]) - done, 1) * HOUR

    def held(self):
        """By namespace, the cores that Jobs which can run lack."""
        cores = Counter()
        for batch, missing in self.lacking.values():
            cores[batch["metadata"]["namespace"]] += missing * cpu_of(batch["spec"]["template"]["spec"])
        return cores
