"""A backtest: one job log run unshaped and shaped, and what the difference comes to."""

from dataclasses import dataclass

import numpy as np

from cics_engine._accounts.account import Account
from cics_engine.backtest import _power_limits
from cics_engine.backtest._accounts import Ran, Watts, accounts_of
from cics_engine.backtest._held import held_pct, job_waits_h
from cics_engine.backtest._power_limits import DeliverableCut
from cics_engine.backtest.cluster import Progress, Starts, simulate
from cics_engine.backtest.peers import Unshaped
from cics_engine.backtest.scenario import Scenario
from cics_engine.backtest.scoring import Score, batch_load, hourly_mean, hours_spanned, score
from cics_engine.backtest.shaped import Shaped, Witness
from cics_engine.errors import InputError
from cics_engine.forecast.power import cluster_power
from cics_engine.model._power import LimitOutcome
from cics_engine.model.arrays import Floats
from cics_engine.model.history import History
from cics_engine.spec.shaping import Settings


@dataclass(frozen=True, eq=False)
class Hours:
    """Hourly means from `first_hour` until all work has ended, the warm-up included. NaN means none."""

    first_hour: int
    service: Floats
    batch: Floats
    batch_unshaped: Floats
    held: Floats
    vcc: Floats
    """The limit on all reservations that was in force."""
    budget: Floats
    paused: Floats
    """The share of the hour for which the SLO watch had paused shaping."""
    carbon: Floats
    carbon_forecast: Floats
    """The source's forecast."""
    carbon_planned: Floats
    """The forecast that the strategy planned on, up to 12 hours before."""
    service_planned: Floats


@dataclass(frozen=True)
class Summary:
    strategy: str
    """`Adaptive`, `DayAhead` or `None`."""
    saved_pct: float
    """The fall in the carbon of batch work."""
    cluster_saved_pct: float
    """The fall in the carbon of the whole cluster, with service load and idle power."""
    saved_kg: float
    paused_hours: float
    perfect_forecast: bool
    """The carbon file had no forecast apart from its actuals, so the saving is higher than a real one would be."""
    shaped: Score
    unshaped: Score
    held_pct: float = 0.0
    """The share of jobs, by count, that wait over 15 minutes longer than unshaped."""


@dataclass(frozen=True, eq=False)
class Backtest:
    scenario: Scenario
    settings: Settings
    starts: Starts
    hours: Hours
    summary: Summary
    accounts: tuple[Account, ...] = ()
    """One for each month of the scored days."""
    power_limits: tuple[LimitOutcome, ...] = ()
    deliverable_cuts: tuple[DeliverableCut, ...] = ()


def replay(
    scenario: Scenario,
    settings: Settings,
    *,
    shape: bool = True,
    progress: Progress | None = None,
    witness: Witness | None = None,
) -> Backtest:
    """Replays the scenario under `settings`, enforced whatever their mode. The same input gives the same result."""
    jobs = scenario.jobs
    if not len(jobs) or not (jobs.amount * jobs.seconds)[jobs.submitted_s >= scenario.scored_from_s].any():
        raise InputError("warm-up", "no work is submitted after it, so there is nothing to score")
    policy = Shaped(scenario, settings, witness)
    unshaped = simulate(scenario, Unshaped(), None if shape else progress)
    starts = simulate(scenario, policy, progress) if shape else unshaped

    span = hours_spanned(scenario, starts, unshaped)
    wanted_s = jobs.submitted_s[starts.job] if starts.wanted_s is None else starts.wanted_s
    hours = Hours(
        first_hour=span.start,
        service=scenario.service_over(span),
        batch=batch_load(scenario, starts, span),
        batch_unshaped=batch_load(scenario, unshaped, span),
        held=hourly_mean(wanted_s, starts.start_s, starts.amount, span),
        carbon=scenario.carbon_over(span),
        carbon_forecast=scenario.forecast.over(span),
        **{name: np.array([notes.get(hour, np.nan) for hour in span]) for name, notes in policy.notes.items()},
    )

    power = cluster_power(settings, History(), scenario.capacity)
    scored = slice(scenario.scored_hours.start - span.start, None)
    before_kg, after_kg = (
        settings.power.pue * float(power.watts(hours.service + batch)[scored] @ hours.carbon[scored]) / 1e6
        for batch in (hours.batch_unshaped, hours.batch)
    )
    max_delay_s = settings.slo.max_delay.total_seconds()
    before, after = score(scenario, unshaped, max_delay_s), score(scenario, starts, max_delay_s)
    summary = Summary(
        strategy=settings.strategy.value if shape else "None",
        saved_pct=after.saved_pct(before),
        cluster_saved_pct=100 * (1 - after_kg / before_kg) if before_kg else 0.0,
        saved_kg=before_kg - after_kg,
        paused_hours=float(np.nansum(hours.paused)),
        perfect_forecast=scenario.carbon_lag_s is None
        and not (np.abs(hours.carbon_forecast - hours.carbon) > 1e-9).any(),
        shaped=after,
        unshaped=before,
        held_pct=held_pct(job_waits_h(scenario, [starts]), job_waits_h(scenario, [unshaped])),
    )
    [accounts] = accounts_of([Ran(scenario, starts, unshaped)], settings, Watts.of(settings))
    return Backtest(
        scenario,
        settings,
        starts,
        hours,
        summary,
        accounts,
        power_limits=_power_limits.limit_outcomes(scenario, starts, unshaped, power),
        deliverable_cuts=_power_limits.deliverable_cuts(scenario, unshaped, power),
    )
