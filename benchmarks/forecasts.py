"""Measures the load forecasts and the power fits on real traces. Prints the tables of docs/benchmarks/forecasts.md."""

import argparse
from dataclasses import replace
from datetime import timedelta
from pathlib import Path

import numpy as np

from cics_engine.files.history import read_history
from cics_engine.forecast.load import LoadForecast, forecast_load
from cics_engine.forecast.power import cluster_power
from cics_engine.model.hours import Hourly, day_of, hours_of
from cics_engine.spec.files import ReadOptions
from cics_engine.spec.shaping import Settings

CELL_CORES = {"a": 6836, "b": 7582, "c": 7620, "d": 6449}
SETTINGS = Settings(time_zone="America/Los_Angeles")
# Google publishes power as a share of a rating that it keeps to itself. Errors in percent are the same for any.
RATING_WATTS = 50_000
LEAD_HOURS = 2


def cell(folder, name):
    return read_history(folder / f"google-2019-cell-{name}.csv", ReadOptions())


def metered(folder):
    for name in "ab":
        options = ReadOptions(columns={"power_watts": "power_share"})
        history = read_history(folder / f"google-2019-cell-{name}.csv", options)
        share = history.power_watts
        yield f"Google cell {name}", replace(history, power_watts=Hourly(share.first_hour, share.values * RATING_WATTS))
    yield "SURF week", read_history(folder / "surf-week-5min.csv", ReadOptions())


def percent_errors(forecast, actual):
    return 100 * np.abs(np.asarray(forecast) / actual - 1)


def load_errors(history, capacity):
    """Errors by name for every day that can be forecast, two hours before it begins as the operator does."""
    errors = {name: [] for name in ("inflexible", "flexible", "total", "over theta")}
    errors |= {f"{name} yesterday": [] for name in ("inflexible", "flexible", "total")}
    day = day_of(history.hours.start, SETTINGS.zone)
    while (hours := hours_of(day := day + timedelta(days=1), SETTINGS.zone)).stop <= history.hours.stop:
        load = forecast_load(SETTINGS, history.within(range(hours.start - LEAD_HOURS)), capacity, day)
        if isinstance(load, LoadForecast):
            today, yesterday = (_loads(history, range(hours.start - back, hours.stop - back)) for back in (0, 24))
            for name, forecast in zip(today, (load.inflexible, [load.flexible], [load.reserved]), strict=True):
                errors[name].extend(percent_errors(forecast, today[name]))
                errors[f"{name} yesterday"].extend(percent_errors(yesterday[name], today[name]))
            errors["over theta"].append(today["total"][0] > load.theta)
    return errors


def _loads(history, hours):
    inflexible, flexible = history.inflexible_usage.over(hours), history.flexible_usage.over(hours).sum(keepdims=True)
    return {"inflexible": inflexible, "flexible": flexible, "total": inflexible.sum() + flexible}


def power_errors(history):
    """For each day from the third on, the MAPE of a fit to the days before it, and that of repeating yesterday."""
    fits, repeats = [], []
    for start in range(history.hours.start + 48, history.hours.stop - 23, 24):
        hours = range(start, start + 24)
        power = cluster_power(SETTINGS, history.within(range(start)), capacity=1)
        usage = history.inflexible_usage.over(hours) + history.flexible_usage.over(hours)
        watts = history.power_watts.over(hours)
        fits.append(np.nanmean(percent_errors(power.watts(usage), watts)))
        repeats.append(np.nanmean(percent_errors(history.power_watts.over(range(start - 24, start)), watts)))
    return fits, repeats


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds google-2019-cell-{a,b,c,d}.csv and surf-week-5min.csv")
    folder = parser.parse_args().folder
    print("| Cell | Days | Hourly inflexible usage | Daily flexible usage | Daily total | Days over Θ |")
    print("|---|" + "---:|" * 5)
    for name, cores in CELL_CORES.items():
        errors = load_errors(cell(folder, name), cores)
        figures = " | ".join(
            f"{np.median(errors[kind]):.1f}% ({np.median(errors[f'{kind} yesterday']):.1f}%)"
            for kind in ("inflexible", "flexible", "total")
        )
        print(f"| {name} | {len(errors['total'])} | {figures} | {sum(errors['over theta'])} |")
    print("\n| Meter | Held-out days | MAPE | Worst day | Same as yesterday |\n|---|" + "---:|" * 4)
    for name, history in metered(folder):
        fits, repeats = power_errors(history)
        print(f"| {name} | {len(fits)} | {np.mean(fits):.2f}% | {max(fits):.2f}% | {np.mean(repeats):.2f}% |")


if __name__ == "__main__":
    main()
