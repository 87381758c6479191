"""How long we have held each run in all, under any enforcer. Kubernetes does not record it, so it is stored.

Time in which a run was seen to be held is *measured*. Time in which it may have been is *doubt*. A run is due by their
sum and late by the first alone, so an outage or a wrong clock can let work in and can never pause shaping.
"""

import hashlib
import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from enum import IntEnum
from functools import lru_cache
from typing import Annotated, NamedTuple

from pydantic import PlainSerializer

from cics_operator.integrations.origin import RunId

MOST_RUNS = 25_000
"""The size of the record. Each run takes at most 28 bytes of a ConfigMap, whatever its name."""
UNKNOWN_S = 1e7
"""Stands for any amount of delay. It is far past the longest `slo.maxDelay`."""
MOMENT_S = 120.0
"""What passing a gate, or one more try by a Job's controller, may take when nothing keeps the work out."""
# Between two looks that are further apart, the operator was down or its clock jumped. As for sampling the load.
_LONGEST_MEASURED_STEP_S = 65 * 60.0
# From a dead operator's last look until its holds are lifted, if the release job is as much as an hour late.
_LONGEST_UNSEEN_HOLD_S = 75 * 60.0
# For how long a run that has no pod now is remembered, since it may only be between two steps.
_LONGEST_GAP_S = 14 * 86400.0
# Passing a gate takes a moment, which alone is not worth remembering for that long.
_WORTH_KEEPING_S = 60.0
# For how long after the record was lost a run's step is taken to follow others that we have forgotten.
_BLIND_S = 86400.0
_TENANT_DIGITS = 6

Seconds = Annotated[float, PlainSerializer(round, return_type=int)]


class State(IntEnum):
    """What a run was doing at the last look."""

    GONE = 0
    ALIVE = 1
    HELD = 2


class Sighting(NamedTuple):
    """All that an enforcer reports of a run's delay. Its times are by the API server's clock, and only narrow doubt."""

    run: RunId
    held: bool
    began_s: float = math.inf
    """The earliest that its hold can have begun. Infinity if that is now, or if it goes on from the last look."""
    ended_s: float = math.inf
    """If it is not held, the latest that a hold can have ended."""
    lost_s: float = 0.0
    """What a hold costs beside its own length as it begins, such as work that a pause makes it do again."""
    is_sure: bool = True
    """False if its hold is only doubt: it may not be held, or by another ClusterShaping whose limit may be longer."""


_ENDED_UNSEEN = Sighting(RunId("", "", ""), held=False)


class Delay(NamedTuple):
    measured_s: Seconds = 0.0
    doubt_s: Seconds = 0.0
    hold_s: Seconds = 0.0
    """The part of both that its latest hold accounts for."""
    state: State = State.ALIVE
    since_s: Seconds = 0.0
    """When it came into that state, by `Delays.clock_s`."""
    forgotten_s: Seconds = 0.0
    """The most that it can have lost in a time whose record is gone. It makes the run due, and is never shown."""
    leap_s: Seconds = 0.0
    """The longest time between two looks that was measured, if it was long enough to be a jump of the clock."""

    @property
    def total_s(self) -> float:
        return self.measured_s + self.doubt_s + self.forgotten_s

    @property
    def is_held(self) -> bool:
        return self.state is State.HELD

    def reported_s(self, patience_s: float) -> float:
        """The delay that is shown and judged. Only measured time, in a hold of some length, passes the patience."""
        is_late = self.hold_s > MOMENT_S and self.measured_s - self.leap_s > patience_s
        return self.measured_s if is_late else min(self.measured_s + self.doubt_s, patience_s)


@dataclass(frozen=True, eq=False)
class Delays:
    at_s: float = 0.0
    """The time of the last look. 0 if there has been none."""
    runs: dict[str, Delay] = field(default_factory=dict)
    """By `key_of`. A run that was never held has no entry."""
    clock_s: float = 0.0
    """The record's own time, which no jump of the real clock moves far, or back."""
    blind_until_s: float = 0.0

    def of(self, run: RunId) -> Delay:
        """The run's delay at the last look."""
        if (known := self.runs.get(key_of(run))) is not None:
            return known
        is_blind = self.clock_s < self.blind_until_s and not run.is_one_object
        return Delay(forgotten_s=UNKNOWN_S if is_blind else 0.0)

    def namespaces_among(self, names: Iterable[str]) -> set[str]:
        """Those of these namespaces that have a run in the record."""
        tenants = {key[:_TENANT_DIGITS] for key in self.runs}
        return {name for name in names if _tenant_key(name) in tenants} if tenants else set()

    def after(self, sighting: Sighting, now_s: float) -> Delay:
        """The run's delay once the time since the last look is added."""
        return self._advanced(self.of(sighting.run), sighting, now_s)

    def clock_at(self, now_s: float) -> float:
        return self.clock_s + min(abs(now_s - self.at_s), _LONGEST_UNSEEN_HOLD_S)

    def _advanced(self, before: Delay, sighting: Sighting, now_s: float) -> Delay:
        # If the clock has gone back, the time since the last look is unknown, and is guessed from the jump.
        last_s = self.at_s if self.at_s <= now_s else now_s - (self.clock_at(now_s) - self.clock_s)
        began_s = last_s if before.is_held else max(sighting.began_s, last_s)
        ended_s = now_s if sighting.held else min(sighting.ended_s, now_s, last_s + _LONGEST_UNSEEN_HOLD_S)
        added_s = max(ended_s - began_s, 0.0)
        if before.is_held and sighting.held and 0 <= now_s - self.at_s <= _LONGEST_MEASURED_STEP_S:
            # What is held now may be newer than what was held then, as when a stream of pods passes a gate.
            unsure_s = min(max(sighting.began_s - last_s, 0.0), added_s) if sighting.began_s < math.inf else 0.0
            sure_s = added_s - unsure_s if sighting.is_sure else 0.0
            return before._replace(
                measured_s=before.measured_s + sure_s,
                doubt_s=before.doubt_s + added_s - sure_s,
                hold_s=before.hold_s + added_s,
                leap_s=max(before.leap_s, sure_s if sure_s > MOMENT_S else 0.0),
            )
        is_new = sighting.held and not before.is_held
        state = State.HELD if sighting.held else State.ALIVE
        return before._replace(
            doubt_s=before.doubt_s + added_s + (sighting.lost_s if is_new else 0.0),
            hold_s=added_s + (0.0 if is_new else before.hold_s),
            state=state,
            since_s=before.since_s if state is before.state else self.clock_at(now_s),
        )


def key_of(run: RunId) -> str:
    """A hash of the run's namespace and one of the run, with a `+` if the run may outlive its objects."""
    own = hashlib.blake2b("/".join(run).encode(errors="replace"), digest_size=7).hexdigest()
    return _tenant_key(run.namespace) + own + ("" if run.is_one_object else "+")


@lru_cache(maxsize=8192)
def _tenant_key(namespace: str) -> str:
    return hashlib.blake2b(namespace.encode(), digest_size=_TENANT_DIGITS // 2).hexdigest()


def advance(before: Delays, sightings: Iterable[Sighting], alive: Iterable[RunId], now_s: float) -> Delays:
    """The record after one more look. `alive` are the runs that have a pod, Job or Workload, sighted or not."""
    clock_s, sighted, runs = before.clock_at(now_s), _one_each(sightings), dict[str, Delay]()
    living = {key_of(run) for run in alive}
    for key, delay in before.runs.items():
        if key in sighted:
            continue
        if delay.is_held:
            delay = before._advanced(delay, _ENDED_UNSEEN, now_s)
        state = State.ALIVE if key in living else State.GONE
        if state is not delay.state:
            delay = delay._replace(hold_s=0.0, state=state, since_s=clock_s)
        may_return = key.endswith("+") and delay.total_s > _WORTH_KEEPING_S and clock_s - delay.since_s < _LONGEST_GAP_S
        if state is State.ALIVE or may_return:
            runs[key] = delay
    for key, sighting in sighted.items():
        if (delay := before.after(sighting, now_s)).is_held or delay.total_s:
            runs[key] = delay
    return Delays(now_s, _bounded(runs), clock_s, before.blind_until_s)


def after_loss(born_s: Mapping[RunId, float], now_s: float) -> Delays:
    """A record in place of one that was lost. A run may have been held since it was born, or longer if it has steps."""
    ages_s = {run: max(now_s - at_s, 0.0) if run.is_one_object else UNKNOWN_S for run, at_s in born_s.items()}
    runs = {key_of(run): Delay(forgotten_s=age_s) for run, age_s in ages_s.items()}
    return Delays(now_s, _bounded(runs), blind_until_s=_BLIND_S)


def _one_each(sightings: Iterable[Sighting]) -> dict[str, Sighting]:
    """One sighting of each run, by its key. A run is held while any of its work is."""
    joined: dict[RunId, Sighting] = {}
    for new in sightings:
        old = joined.setdefault(new.run, new)
        if old != new:
            times_s = min(old.began_s, new.began_s), max(old.ended_s, new.ended_s), max(old.lost_s, new.lost_s)
            is_sure = (old.held and old.is_sure) or (new.held and new.is_sure)
            joined[new.run] = Sighting(new.run, old.held or new.held, *times_s, is_sure=is_sure)
    return {key_of(run): sighting for run, sighting in joined.items()}


def _bounded(runs: dict[str, Delay]) -> dict[str, Delay]:
    """At most `MOST_RUNS`. Runs that have gone are dropped first, and those of the namespace with the most."""
    if len(runs) <= MOST_RUNS:
        return runs
    by_tenant = defaultdict[tuple[bool, str], list[str]](list)
    # A tenant keeps the runs that went last, and of the live ones those that have lost most.
    for key in sorted(runs, key=lambda key: runs[key].total_s if runs[key].state else runs[key].since_s, reverse=True):
        by_tenant[runs[key].state is State.GONE, key[:_TENANT_DIGITS]].append(key)
    ranked = sorted((is_gone, rank, key) for (is_gone, _), keys in by_tenant.items() for rank, key in enumerate(keys))
    # Room is made for many at once, since sorting them all takes longer than a look may.
    count = min(max(MOST_RUNS * 19 // 20, sum(not is_gone for is_gone, _, _ in ranked)), MOST_RUNS)
    return {key: runs[key] for _, _, key in ranked[:count]}
