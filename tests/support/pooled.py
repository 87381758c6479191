"""Looks at plain nodes and pods, and decisions on them in a clean hour."""

import numpy as np

from cics_engine.adaptive._memory import learned
from cics_engine.control._allotment import allot_by_workload
from cics_engine.control._allowance import Allowance
from cics_engine.control._pending import pending_of
from cics_engine.control.state import State
from cics_engine.model.curve import Curve
from cics_engine.model.history import History
from cics_operator.cluster.mirror import key_of
from cics_operator.cluster.nodes import parse_node
from tests.support.gated import look_at_pods
from tests.support.kube import annotated
from tests.support.objects import HOUR, NOW, created, shaping_spec
from tests.support.pools import POOL, pool_job


def node(name, pool=None, *, at=NOW - 24 * HOUR, labels=None, taints=(), **allocatable):
    metadata = {"name": name, "labels": ({POOL: pool} if pool else {}) | (labels or {})}
    return created(
        {"metadata": metadata, "spec": {"taints": list(taints)}}, at, allocatable={"pods": "110"} | allocatable
    )


def batch_pod(name, pool=None, *, on=None, refused=None, at=NOW, spec=None, **options):
    """Gated, unless it is `on` a node or the scheduler has `refused` it with that message."""
    own = pool_job(name, "team", pool, **options)["spec"]["template"]["spec"] | (spec or {})
    own |= {"nodeName": on} if on else {} if refused else {"schedulingGates": [{"name": "cics.dev/carbon"}]}
    conditions = [{"type": "PodScheduled", "status": "False", "message": refused}] if refused else []
    item = annotated({"metadata": {"name": name, "namespace": "team"}, "spec": own}, may_wait="true")
    return created(item, at, conditions=conditions)


def look_at_pool(nodes, pods=(), *, others=None, now=NOW, previous=None, peers=(), **spec):
    """`others` are further objects, by their kind."""
    records = {kind: {key_of(item): kind.parse(item) for item in items} for kind, items in (others or {}).items()}
    records = {kind: {key: each for key, each in own.items() if each is not None} for kind, own in records.items()}
    return look_at_pods(
        *pods,
        now=now,
        nodes={each["metadata"]["name"]: parse_node(each) for each in nodes},
        spec=shaping_spec(**{"enforcement": "SchedulingGate", "capacity": None, "passSmallest": 0} | spec),
        records=records,
        previous=previous,
        peers=peers,
    )


def started(seen, budget=1e6):
    """The names of the pods that start under a curve with this much room for flexible work."""
    snapshot, now_s = seen.snapshot, seen.memory.delays.at_s
    memory = learned(State().adaptive, seen.spec, History(), snapshot, now_s)
    flat = np.full(24, float(budget))
    allowance = Allowance.of_curve(Curve(int(now_s // 3600), flat, flat, flat), budget=budget, room=budget)
    pending = pending_of(seen.spec.slo, memory, snapshot.waiting, snapshot.running, now_s)
    held = allot_by_workload(seen.spec, memory, snapshot, pending, allowance).workloads.held
    rows = (row for row, is_held in zip(seen.work.backlog.rows, held, strict=True) if not is_held)
    return [member.key.removeprefix("team/") for row in rows for member in row.members]


def reasons(seen):
    return {finding.reason for finding in seen.findings} - {"NoGatePolicy", "NoReleaseJob", "UnknownRun"}
