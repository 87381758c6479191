"""What has been seen of the power during a limit. It is kept in the limit's own status, and so outlives a restart."""

from datetime import datetime
from typing import NamedTuple

from cics_engine.model._power import PowerLimit
from cics_engine.model.hours import rfc3339
from cics_engine.spec._power_limit import PowerLimitSpec
from cics_operator.enforcers.limits import LIFETIME
from cics_operator.reporting.limit_schema import Observed, PowerLimitStatus, PowerSample
from cics_operator.reporting.power import ROUNDING_WATTS

# Holds stand for at least this long after their operator has gone. Of more time than that nothing can be said.
_MOST_UNSEEN_S = LIFETIME.total_seconds() / 2
_MOST_SAMPLES = 48
# The time of the latest reading is stored in these steps, each of which costs a write.
_STEP_S = 30
# That time is rounded down, so a gap no longer than this is only the usual one between two readings.
_USUAL_GAP_S = 2 * _STEP_S


class Reading(NamedTuple):
    watts: float
    unlimited_watts: float
    is_measured: bool
    late: float
    """The units that are due and wait for the limit."""


def limit_of(spec: PowerLimitSpec) -> PowerLimit:
    return PowerLimit(spec.start.timestamp(), spec.end.timestamp(), spec.watts, spec.firm)


def seconds_of(time: str) -> float:
    return datetime.fromisoformat(time).timestamp()


def carried_over(before: PowerLimitStatus, target: str, limit: PowerLimit) -> PowerLimitStatus:
    """The proof so far, unless an edit has moved the limit to another target or off all the time that it covers."""
    seen = before.observed
    if before.target != target:
        return PowerLimitStatus(target=target)
    if seen is None or seconds_of(seen.since) >= limit.end_s or seconds_of(seen.until) < limit.start_s // 1:
        return PowerLimitStatus(target=target, expected_watts=before.expected_watts)
    # Nothing was seen of the time by which the start has been brought forward.
    unseen_s = seconds_of(seen.since) - limit.start_s
    return _observed_until(before, limit, seconds_of(seen.until), unseen_s=unseen_s)


def with_reading(
    before: PowerLimitStatus, limit: PowerLimit, reading: Reading, *, now_s: float, unseen_s: float
) -> PowerLimitStatus:
    """The proof with one more reading, before which there was none for `unseen_s`."""
    watts = float(round(reading.watts))
    was_measured = before.observed is None or before.basis == "Measured"
    seen = before.observed or Observed(since=rfc3339(limit.start_s), until=rfc3339(limit.start_s))
    sample = PowerSample(time=rfc3339(now_s), watts=watts, unlimited_watts=round(reading.unlimited_watts))
    exceeded = seen.exceeded or reading.watts > limit.watts + ROUNDING_WATTS
    update = {
        "observed": seen.model_copy(update={"exceeded": exceeded}),
        "peak_watts": max(watts, before.peak_watts or 0.0),
        "basis": "Measured" if was_measured and reading.is_measured else "Modelled",
        "late": max(round(reading.late, 3), before.late or 0.0) or None,
        "samples": _with_sample(before.samples or (), sample, limit, now_s),
    }
    until_s = max(now_s // _STEP_S * _STEP_S, limit.start_s)
    return _observed_until(before.model_copy(update=update), limit, until_s, unseen_s=unseen_s)


def without_reading(proof: PowerLimitStatus, limit: PowerLimit, *, now_s: float, unseen_s: float) -> PowerLimitStatus:
    """The proof while there has been no reading for `unseen_s`."""
    return _observed_until(proof, limit, now_s, unseen_s=unseen_s) if unseen_s > _USUAL_GAP_S else proof


def lapsed(proof: PowerLimitStatus) -> PowerLimitStatus:
    """The proof of a limit whose holds have been lifted, on all or a part of its target."""
    if proof.observed is None:
        return proof
    return proof.model_copy(update={"observed": proof.observed.model_copy(update={"lapsed": True})})


def closed(proof: PowerLimitStatus, limit: PowerLimit, *, unseen_s: float) -> PowerLimitStatus:
    """The proof of a limit that has ended, `unseen_s` after its last reading."""
    return _observed_until(proof, limit, limit.end_s, unseen_s=unseen_s)


def _observed_until(proof: PowerLimitStatus, limit: PowerLimit, until_s: float, *, unseen_s: float) -> PowerLimitStatus:
    """The proof as accounting for the time from the limit's start until then, with one more gap."""
    if (seen := proof.observed) is None:
        return proof
    gap_s = round(unseen_s) if unseen_s > _USUAL_GAP_S else 0
    update = {
        "since": rfc3339(min(limit.start_s, seconds_of(seen.since))),
        "until": rfc3339(until_s),
        "unseen_seconds": seen.unseen_seconds + gap_s,
    }
    return proof.model_copy(update={"observed": seen.model_copy(update=update)})


def is_met(proof: PowerLimitStatus, limit: PowerLimit) -> bool | None:
    """Whether the limit has been kept so far. None where too little was seen to tell."""
    if proof.observed is None:
        return None
    if proof.observed.exceeded or (proof.peak_watts or 0.0) > limit.watts + 2 * ROUNDING_WATTS:
        return False
    return True if proof.observed.unseen_seconds <= _MOST_UNSEEN_S and not proof.observed.lapsed else None


def _with_sample(
    samples: tuple[PowerSample, ...], new: PowerSample, limit: PowerLimit, now_s: float
) -> tuple[PowerSample, ...]:
    """Each sample is the highest of an equal part of the limit."""
    part_s = max((limit.end_s - limit.start_s) / _MOST_SAMPLES, _STEP_S)
    if not samples or now_s - seconds_of(samples[-1].time) >= part_s:
        # Only a limit that is extended again and again has more.
        return (*samples[-2 * _MOST_SAMPLES :], new)
    last = samples[-1]
    highest = {"watts": max(last.watts, new.watts), "unlimited_watts": max(last.unlimited_watts, new.unlimited_watts)}
    return (*samples[:-1], last.model_copy(update=highest))
