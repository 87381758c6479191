"""What inflexible load will reserve and use in the coming hours, by how it moved in the last weeks."""

from dataclasses import dataclass

import numpy as np

from cics_engine.forecast.risk import upper_error
from cics_engine.model.arrays import Floats
from cics_engine.model.history import History
from cics_engine.model.hours import Hourly
from cics_engine.model.snapshot import Snapshot

_WEEK = 168
_ERROR_DAYS = 56
_FADE_PER_HOUR = 0.98
# Until there are errors to go by, inflexible load may run this far over its forecast within a day.
_FIRST_MARGIN = 0.1
_LEAST_ERROR_DAYS = 3


@dataclass(frozen=True, eq=False)
class Services:
    """Series are by hour, and their first value is the present load."""

    reserved: Floats
    usage: Floats
    past_usage: Floats
    flexible_share: float
    """What flexible work uses of each unit that it reserves."""

    def margin(self, probability: float) -> Floats:
        """How far the usage may run over its forecast in each hour, with this probability."""
        return _margin(self.past_usage, self.usage, probability)


def services_over(history: History, snapshot: Snapshot, hours: range) -> Services:
    """The forecast for these hours, of which the first is the present one."""
    past = range(hours.start - 24 * _ERROR_DAYS, hours.start)
    share = _usage_per_reserved(
        history.inflexible_usage, history.inflexible_reserved, snapshot.inflexible_usage, snapshot.inflexible_reserved
    )
    reserved = history.inflexible_reserved.over(past)
    reserved = np.where(np.isnan(reserved), history.inflexible_usage.over(past) / share, reserved)
    usage = history.inflexible_usage.over(past)
    usage = np.where(np.isnan(usage), reserved * share, usage)
    usage_now = snapshot.inflexible_reserved * share if snapshot.inflexible_usage is None else snapshot.inflexible_usage
    running = float(snapshot.running.amount.sum())
    return Services(
        reserved=_continued(reserved, snapshot.inflexible_reserved, len(hours)),
        usage=_continued(usage, usage_now, len(hours)),
        past_usage=usage,
        flexible_share=_usage_per_reserved(
            history.flexible_usage, history.flexible_reserved, snapshot.flexible_usage, running
        ),
    )


def _usage_per_reserved(usage: Hourly, reserved: Hourly, usage_now: float | None, reserved_now: float) -> float:
    """Over the last week in which both are known, and now. 1 where they never are."""
    end = min(usage.hours.stop, reserved.hours.stop)
    pairs = np.array([usage.over(range(end - _WEEK, end)), reserved.over(range(end - _WEEK, end))])
    used, held = pairs[:, np.isfinite(pairs).all(axis=0)].sum(axis=1)
    if usage_now is not None:
        used, held = used + usage_now, held + reserved_now
    return float(np.clip(used / held, 0.05, 4.0)) if held > 0 else 1.0


def _continued(past: Floats, now: float, count: int) -> Floats:
    """The load now, moving on as it did a day ago and in the last two weeks."""
    lead = np.arange(count)
    days = np.array([past[lead % 24 - 24], past[lead - _WEEK], past[lead - 2 * _WEEK]])
    known = np.isfinite(days) & np.isfinite(days[:, :1])
    weight = known / np.maximum(known.sum(axis=0), 1)
    change = (np.where(known, days - days[:, :1], 0.0) * weight).sum(axis=0)
    unusual = (np.where(known, now - days[:, :1], 0.0) * weight).sum(axis=0)
    return np.asarray(np.maximum(now + change - unusual * (1 - _FADE_PER_HOUR**lead), 0.0))


def _margin(past: Floats, expected: Floats, probability: float) -> Floats:
    """How far load runs over its forecast at each lead with this probability, judged on one start in each past day.

    The current hour has the next one's margin, since load moves within it too.
    """
    days = past.reshape(-1, 24)
    change = days - days[:, :1]
    errors = change[1:] - change[:-1]
    errors = errors[np.isfinite(errors).all(axis=1)]
    lead = np.clip(np.arange(len(expected)), 1, 23)
    if len(errors) < _LEAST_ERROR_DAYS:
        return np.asarray(expected * _FIRST_MARGIN * np.sqrt(lead / 23))
    return upper_error(errors, probability)[lead]
