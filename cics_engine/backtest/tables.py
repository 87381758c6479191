"""A backtest as the text of its files."""

import csv
import io
import json
import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import asdict, fields
from typing import Any

import numpy as np

from cics_engine.backtest.compare import Outcome
from cics_engine.backtest.replay import Backtest
from cics_engine.model.arrays import Floats
from cics_engine.model.hours import HOUR_S, rfc3339

# A spreadsheet would run such a cell as a formula.
_FORMULA = re.compile(r"[=@\t\r]|[+-](?![0-9.]+$)")


def starts_csv(backtest: Backtest) -> str:
    starts, names = backtest.starts, backtest.scenario.jobs.names
    safe = list(map(_as_text, names))
    amounts = (f"{amount:.10g}" for amount in starts.amount.tolist())
    return _csv(
        ("job", "start", "cpu"), zip((safe[job] for job in starts.job), _times(starts.start_s), amounts, strict=True)
    )


def hours_csv(backtest: Backtest) -> str:
    hours = backtest.hours
    columns = {field.name: getattr(hours, field.name) for field in fields(hours) if field.name != "first_hour"}
    cells = (["" if math.isnan(value) else round(value, 3) for value in column.tolist()] for column in columns.values())
    times = _times((hours.first_hour + np.arange(len(hours.batch), dtype=float)) * HOUR_S)
    return _csv(("time", *columns), zip(times, *cells, strict=True))


def summary_json(backtest: Backtest, outcomes: Sequence[Outcome] = ()) -> str:
    """The shaped schedule's score is at the top level, and the unshaped one's under `unshaped`."""
    scenario, summary = backtest.scenario, asdict(backtest.summary)
    document = {
        "admission": scenario.admission.value,
        "capacity": scenario.capacity,
        "jobs": len(scenario.jobs),
        "scored_from": rfc3339(scenario.scored_from_s),
        "scored_until": rfc3339(scenario.end_s),
        "seed": scenario.seed,
    }
    shaped, unshaped = summary.pop("shaped"), summary.pop("unshaped")
    document |= summary | shaped | {"unshaped": unshaped, "policies": [asdict(outcome) for outcome in outcomes]}
    return json.dumps(_rounded(document), indent=2) + "\n"


def _times(seconds: Floats) -> Iterable[str]:
    """To the second, unless the log has fractions: a rounded start could fall before its submission."""
    if (seconds % 1).any():
        moments = np.rint(seconds * 1e6).astype("datetime64[us]")
    else:
        moments = seconds.astype("datetime64[s]")
    for chunk in np.array_split(moments, len(moments) // 50_000 + 1):
        yield from np.datetime_as_string(chunk, timezone="UTC").tolist()


def csv_text(header: Sequence[str], rows: Iterable[Iterable[object]]) -> str:
    """A table whose cells a spreadsheet takes as text or numbers, and never as formulas."""
    return _csv(header, ([_as_text(cell) if isinstance(cell, str) else cell for cell in row] for row in rows))


def _as_text(cell: str) -> str:
    return f"'{cell}" if _FORMULA.match(cell) else cell


def _csv(header: Sequence[str], rows: Iterable[Iterable[object]]) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(header)
    writer.writerows(rows)
    return text.getvalue()


def _rounded(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _rounded(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_rounded(item) for item in value]
    return round(value, 4) + 0.0 if isinstance(value, float) else value
