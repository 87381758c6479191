"""What a cluster draws with some flexible work beside its services: by the power model, as its meter corrects that."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cics_engine.adaptive._services import Services, services_over
from cics_engine.adaptive.plan import horizon
from cics_engine.forecast._meter import Correction, corrected
from cics_engine.forecast.power import ClusterPower, cluster_power
from cics_engine.model.arrays import Floats
from cics_engine.model.history import History
from cics_engine.model.hours import HOUR_S
from cics_engine.model.snapshot import Running, Snapshot
from cics_engine.spec.shaping import Settings

# A meter wavers, so work is started only this share of a limit below it.
_METER_MARGIN = 0.02


@dataclass(frozen=True, eq=False)
class Draw:
    """One cluster's, at one moment. Hours are counted from the present one, as far as a plan reaches."""

    power: ClusterPower
    correction: Correction
    services: Services
    probability: float
    """The accepted chance that services pass their margin."""
    stopping: float
    """The flexible reservations of paused work that has yet to stop."""
    watts_now: float
    """What the meter reads, or else the model says."""

    @cached_property
    def margin(self) -> Floats:
        """By hour, the usage by which services may pass their forecast."""
        return self.services.margin(self.probability)

    def watts(self, flexible: float, hour: int = 0, *, margin: float = 0.0) -> float:
        """The power beside these flexible reservations, and with this share of the margins for services and meter."""
        usage = self._services(hour, margin) + flexible * self.services.flexible_share
        return self.correction.to_metered(float(self.power.watts(usage))) / self._usable(margin)

    def room(self, watts: float, hour: int = 0, *, margin: float = 0.0) -> float:
        """The flexible reservations that draw this power. Below 0 where the services alone draw more.

        The full margin, which is that for starts, also allows for the meter's worst recent reading.
        """
        to_modelled = self.correction.to_modelled if margin < 1 else self.correction.to_modelled_at_worst
        usage = float(self.power.usage_at(to_modelled(watts * self._usable(margin))))
        return (usage - self._services(hour, margin)) / self.services.flexible_share

    def room_at_best(self, watts: float, hour: int, *, margin: float) -> float:
        """The `room`, if all that the meter reads above the model is drawn by work."""
        usage = float(self.power.usage_at(self.correction.to_modelled_at_best(watts * self._usable(margin))))
        return (usage - self._services(hour, margin)) / self.services.flexible_share

    def _usable(self, margin: float) -> float:
        return 1 - margin * _METER_MARGIN if self.correction.read_s else 1.0

    def _services(self, hour: int, margin: float) -> float:
        return float(self.services.usage[hour] + (margin and margin * self.margin[hour]))


def draw_of(settings: Settings, history: History, snapshot: Snapshot, correction: Correction, now_s: float) -> Draw:
    """The present draw, with the `correction` of the last pass brought up to date."""
    hour = int(now_s // HOUR_S)
    services = services_over(history, _without_stopping_pods(snapshot), range(hour, hour + horizon(settings)))
    power, running = _power_curve(settings, history, snapshot), snapshot.running
    on_nodes = running.amount.sum() if running.ran is None else running.amount @ running.ran
    usage = services.usage[0] + (on_nodes + snapshot.inflexible_stopping) * services.flexible_share
    modelled = float(power.watts(usage))
    correction = corrected(correction, snapshot.meter, modelled=modelled, idle=float(power.watts(0.0)), now_s=now_s)
    return Draw(
        power=power,
        correction=correction,
        services=services,
        probability=settings.power.cap_probability,
        stopping=float(running.amount.sum() - staying(running).sum()) + snapshot.inflexible_stopping,
        watts_now=snapshot.meter.watts if snapshot.meter else correction.to_metered(modelled),
    )


def staying(running: Running) -> Floats:
    """The amount of each row, or 0 for one that has been paused."""
    return running.amount if running.earlier_s is None else running.amount * np.isfinite(running.earlier_s)


def _without_stopping_pods(snapshot: Snapshot) -> Snapshot:
    if not snapshot.inflexible_stopping:
        return snapshot
    reserved = max(snapshot.inflexible_reserved - snapshot.inflexible_stopping, 0.0)
    kept = reserved / max(snapshot.inflexible_reserved, 1e-9)
    usage = snapshot.inflexible_usage and snapshot.inflexible_usage * kept
    return replace(snapshot, inflexible_reserved=reserved, inflexible_usage=usage)


def _power_curve(settings: Settings, history: History, snapshot: Snapshot) -> ClusterPower:
    """Nodes that an autoscaler has yet to bring draw nothing, and all of a busy unit's watts once work brings them."""
    power, present = cluster_power(settings, history, snapshot.capacity), snapshot.present_capacity
    if power.source == "measured" or present is None or present >= snapshot.capacity:
        return power
    idle, busy = power.watts(np.array([0.0, snapshot.capacity])) / snapshot.capacity
    usage, watts = [0.0, present, snapshot.capacity], [idle * present, busy * present, busy * snapshot.capacity]
    first = 0 if present else 1
    return replace(power, knot_usage=np.array(usage[first:]), knot_watts=np.array(watts[first:]))
