"""Carbon saved against waiting, for the product's strategies and the peers' rules."""

from dataclasses import dataclass, replace

from cics_engine.backtest import peers
from cics_engine.backtest._held import held_pct, job_waits_h
from cics_engine.backtest.cluster import Progress, Starts, simulate
from cics_engine.backtest.replay import Backtest
from cics_engine.backtest.scoring import score
from cics_engine.backtest.shaped import Shaped
from cics_engine.spec.shaping import Strategy

LATE_LIMIT_PCT = 1.0


@dataclass(frozen=True)
class Outcome:
    policy: str
    """A strategy's name, or `threshold`, `ladder`, `window` or `hindsight`."""
    setting: str
    saved_pct: float
    mean_wait_h: float
    late_pct: float
    mean_daily_peak: float
    best: bool = False
    """This setting stands for its policy: it saves most of those that keep late work within the limit."""
    full_pct: float = 0.0
    held_pct: float = 0.0


def compare(backtest: Backtest, progress: Progress | None = None) -> tuple[Outcome, ...]:
    """Every policy at every setting tried, on the backtest's scenario."""
    scenario, settings, summary = backtest.scenario, backtest.settings, backtest.summary
    max_delay_s = settings.slo.max_delay.total_seconds()

    unshaped_waits_h = job_waits_h(scenario, [simulate(scenario, peers.Unshaped())])

    def outcome(policy: str, setting: str, starts: Starts) -> Outcome:
        result = score(scenario, starts, max_delay_s)
        return Outcome(
            policy,
            setting,
            saved_pct=result.saved_pct(summary.unshaped),
            mean_wait_h=result.mean_wait_h,
            late_pct=result.late_pct,
            mean_daily_peak=result.mean_daily_peak,
            full_pct=result.full_pct,
            held_pct=held_pct(job_waits_h(scenario, [starts]), unshaped_waits_h),
        )

    outcomes = [outcome(summary.strategy, "as configured", backtest.starts)]
    runs = list(peers.candidates(scenario, max_delay_s))
    for strategy in Strategy:
        if strategy != summary.strategy:
            policy = Shaped(scenario, settings.model_copy(update={"strategy": strategy}))
            runs.insert(0, (strategy.value, "as configured", policy))
    for done, (name, setting, rule) in enumerate(runs, 1):
        outcomes.append(outcome(name, setting, simulate(scenario, rule)))
        if progress:
            progress(done / len(runs))
    outcomes.append(outcome(peers.HINDSIGHT, "capacity ignored", peers.bound(scenario, max_delay_s)))

    def merit(candidate: Outcome) -> tuple[float, float]:
        return -max(0.0, candidate.late_pct - LATE_LIMIT_PCT), candidate.saved_pct

    best = {candidate.policy: candidate for candidate in sorted(outcomes, key=merit)}
    return tuple(replace(candidate, best=best[candidate.policy] is candidate) for candidate in outcomes)
