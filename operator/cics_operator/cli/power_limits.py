"""A ClusterShaping's PowerLimits, as `cics status` and `cics report` show them."""

from collections.abc import Iterable, Iterator
from datetime import tzinfo
from typing import NamedTuple

import numpy as np
from pydantic import ValidationError

from cics_engine.model._power import LimitOutcome
from cics_engine.report.figures import power
from cics_engine.spec._power_limit import PowerLimitSpec
from cics_operator.cluster.api import Json
from cics_operator.power_limits.members import NO_MEMBERS, UNKNOWN_TARGET
from cics_operator.power_limits.proof import limit_of, seconds_of
from cics_operator.reporting.limit_schema import LimitPhase, PowerLimitStatus
from cics_operator.reporting.schema import Power


class Limit(NamedTuple):
    name: str
    spec: PowerLimitSpec
    status: PowerLimitStatus


def limits_on(shaping: str, items: Iterable[Json]) -> list[Limit]:
    """Its own and its campus's, in order of their start. One that this version cannot read is left out."""
    found = []
    for item in items:
        try:
            spec = PowerLimitSpec.model_validate(item["spec"], extra="ignore")
            status = PowerLimitStatus.model_validate(item.get("status") or {}, extra="ignore")
        except ValidationError:
            continue
        if spec.shaping == shaping or any(share.name == shaping for share in status.shares or ()):
            found.append(Limit(item["metadata"]["name"], spec, status))
    return sorted(found, key=lambda limit: limit.spec.start)


def power_lines(now: Power | None, limits: Iterable[Limit], zone: tzinfo) -> Iterator[str]:
    """The power now, and a line for each limit that has not ended."""
    if now and now.watts is not None and now.sheddable:
        soon, later = power(now.sheddable.ten_minutes), power(now.sheddable.two_hours)
        yield f"Power: {power(now.watts)}. {soon} could be shed within ten minutes, and {later} within two hours."
    for name, spec, status in limits:
        if status.phase is not LimitPhase.ENDED:
            start, end = (moment.astimezone(zone).strftime("%a %d %b %H:%M") for moment in (spec.start, spec.end))
            whose = f" for Campus {spec.campus}" if spec.campus else ""
            kind = ", firm," if spec.firm else ""
            telling = (each for each in status.conditions or () if each.type == "Met" or each.status == "False")
            notes = "".join(f" {condition.message.rstrip('.')}." for condition in telling)
            yield f"PowerLimit {name}: {power(spec.watts)}{whose}{kind} from {start} to {end}.{notes}"


def without_target(items: Iterable[Json]) -> Iterator[str]:
    """A warning for each limit that has not ended and names nothing that exists, so that no ClusterShaping shows it."""
    for item in items:
        for each in (item.get("status") or {}).get("conditions") or ():
            if each["type"] == "Ready" and each["reason"] in (UNKNOWN_TARGET, NO_MEMBERS):
                yield f"PowerLimit {item['metadata']['name']}: {each['message']}"


def outcomes_of(limits: Iterable[Limit]) -> list[LimitOutcome]:
    """Those of the limits whose power has been seen."""
    outcomes = []
    for name, spec, status in limits:
        if status.samples and status.observed:
            starts_s = [seconds_of(sample.time) for sample in status.samples]
            unlimited_watts = np.array([sample.unlimited_watts for sample in status.samples])
            outcome = LimitOutcome(
                limit=limit_of(spec),
                peak_watts=status.peak_watts or 0.0,
                unlimited_peak_watts=float(unlimited_watts.max()),
                is_met=status.met,
                edges_s=np.array([*starts_s, max(seconds_of(status.observed.until), starts_s[-1] + 1)]),
                watts=np.array([sample.watts for sample in status.samples]),
                unlimited_watts=unlimited_watts,
                name=name + (f", for all of Campus {spec.campus}" if spec.campus else ""),
                has_ended=status.phase is LimitPhase.ENDED,
                is_measured=status.basis == "Measured",
            )
            outcomes.append(outcome)
    return outcomes
