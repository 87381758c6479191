"""What a pause costs in a tenant whose own quota is too small for all its work, where other work takes the room."""

from dataclasses import replace

import numpy as np

from cics_engine.adaptive._memory import Memory
from cics_engine.control._pending import Pending, is_paused, lengths_of
from cics_engine.control._power.lengths import left_s
from cics_engine.model.arrays import Floats
from cics_engine.model.snapshot import Snapshot


def wait_for_room_s(snapshot: Snapshot, memory: Memory, now_s: float) -> Floats:
    """By tenant, for how long paused work may have to wait for its room: as long as the longest other work runs."""
    waiting, longest_s = snapshot.waiting, np.zeros(len(snapshot.tenants))
    if snapshot.oversubscribed is None or not snapshot.oversubscribed.any():
        return longest_s
    rivals = waiting.where(snapshot.oversubscribed[waiting.tenant] & ~is_paused(waiting))
    run_s = left_s(rivals, lengths_of(rivals, memory, snapshot.running, now_s), np.zeros(len(rivals)), snapshot)
    np.maximum.at(longest_s, rivals.tenant, run_s)
    return longest_s


def with_room_at_risk(pending: Pending, snapshot: Snapshot, memory: Memory) -> Pending:
    """The rows, of which the paused ones in such a tenant resume as soon as they can, and are due that much earlier."""
    if snapshot.oversubscribed is None or not snapshot.oversubscribed.any():
        return pending
    tenant = pending.rows.tenant
    is_at_risk = is_paused(pending.rows) & snapshot.oversubscribed[tenant]
    due_s = pending.due_s - is_at_risk * wait_for_room_s(snapshot, memory, pending.now_s)[tenant]
    return replace(pending, due_s=due_s, planned_by_s=np.minimum(pending.planned_by_s, due_s)).hurrying(is_at_risk)
