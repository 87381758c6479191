"""The carbon and the prices of `cics export`. A source that fails costs only its file, and adds to the `notes`."""

import asyncio
from pathlib import Path

from cics_engine.model.hours import HOUR_S, Hourly, rfc3339
from cics_engine.spec.shaping import ShapingSpec
from cics_operator.export.carbon import PastCarbon, past_carbon
from cics_operator.export.past import PastPod
from cics_operator.export.prices import past_prices
from cics_operator.sources.objects import SourceError

_WHERE_TO_GET_CARBON = (
    "Save your grid's hourly carbon intensity for these days as {path}. Electricity Maps (electricitymaps.com), "
    "NESO for Great Britain (carbonintensity.org.uk) and the EIA for the United States (eia.gov) offer downloads. "
    "For a file of other dates, add --align."
)


def fetch_carbon(
    spec: ShapingSpec, hours: range, context: str | None, namespace: str, out: Path, *, notes: list[str]
) -> PastCarbon | None:
    advice = _WHERE_TO_GET_CARBON.format(path=out / "carbon.csv")
    if not spec.carbon:
        notes.append(f"{advice} Or export again with -f and the manifests that `cics init` prints.")
        return None
    try:
        grid = asyncio.run(past_carbon(spec.carbon, spec.zone, hours, context, namespace))
    except SourceError as error:
        notes.append(f"No carbon.csv was written: {error}. Mend that and export again, or else do this. {advice}")
        return None
    if not (grid.carbon.forecast.values > 0).any():
        notes.append("The grid emitted nothing on these days, so there is no carbon to save and none to backtest.")
    return grid


def carbon_columns(grid: PastCarbon) -> dict[str, Hourly]:
    carbon = grid.carbon
    if grid.is_only_measured:
        return {"actual": carbon.actual}
    return {"actual": carbon.actual, "forecast": carbon.forecast} if carbon.actual else {"carbon": carbon.forecast}


def fetch_prices(spec: ShapingSpec, hours: range, *, notes: list[str]) -> Hourly:
    try:
        # The last jobs may be moved into tomorrow, whose prices may be out.
        return asyncio.run(past_prices(spec.price, range(hours.start, hours.stop + 24)))
    except SourceError as error:
        notes.append(f"No price.csv was written: {error}.")
        return Hourly()


def measured_jobs(jobs: list[PastPod], grid: PastCarbon | None, *, notes: list[str]) -> list[PastPod]:
    """Without those of the latest hours, which a late source has not measured and a backtest could not score."""
    if grid is None or not grid.is_only_measured:
        return jobs
    end_s = grid.carbon.actual.hours.stop * HOUR_S
    measured = [pod for pod in jobs if pod.created_s < end_s]
    if not measured:
        notes.append(f"The grid is measured only until {rfc3339(end_s)}, before every pod: export again in two days.")
    elif later := len(jobs) - len(measured):
        notes.append(f"Left out: {later:,} batch pods from after {rfc3339(end_s)}, where the grid's measurements end.")
    return measured or jobs
