"""The HTML page. It asks for nothing from outside, runs no script, and is the same bytes for the same input."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from datetime import datetime
from functools import partial
from itertools import pairwise

import jinja2
from markupsafe import Markup
from matplotlib.figure import Figure

from cics_engine._accounts.bills import bills_of
from cics_engine._accounts.statement import Statement
from cics_engine.backtest._accounts import fleet_statements
from cics_engine.backtest.compare import Outcome
from cics_engine.backtest.fleet_replay import FleetBacktest
from cics_engine.backtest.replay import Backtest
from cics_engine.backtest.steps import Steps
from cics_engine.model._power import LimitOutcome
from cics_engine.model.history import History
from cics_engine.model.hours import HOUR_S, rfc3339
from cics_engine.report import _limit_chart, charts, drawing, figures, of_backtest, of_cluster
from cics_engine.report._money import change_of, money
from cics_engine.report._statement import table_of
from cics_engine.report.content import Content, unit_of
from cics_engine.savings.ledger import Ledger
from cics_engine.savings.waits import BIN_S, Waits
from cics_engine.spec.fields import format_duration
from cics_engine.spec.shaping import Settings

_LISTED_NAMESPACES = 12
_DRAWN_LIMITS = 100
_WITH_HELD_WORK = "that power with all the work that waited for the limit, as far as it fits the cluster"
_WAIT_EDGES_H = (1, 4, 8, 12, 18, 24, 48)
_POLICIES = {
    "Adaptive": "cics, re-planning every hour",
    "DayAhead": "cics, by the paper's method",
    "None": "no shaping",
    "threshold": "holds work while the grid is above a level",
    "ladder": "a lower cap for a dirtier grid",
    "window": "each job's cleanest start, told its true length",
    "hindsight": "the bound, told true lengths and the real carbon",
}


def backtest_page(
    backtest: Backtest,
    outcomes: Sequence[Outcome] = (),
    *,
    title: str = "Backtest",
    cautions: Sequence[str] = (),
    steps: Steps | None = None,
) -> str:
    """`cautions` are shown above the figures, with those that the backtest itself gives rise to."""
    content = of_backtest.content_of(backtest, outcomes, title)
    return _rendered(replace(content, cautions=(*cautions, *content.cautions), steps=steps))


def cluster_page(
    settings: Settings,
    ledger: Ledger,
    history: History,
    now: datetime,
    *,
    title: str,
    ordered: bool = False,
    statements: Sequence[Statement] = (),
    power_limits: Sequence[LimitOutcome] = (),
) -> str:
    """The `statements` are shown as tables and, unless the page is an estimate, their bill is shown too."""
    content = of_cluster.content_of(settings, ledger, history, now, title, ordered=ordered)
    if content.bills is None:
        months = ", ".join(statement.account.month.name for statement in statements)
        bills = bills_of([statement.account for statement in statements])
        content = replace(content, bills=bills, bills_note=f"This is the whole cluster's bill for {months}, as seen.")
    content = replace(content, power_limits=tuple(power_limits), unlimited_note=_WITH_HELD_WORK)
    return _rendered(replace(content, statements=tuple(statements)))


def fleet_page(backtest: FleetBacktest, *, title: str = "Backtest", cautions: Sequence[str] = ()) -> str:
    first = backtest.fleet.clusters[0]
    period = " to ".join(rfc3339(moment_s)[:10] for moment_s in (first.scored_from_s, first.end_s - 1))
    facts = period, f"{len(backtest.fleet.names)} clusters", f"strategy {backtest.score.policy}"
    max_delay = format_duration(backtest.settings.slo.max_delay)
    return _filled(
        "fleet.html",
        **vars(backtest),
        title=title,
        cautions=cautions,
        facts=facts,
        max_delay=max_delay,
        bills=bills_of([account for accounts in backtest.accounts for account in accounts]),
        bills_note="This is the bill of all the clusters for the scored days.",
        statements=fleet_statements(backtest.fleet.names, backtest.accounts),
    )


def _filled(template: str, **values: object) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters |= {
        "fixed": figures.fixed,
        "pct": figures.percent,
        "mass": figures.mass,
        "power": figures.power,
        "span": figures.span,
        "money": money,
        "change": change_of,
        "table": table_of,
        "day": lambda moment_s: rfc3339(moment_s)[:10],
    }
    # A file's name may hold bytes that are no text.
    return environment.get_template(template).render(**values).encode(errors="replace").decode()


def _rendered(content: Content) -> str:
    timeline, unit, trial = content.timeline, unit_of(content.settings), content.trial
    week = timeline.typical_week()
    drawings: dict[str, Callable[[], Figure]] = {
        "week_wide": lambda: charts.week(week, unit, charts.WIDE),
        "week_narrow": lambda: charts.week(week, unit, charts.NARROW),
        "mean_day": lambda: charts.mean_day(timeline, unit),
        "running_total": lambda: charts.running_total(timeline),
        "peaks": lambda: charts.peaks(timeline, content.capacity),
        "policies": lambda: charts.policies(content.outcomes),
        "policies_held": lambda: charts.policies(content.outcomes, by_jobs_held=True),
    }
    if steps := content.steps:
        drawings["trade_offs"] = lambda: charts.trade_offs(steps.trade_offs, content.settings.pass_smallest)
    if trial:
        drawings["experiment"] = lambda: charts.experiment(trial)
    for index, outcome in enumerate(content.power_limits):
        drawings[f"limit_{index}"] = partial(_limit_chart.limit_chart, outcome, content.settings.zone)

    def chart(name: str) -> Markup:
        with drawing.styled(name):
            return Markup(drawing.inline_svg(drawings[name]()))

    namespaces = sorted(content.waits.tenants.items(), key=lambda item: (-item[1][0], item[0]))
    return _filled(
        "page.html",
        **vars(content),
        chart=chart,
        drawn_limits=_DRAWN_LIMITS,
        clock=lambda at_s: f"{datetime.fromtimestamp(at_s, content.settings.zone):%Y-%m-%d %H:%M}",
        max_delay=format_duration(content.settings.slo.max_delay),
        week_dates=(week.date_at(0), week.date_at(len(week) - 1)),
        weeks=(len(timeline) + 1) // (7 * 24),
        bands=_wait_bands(content.waits),
        namespaces=[
            (name, 100 * work / content.waits.total, waited / work)
            for name, (work, waited) in namespaces[:_LISTED_NAMESPACES]
        ],
        more_namespaces=len(namespaces) > _LISTED_NAMESPACES,
        best=sorted((outcome for outcome in content.outcomes if outcome.best), key=lambda o: -o.saved_pct),
        descriptions=_POLICIES,
    )


def _wait_bands(waits: Waits) -> list[tuple[str, float]]:
    """Labels and percentages of the work."""
    edges_s = [0, BIN_S, *(hours * HOUR_S for hours in _WAIT_EDGES_H)]
    over = [100 * waits.share_over(edge_s) for edge_s in edges_s]
    labels = ["Up to 10 min", "10 min to 1 h", *(f"{a} to {b} h" for a, b in pairwise(_WAIT_EDGES_H))]
    bands = [(label, a - b) for label, (a, b) in zip(labels, pairwise(over), strict=True)]
    bands.append((f"Over {_WAIT_EDGES_H[-1]} h", over[-1]))
    while bands and bands[-1][1] <= 0:
        bands.pop()
    return bands
