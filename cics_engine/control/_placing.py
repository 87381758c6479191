"""Hands out room to whole workloads: the strongest claim first, and among equal claims by each tenant's fair share."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np

from cics_engine.control._allowance import Allowance
from cics_engine.control._power.starts import PowerRoom
from cics_engine.control.workloads import ANYWHERE, HOLD, NOTHING
from cics_engine.model._nodes import Nodes
from cics_engine.model.arrays import Floats, Ints, Mask

# While no more than this share of a firm ceiling is used, a row of any width starts. A wide one would else seldom fit,
# and would start on top of a full ceiling once it is due.
_BESIDE_WIDE_WORK = 0.6
# Tiny work may pass a firm ceiling by this share of the capacity that services leave, so that it seldom waits.
_TINY_EXCESS = 0.03


class Claim(IntEnum):
    """Why a row should start on a cluster now, the strongest first."""

    DUE = 0
    """It starts even without room."""
    TINY = 1
    """Its run is so small that no wait is worth its saving, not even one for its turn."""
    URGENT = 2
    """It is worth its room, and room is saved up for it, since it is about to fall due."""
    WORTH_ITS_ROOM = 3
    """Now is its cheapest start with the price of room."""
    BEST_ON_EMPTY = 4
    """Now would be cheapest without that price, or its run is small. It takes room that nobody else wants."""
    UNDER_THE_FLOOR = 5
    """It would rather wait, and starts only within the allowance's floor."""
    NONE = 6


@dataclass(frozen=True, eq=False)
class Space:
    """One cluster's room for flexible work."""

    allowance: Allowance
    running: float
    physical: float
    """The capacity that services leave, headroom included."""
    nodes: Nodes | None = None

    def limit_for(self, claim: int) -> float:
        """The most that flexible work may reserve once a row with this claim has started."""
        if claim == Claim.DUE:
            return self.physical
        return self.allowance.floor if claim == Claim.UNDER_THE_FLOOR else self.allowance.room

    def is_open(self, claim: int, *, used: float, amount: float) -> bool:
        """Whether the ceiling lets a row start beside what is `used`."""
        ceiling, plan = self.allowance.ceiling + NOTHING, self.allowance.plan
        if claim == Claim.DUE:
            return True
        if claim == Claim.NONE:
            return False
        if not (plan and plan.is_ceiling_firm):
            return claim == Claim.TINY or used <= ceiling
        excess = _TINY_EXCESS * self.physical if claim == Claim.TINY else 0.0
        return used + amount <= ceiling + excess or used <= _BESIDE_WIDE_WORK * max(ceiling, 0.0)


@dataclass(frozen=True, eq=False)
class Tenants:
    """What each tenant has, and may have."""

    running: Floats
    weight: Floats
    own_room: Floats
    """What its own quota still lets it start."""


@dataclass(frozen=True, eq=False)
class Requests:
    """The rows that ask for room."""

    amount: Floats
    tenant: Ints
    due_s: Floats
    claim: Ints
    """By cluster and row."""
    cost_now: Floats
    """By cluster and row. Of the clusters on which a row has a claim, it takes the cheapest that has room."""
    loss: Floats
    """Room that nobody else wants goes to the rows that lose least in it."""

    def with_due(self, is_due: Mask) -> "Requests":
        """With the strongest claim for these rows, on each cluster that they may use."""
        return replace(self, claim=np.where(is_due & (self.cost_now < np.inf), Claim.DUE.value, self.claim))


def place(requests: Requests, spaces: Sequence[Space], tenants: Tenants, power: PowerRoom | None = None) -> Ints:
    """For each row, the cluster on which it starts, or `HOLD`. A due row for which none has room goes `ANYWHERE`.

    What starts is also taken from the room under the `power` limits.
    """
    cluster = np.full(len(requests.amount), HOLD)
    strongest = requests.claim.min(axis=0)
    rows = np.flatnonzero(strongest < Claim.NONE)
    if not len(rows):
        return cluster
    claims = requests.claim[:, rows]
    ranks = np.lexsort((requests.cost_now[:, rows], claims >= Claim.UNDER_THE_FLOOR), axis=0)
    is_plain = power is None and not any(space.nodes for space in spaces)
    if is_plain and _all_fit(requests.amount[rows], ranks[0], strongest[rows], spaces):
        cluster[rows] = ranks[0]
        return cluster

    order = _order_of_service(requests, rows, strongest[rows], tenants)
    ledger = _Ledger(spaces, tenants, power)
    cluster[rows[order]] = [
        ledger.serve(row, amount, tenant, claim_on, ranked)
        for row, amount, tenant, claim_on, ranked in zip(
            rows[order].tolist(),
            requests.amount[rows[order]].tolist(),
            requests.tenant[rows[order]].tolist(),
            claims.T[order].tolist(),
            ranks.T[order].tolist(),
            strict=True,
        )
    ]
    return cluster


def _all_fit(amount: Floats, first_choice: Ints, claim: Ints, spaces: Sequence[Space]) -> bool:
    """Whether every row has room on its first choice, which spares serving them one by one."""
    asked = np.bincount(first_choice, amount, len(spaces)).tolist()
    weakest = int(claim.max())
    limits = (min(space.limit_for(weakest), space.allowance.ceiling) for space in spaces)
    return all(
        not more or space.running + more <= limit for space, more, limit in zip(spaces, asked, limits, strict=True)
    )


def _order_of_service(requests: Requests, rows: Ints, claim: Ints, tenants: Tenants) -> Ints:
    """Orders these rows: by claim, and then by whose tenant is the furthest below its weighted share."""
    tenant, amount, due_s = requests.tenant[rows], requests.amount[rows], requests.due_s[rows]
    # While there is time, a tenant's largest row goes first, since smaller ones can fill the gaps that it leaves.
    packing = np.where(claim == Claim.WORTH_ITS_ROOM.value, -amount, 0.0)
    in_line = np.lexsort((due_s, packing, claim, tenant))
    before = amount[in_line].cumsum() - amount[in_line]
    own_before = np.empty(len(rows))
    own_before[in_line] = before - before[tenant[in_line].searchsorted(tenant[in_line])]
    turn = (tenants.running[tenant] + own_before) / tenants.weight[tenant]
    turn = np.where(claim == Claim.TINY.value, amount, turn)
    turn = np.where(claim == Claim.BEST_ON_EMPTY.value, requests.loss[rows], turn)
    return np.lexsort((due_s, packing, turn, claim))


class _Ledger:
    """The room that is left while rows are served one by one."""

    def __init__(self, spaces: Sequence[Space], tenants: Tenants, power: PowerRoom | None) -> None:
        self._power = power
        self._used = [space.running for space in spaces]
        self._spaces = spaces
        self._limits = [[space.limit_for(claim) + NOTHING for claim in Claim] for space in spaces]
        self._own_room: list[float] = tenants.own_room.tolist()
        self._fittings = [space.nodes.fitting() if space.nodes else None for space in spaces]

    def serve(self, row: int, amount: float, tenant: int, claim_on: list[int], ranked: list[int]) -> int:
        """Takes room for one row, and says where. `claim_on` is by cluster, and `ranked` has the best first."""
        # What a tenant's own quota keeps back takes no room, and its own queue knows best what goes next.
        amount = min(amount, self._own_room[tenant])
        used, best = self._used, ranked[0]
        if self._power and self._power.free_for(row, is_due=claim_on[best] == Claim.DUE) + NOTHING < amount:
            return (
                HOLD
                if self._power.waits_for_later_limit(row, amount)
                else self._hold(row, amount, best, claim_on[best])
            )
        for cluster in ranked:
            claim = claim_on[cluster]
            is_open = self._spaces[cluster].is_open(claim, used=used[cluster], amount=amount)
            has_room = is_open and used[cluster] + amount <= self._limits[cluster][claim]
            if has_room and self._nodes_admit(cluster, row, claim):
                self._take(cluster, row, tenant, amount)
                return cluster
        if claim_on[best] == Claim.DUE and self._nodes_admit(best, row, Claim.DUE):
            self._take(best, row, tenant, amount)
            return ANYWHERE
        return self._hold(row, amount, best, claim_on[best])

    def _hold(self, row: int, amount: float, cluster: int, claim: int) -> int:
        """Saves up room for an urgent row. Smaller ones would take each bit as it came free, and it would never fit."""
        if claim <= Claim.URGENT and amount <= self._limits[cluster][Claim.URGENT]:
            fitting = self._fittings[cluster]
            self._used[cluster] += min(amount, fitting.could_use(row)) if fitting else amount
        return HOLD

    def _nodes_admit(self, cluster: int, row: int, claim: int) -> bool:
        fitting = self._fittings[cluster]
        return fitting is None or fitting.admit(row, is_due=claim == Claim.DUE)

    def _take(self, cluster: int, row: int, tenant: int, amount: float) -> None:
        if self._power:
            self._power.take(row, amount)
        self._used[cluster] += amount
        self._own_room[tenant] -= amount
