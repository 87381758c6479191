"""The generated cluster as the files that `cics backtest` and `cics plan` read."""

import csv
import io
from collections.abc import Iterable

from cics_engine.backtest.replay import Backtest
from cics_engine.demo.cluster import DAYS, Generated
from cics_engine.model.arrays import Floats
from cics_engine.model.hours import HOUR_S, rfc3339


def input_files(generated: Generated, backtest: Backtest) -> dict[str, str]:
    """Text by file name. The history is that of the unshaped run."""
    jobs, carbon, service = generated.scenario.jobs, generated.scenario.carbon, generated.scenario.service
    hours, days = backtest.hours, slice(24 * DAYS)
    return {
        "jobs.csv": _csv(
            "job,submit,seconds,cpu,namespace,owner",
            jobs.names,
            map(rfc3339, jobs.submitted_s),
            jobs.seconds.astype(int),
            jobs.amount.astype(int),
            (jobs.namespaces[index] for index in jobs.namespace),
            generated.owners,
        ),
        "service.csv": _hourly("time,cpu", service.first_hour, service.values),
        "carbon.csv": _hourly(
            "time,actual,forecast", carbon.actual.first_hour, carbon.actual.values, carbon.forecast.values
        ),
        "history.csv": _hourly(
            "time,inflexible_usage,flexible_usage",
            hours.first_hour,
            hours.service[days],
            hours.batch_unshaped[days].round(1),
        ),
    }


def _hourly(header: str, first_hour: int, *columns: Floats) -> str:
    return _csv(header, [rfc3339((first_hour + index) * HOUR_S) for index in range(len(columns[0]))], *columns)


def _csv(header: str, *columns: Iterable[object]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([header.split(","), *zip(*columns, strict=True)])
    return text.getvalue()
