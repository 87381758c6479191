"""What a simulated month needs to know of each enforcer: how to ask for it, and what it leaves in the cluster."""

import json
from contextlib import nullcontext

from cics_engine.spec.fields import parse_quantity
from tests.support.kube import condition, is_gated
from tests.support.kueue import QUEUE_LABEL, cluster_queue, local_queue, resource_flavor, running_kueue
from tests.support.rig import EXPIRES


class Quotas:
    spares_services = False
    """Whether a team that runs a service in scope is still shaped."""

    def __init__(self, kube):
        self.kube = kube

    def running(self, plane):
        return nullcontext()

    def spec(self, teams, flexible):
        return {"flexible": flexible}

    def prepared(self, batch):
        return batch

    def admitted_jobs(self):
        """The names of those that a queue has admitted, whether or not they have their pods yet."""
        return set()

    def unanswered(self, jobs):
        """Those of these Jobs that a queue has yet to bring before the operator, or to admit."""
        return set()

    def _quotas(self, shaping=None):
        found = self.kube.list("ResourceQuota", labels=f"cics.dev/shaping{f'={shaping}' if shaping else ''}")
        return {quota["metadata"]["namespace"]: quota for quota in found if quota["spec"].get("hard")}

    def expiries(self, shaping):
        """By team that is limited, when that expires."""
        return {team: quota["metadata"]["annotations"][EXPIRES] for team, quota in self._quotas(shaping).items()}

    def limits(self, shaping):
        """By team, the limit that admission sees. None where there is no such figure."""
        return {
            t: parse_quantity(quota["status"]["hard"]["requests.cpu"]) for t, quota in self._quotas(shaping).items()
        }

    def room(self):
        """By team, the cores that a Job's controller could create pods for, where that is limited."""
        return {team: _room(quota) for team, quota in self._quotas().items()}

    def left_behind(self, shaping):
        return list(self._quotas(shaping))

    def tamper(self, shaping, team, random):
        if random.random() < 0.5:
            self.kube.delete("ResourceQuota", f"cics-{shaping}", team)
        else:
            self.kube.patch("ResourceQuota", f"cics-{shaping}", {"spec": {"hard": {"requests.cpu": "1m"}}}, team)


class Gates(Quotas):
    spares_services = True

    def spec(self, teams, flexible):
        return {"flexible": flexible, "enforcement": "SchedulingGate"}

    def expiries(self, shaping):
        found, key = self.kube.list("Namespace", labels="cics.dev/gated"), f"expiry.cics.dev/{shaping}"
        notes = {each["metadata"]["name"]: each["metadata"].get("annotations", {}) for each in found}
        return {team: json.loads(each[key])[EXPIRES] for team, each in notes.items() if key in each}

    def limits(self, shaping):
        return None

    def left_behind(self, shaping):
        gated = [each["metadata"]["name"] for each in self.kube.list("Pod", fields="spec.nodeName=") if is_gated(each)]
        return [*self.expiries(shaping), *gated]

    def tamper(self, shaping, team, random):
        marks = {"labels": {"cics.dev/gated": None}}, {"annotations": {f"expiry.cics.dev/{shaping}": "soon"}}
        self.kube.patch("Namespace", team, {"metadata": random.choice(marks)})


class Queues(Gates):
    """Each team has a ClusterQueue of its own name."""

    def running(self, plane):
        return running_kueue(plane)

    def spec(self, teams, flexible):
        self.kube.apply(resource_flavor())
        for team in teams:
            self.kube.create(cluster_queue(team, 1000))
            self.kube.create(local_queue("queue", team, team))
        return {"flexible": flexible | {"priorityClasses": []}, "kueue": {"clusterQueues": teams}}

    def prepared(self, batch):
        batch["metadata"]["labels"][QUEUE_LABEL], batch["spec"]["suspend"] = "queue", True
        return batch

    def admitted_jobs(self):
        active = (each for each in self.kube.list("Workload") if each["spec"]["active"])
        admitted = (each for each in active if condition(each, "Admitted").get("status") == "True")
        return {owner["name"] for each in admitted for owner in each["metadata"]["ownerReferences"]}

    def unanswered(self, jobs):
        inactive = (each for each in self.kube.list("Workload") if not each["spec"]["active"])
        held = {owner["name"] for each in inactive for owner in each["metadata"]["ownerReferences"]}
        return set(jobs) - held - self.admitted_jobs()

    def _listing(self, shaping):
        queues = self.kube.list("ClusterQueue")
        return [each["metadata"]["name"] for each in queues if f"cics-{shaping}" in json.dumps(each["spec"])]

    def expiries(self, shaping):
        check = self.kube.find("AdmissionCheck", f"cics-{shaping}")
        return {team: (check or {})["metadata"]["annotations"][EXPIRES] for team in self._listing(shaping)}

    def left_behind(self, shaping):
        held = [each["metadata"]["name"] for each in self.kube.list("Workload") if not each["spec"]["active"]]
        return [*self._listing(shaping), *held]

    def tamper(self, shaping, team, random):
        self.kube.patch("ClusterQueue", team, {"spec": {"admissionChecksStrategy": None}})


def _room(quota):
    hard, used = (quota.get("status", {}).get(part, {}).get("requests.cpu") for part in ("hard", "used"))
    return parse_quantity(hard) - parse_quantity(used) if hard and used else 0


ENFORCERS = {"quota": Quotas, "gate": Gates, "kueue": Queues}
