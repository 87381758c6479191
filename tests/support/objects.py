"""A cluster made of plain objects, for looks that a control plane cannot be made to hold still for."""

from datetime import UTC, datetime, timedelta

from pydantic import TypeAdapter

from cics_engine.model.hours import rfc3339
from cics_engine.spec.fields import parse_quantity
from cics_engine.spec.shaping import ShapingSpec
from cics_operator.cluster.inventory import Inventory, Namespace
from cics_operator.cluster.mirror import key_of
from cics_operator.cluster.owners import Owner, parse_owner
from cics_operator.cluster.pods import parse_pod
from cics_operator.cluster.quotas import parse_quota
from cics_operator.cluster.workloads import parse_job
from cics_operator.controller.memory import Memory
from cics_operator.controller.near_limits import has_firm_limit
from cics_operator.controller.observation import observe
from cics_operator.controller.subject import Subject
from cics_operator.enforcers.quota.refusals import REFUSALS, parse_refusal
from cics_operator.enforcers.registry import enforcer_for
from cics_operator.enforcers.wanted import limits_of, orders_of
from cics_operator.integrations.origin import RunId
from tests.support.kube import pod

NOW = datetime(2026, 3, 2, 12, tzinfo=UTC)
HOUR = timedelta(hours=1)
OUR_REFUSAL = "exceeded quota: cics-batch, requested: requests.cpu=1, used: requests.cpu=0, limited: requests.cpu=0"


def shaping_spec(**fields):
    usual = {"flexible": {"namespaceSelector": {}}, "carbon": {"neso": {}}, "capacity": 100}
    return ShapingSpec.model_validate(usual | fields)


SPEC = shaping_spec()


def created(resource, at, **status):
    metadata = resource["metadata"] | {"uid": resource["metadata"]["name"], "creationTimestamp": rfc3339(at)}
    return resource | {"metadata": metadata, "status": status}


def controller(api_version, kind, name):
    return {"apiVersion": api_version, "kind": kind, "name": name, "uid": name, "controller": True}


def pod_of_job(name, at, owner="a", cpu="1", node="node"):
    resource = created(pod(name, "team", cpu), at)
    resource["metadata"]["ownerReferences"] = [controller("batch/v1", "Job", owner)]
    resource["spec"]["nodeName"] = node
    return resource


def refusal(cause, at):
    message = f'Error creating: pods "a-x7k2p" is forbidden: {cause}'
    return parse_refusal({"metadata": {"uid": "event"}, "message": message, "lastTimestamp": rfc3339(at)})


def memory_quota(used):
    status = {"hard": {"requests.memory": "4Gi"}, "used": {"requests.memory": used}}
    return parse_quota({"metadata": {"name": "memory", "namespace": "team"}, "spec": status, "status": status})


def quota(name, cpu, used=0):
    metadata = {
        "name": name,
        "namespace": "team",
        "labels": {"cics.dev/shaping": "batch"} if name == "cics-batch" else {},
    }
    hard = {"hard": {"requests.cpu": parse_quantity(cpu)}}
    status = hard | {"used": {"requests.cpu": used}}
    return parse_quota({"metadata": metadata, "spec": hard, "status": status})


def look(now, jobs=(), pods=(), *, limit=0, team_limit=None, refusals=None, nodes=None, spec=SPEC, **options):
    """A look at the namespace `team`, in which our quota allows `limit` cores."""
    limits = {"cics-batch": limit, "own": team_limit}
    records = {
        Inventory.namespaces: {"team": Namespace("", {}, False)},
        Inventory.nodes: nodes or {},
        Inventory.jobs: {key_of(each): parse_job(each) for each in jobs},
        Inventory.pods: {key_of(each): parse_pod(each) for each in pods},
        Inventory.quotas: {f"team/{name}": quota(name, cpu) for name, cpu in limits.items() if cpu is not None},
        REFUSALS: refusals or {},
    }
    records[Inventory.quotas] |= {f"team/{each.name}": each for each in options.pop("quotas", ())}
    return look_at(records | options.pop("records", {}), now, spec, **options)


def look_at(records, now, spec, *, previous=None, owners=(), unreadable=(), peers=(), power_limits=()):
    """`previous` is the last observation, or what a restart finds of it. `owners` are those that have been fetched."""
    fetched = {each["metadata"]["uid"]: parse_owner(each) for each in owners}
    inventory = Inventory(records, dict.fromkeys(unreadable, Owner()) | fetched)
    is_firm = has_firm_limit(spec, power_limits, now.timestamp())
    subject = Subject("batch", spec, enforcer_for(spec), inventory, "cics", peers, has_firm_limit=is_firm)
    return observe(subject, previous or Memory(), now)


def stored(seen):
    """What a restart finds of an observation."""
    return TypeAdapter(Memory).validate_json(TypeAdapter(Memory).dump_json(seen.memory))


def delay_of(seen, job="a"):
    return seen.memory.delays.of(RunId("team", "Job", job))


def wanted(seen, snapshot, decision, now):
    """The limits and orders that follow from a decision."""
    orders = orders_of("batch", snapshot, seen.work, decision)
    return limits_of(seen.scope, snapshot, seen.work, decision, orders, now), orders
