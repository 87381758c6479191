"""The engine's entry points, and its released names at their old paths."""

import importlib
import re

import numpy as np
import pytest

import cics_engine
from cics_engine.model.snapshot import Snapshot
from tests.support.binaries import ROOT

PAGE = (ROOT / "docs/library.md").read_text(encoding="utf-8")


@pytest.mark.parametrize("name", cics_engine.__all__)
def test_each_entry_point_is_there_and_documented(name):
    assert getattr(cics_engine, name).__name__ == name
    assert f"`{name}`" in PAGE


def test_the_documented_example_runs(capsys):
    exec(re.search(r"```python\n(.*?)```", PAGE, re.DOTALL)[1], {})
    assert capsys.readouterr().out == "Shaping True 2026-01-05 12:00:00+00:00\n"


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("adaptive.gates:Delays", "adaptive.timing:LaterStarts"),
        ("adaptive.gates:release", "adaptive.timing:release"),
        ("adaptive.lengths:chances", "adaptive.lengths:probabilities"),
        ("dayahead.linear:LinearProgramme", "linear:LinearProgramme"),
        ("dayahead.planner:Cluster", "dayahead.planner:ClusterInputs"),
        ("savings.book:Book", "savings.hourly:HourlyRecord"),
        ("savings.tally:tally", "savings.summary:summarise"),
    ],
)
def test_an_old_name_gives_the_new_object_and_says_so(old, new):
    def found(path):
        module, name = path.split(":")
        return getattr(importlib.import_module(f"cics_engine.{module}"), name)

    with pytest.warns(DeprecationWarning, match=new.replace(":", ".")):
        assert found(old) is found(new)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_old_functions_still_take_their_old_arguments():
    from cics_engine.backtest.cluster import in_turn
    from cics_engine.savings.book import Book, replay
    from cics_engine.savings.holds import holding

    assert replay(book=Book(), hours=range(3)).ran.tolist() == [0, 0, 0]
    assert in_turn(5.0, np.array([2.0, 4.5]), np.array([0.0, 2.0])).tolist() == [2, 3]
    assert holding(Snapshot(8, 0, ("a",)), np.zeros(1), was_holding=False).tenants.tolist() == []
