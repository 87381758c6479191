"""Carbon saved against waiting, for the product's strategies and the peers' rules."""

from dataclasses import dataclass, replace

from cics_engine.backtest import peers
from cics_engine.backtest.cluster import Progress, simulate
from cics_engine.backtest.replay import Backtest
from cics_engine.backtest.scoring import Score, score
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


def compare(backtest: Backtest, progress: Progress | None = None) -> tuple[Outcome, ...]:
    """Every policy at every setting tried, on the backtest's scenario."""
    scenario, settings, summary = backtest.scenario, backtest.settings, backtest.summary
    max_delay_s = settings.slo.max_delay.total_seconds()

    def outcome(policy: str, setting: str, result: Score) -> Outcome:
        saved_pct = result.saved_pct(summary.unshaped)
        figures = saved_pct, result.mean_wait_h, result.late_pct, result.mean_daily_peak
        return Outcome(policy, setting, *figures, full_pct=result.full_pct)

    outcomes = [outcome(summary.strategy, "as configured", summary.shaped)]
    runs = list(peers.candidates(scenario, max_delay_s))
    for strategy in Strategy:
        if strategy != summary.strategy:
            policy = Shaped(scenario, settings.model_copy(update={"strategy": strategy}))
            runs.insert(0, (strategy.value, "as configured", policy))
    for done, (name, setting, rule) in enumerate(runs, 1):
        outcomes.append(outcome(name, setting, score(scenario, simulate(scenario, rule), max_delay_s)))
        if progress:
            progress(done / len(runs))
    ideal = score(scenario, peers.bound(scenario, max_delay_s), max_delay_s)
    outcomes.append(outcome(peers.HINDSIGHT, "capacity ignored", ideal))

    def merit(candidate: Outcome) -> tuple[float, float]:
        return -max(0.0, candidate.late_pct - LATE_LIMIT_PCT), candidate.saved_pct

    best = {candidate.policy: candidate for candidate in sorted(outcomes, key=merit)}
    return tuple(replace(candidate, best=best[candidate.policy] is candidate) for candidate in outcomes)
