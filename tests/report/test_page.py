import re
from dataclasses import replace
from html.parser import HTMLParser
from zoneinfo import ZoneInfo

import matplotlib as mpl
import numpy as np
import pytest

from cics_engine.backtest.compare import Outcome
from cics_engine.backtest.replay import replay
from cics_engine.backtest.scenario import Scenario
from cics_engine.control.experiment import is_shaped_day
from cics_engine.model.history import History
from cics_engine.model.hours import Hourly, hour_of
from cics_engine.model.jobs import JobLog
from cics_engine.report.figures import mass, percent, span
from cics_engine.report.page import backtest_page, cluster_page
from cics_engine.report.timeline import Timeline
from cics_engine.savings.ledger import Ledger, record
from cics_engine.spec.shaping import Experiment
from tests.support.ledgers import (
    DIRTY_MORNING,
    KILOWATT_UNITS,
    Pod,
    at,
    closed_until,
    decision,
    grid,
    savings_of,
    watched,
)
from tests.support.snapshots import MIDNIGHT, settings, snapshot

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")

MARKUP = '<script>alert("x")</script> {{ 7*7 }} $\\frac$ 研究'
OUTCOMES = (
    Outcome("Adaptive", "as configured", 61.0, 3.5, 0.0, 0.9, best=True),
    Outcome("threshold", "percentile 40", 44.4, 5.0, 0.5, 1.0, best=True, held_pct=81.0),
    Outcome("threshold", "percentile 60", 33.3, 2.0, 0.0, 1.0),
)


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.attributes, self._text = [], [], []
        self.feed(html)
        self.text = " ".join(" ".join(self._text).split())

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)
        self.attributes += attrs

    def handle_data(self, data):
        self._text.append(data)


def scenario(count=48, **changes):
    """Ten cores for an hour, every hour."""
    index = np.arange(count)
    submitted_s = MIDNIGHT.timestamp() + 3600.0 * index
    columns = submitted_s, np.full(count, 3600.0), np.full(count, 10.0), index % 2, index % 2
    jobs = JobLog(tuple(map(str, index)), *columns, ("etl", MARKUP))
    service = Hourly(hour_of(MIDNIGHT), np.full(96, 40.0))
    return replace(Scenario(jobs, grid(DIRTY_MORNING + 30, DIRTY_MORNING), 100, service), **changes)


@pytest.fixture(scope="module")
def backtest():
    return replay(scenario(), settings())


@pytest.fixture(scope="module")
def html(backtest):
    return backtest_page(backtest, OUTCOMES, title=MARKUP + "\udcff")


def test_the_page_shows_the_backtests_own_figures(backtest, html):
    text, summary = Page(html).text, backtest.summary

    assert f"Batch carbon saved {summary.saved_pct:.1f}%" in text
    assert f"Cluster carbon saved {percent(summary.cluster_saved_pct)} {mass(summary.saved_kg)}" in text
    assert f"Jobs held {summary.held_pct:.1f}%" in text
    assert f"Mean wait {summary.shaped.mean_wait_h:.1f} h" in text
    assert f"Mean daily peak {100 * summary.shaped.mean_daily_peak:.1f}% 50.0%" in text
    assert "as the source forecast it (g/kWh) 30.0 10.0% 30.0" in text
    assert f"etl 50.0% {span(summary.shaped.namespaces[0].mean_wait_h)}" in text


def test_each_policy_is_listed_at_its_best_setting(html):
    text = Page(html).text
    assert "threshold 44.4% 81.0% 5.0 h 0.50% 100%" in text
    assert "33.3%" not in text


def test_the_page_asks_for_nothing_from_outside(html):
    page = Page(html)
    ids = [value for name, value in page.attributes if name == "id"]
    targets = [value for name, value in page.attributes if name.endswith(("href", "src"))]
    targets += re.findall(r"url\((.*?)\)", html)

    assert page.tags.count("svg") == 7
    assert not {"script", "img", "iframe", "image", "object"} & set(page.tags)
    assert len(ids) == len(set(ids))
    assert set(targets) <= {"data:,", *(f"#{name}" for name in ids)}
    assert "://" not in html


def test_users_text_stays_text(html):
    assert Page(html).text.count(MARKUP) == 4
    assert html.encode().decode() == html


def test_the_same_backtest_gives_the_same_bytes_whatever_the_users_plot_style(backtest, html):
    with mpl.rc_context({"lines.linewidth": 9, "font.family": "serif", "text.usetex": True}):
        assert backtest_page(backtest, OUTCOMES, title=MARKUP + "\udcff") == html


def test_one_unshaped_job_on_a_lone_carbon_series_says_what_it_is():
    lone = replay(scenario(1, carbon=grid(), service=Hourly()), settings(timeZone="Asia/Kolkata"), shape=False)
    text = Page(backtest_page(lone)).text

    assert "Batch carbon saved 0.0%" in text
    assert "No strategy was applied" in text
    assert "serves as both the forecast and the truth" in text
    assert not re.search(r"\b(nan|inf)\b", text)


def live(ledger, hours, history=None, **spec):
    chosen = settings(power=KILOWATT_UNITS, **spec)
    return Page(cluster_page(chosen, ledger, history or History(), at(hours), title="batch")).text


def test_a_live_page_shows_a_loss_as_a_loss():
    ledger = watched([Pod(10, 8, 12, 14)], closed_until(12), 23, carbon=grid(actual=DIRTY_MORNING[::-1]))
    text = live(ledger, 23)

    assert "Batch carbon saved -400.0%" in text
    assert "-8.0 kg" in text
    assert "These are simulated" in text


def test_an_observing_page_shows_the_estimate_as_an_estimate():
    ledger = watched([Pod(10, hour, hour, hour + 1) for hour in range(20)], lambda _: None, 23)
    text = live(ledger, 23, mode="Observe")

    assert f"Batch carbon saved {savings_of(ledger, 23, mode='Observe').estimate.saved_pct:.1f}%" in text
    assert "estimate of what enforcing would have done" in text


def test_a_page_from_the_first_pass_says_that_there_is_nothing_yet():
    ledger = record(Ledger(), snapshot(capacity=0.0, carbon=grid(None)), decision(), at(5))
    text = live(ledger, 5, mode="Observe", experiment={})

    assert "No flexible work has finished yet" in text
    assert "0 shaped and 0 control days" in text
    assert not re.search(r"\b(nan|inf)\b", text)


def test_an_experiments_result_is_shown_with_its_interval():
    ledger, seen, experiment = Ledger(), snapshot(carbon=grid()), Experiment()
    shaped = np.repeat([is_shaped_day(experiment, at(24 * day).date()) for day in range(12)], 24)
    for hour, drawn in enumerate(shaped):
        ledger = record(ledger, seen, decision(50) if drawn else decision(reason="ControlDay"), at(hour))
    watts = Hourly(hour_of(MIDNIGHT), 9000 + 10 * shaped * (300 - np.tile(DIRTY_MORNING, 12)))
    text = live(ledger, len(shaped), History(power_watts=watts), experiment={})

    assert "Six dirtiest hours -2.0 kW -2.0 kW to -2.0 kW Whole day 0 W" in text


def test_the_typical_week_is_the_one_with_the_median_saving():
    carbon, flat = np.tile(DIRTY_MORNING, 23), np.full(23 * 24, 10.0)
    moved = np.repeat([9.0] * 7 + [1.0] * 7 + [4.0] * 7 + [0.0] * 2, 24) * np.sign(300 - carbon)
    week = Timeline(hour_of(MIDNIGHT), ZoneInfo("UTC"), flat, flat + moved, flat, flat, carbon, carbon).typical_week()
    assert (week.first_hour - hour_of(MIDNIGHT), len(week)) == (14 * 24, 168)


def test_a_week_in_which_the_clocks_change_still_has_seven_whole_days():
    ones = np.ones(10 * 24)
    week = Timeline(hour_of(at(24 * 22)), ZoneInfo("Europe/Berlin"), *[ones] * 6).typical_week()
    assert (len(week), week.clock[0], week.clock[-1], len(week.day_starts)) == (167, 0, 23, 7)


@pytest.mark.parametrize(
    ("text", "wanted"),
    [
        (percent(-0.001), "0.00%"),
        (percent(12.34), "12.3%"),
        (mass(0), "0 kg"),
        (mass(-0.25), "-250 g"),
        (mass(1234.5), "1,234 kg"),
        (mass(56_780), "56.8 t"),
        (span(0.5), "30 min"),
    ],
)
def test_figures_are_rounded_for_reading(text, wanted):
    assert text == wanted
