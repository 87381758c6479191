"""Draws the README's picture from the demo's generated cluster. Run: python docs/images/week.py"""

from pathlib import Path

from cics_engine.backtest.replay import replay
from cics_engine.demo.cluster import generate
from cics_engine.report import charts, drawing
from cics_engine.report.of_backtest import timeline_of
from cics_engine.spec.shaping import Settings

if __name__ == "__main__":
    week = timeline_of(replay(generate().scenario, Settings())).typical_week()
    with drawing.styled("week"):
        picture = charts.week(week, "cores (a generated cluster)", charts.WIDE)
        Path(__file__).with_suffix(".svg").write_text(drawing.svg(picture), encoding="utf-8")
