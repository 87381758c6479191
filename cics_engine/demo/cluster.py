"""A seeded cluster: services that follow the working day, five teams' batch work, and a grid with sun and wind."""

from dataclasses import dataclass
from datetime import UTC, datetime

import numpy as np

from cics_engine.backtest.scenario import DAY_S, Scenario
from cics_engine.model.arrays import Floats, Ints
from cics_engine.model.hours import HOUR_S, Hourly, hour_of
from cics_engine.model.jobs import JobLog
from cics_engine.model.snapshot import Carbon, owner_id

CAPACITY = 1000
# DayAhead needs two weeks of history before it can be compared.
WARMUP_DAYS = 14
DAYS = WARMUP_DAYS + 7
_MONDAY = hour_of(datetime(2026, 6, 1, tzinfo=UTC))
# The last jobs wait and run beyond the last day.
_DRAIN_DAYS = 3
_OWNERS = 4


@dataclass(frozen=True)
class _Team:
    name: str
    jobs_a_day: float
    busiest_hour: float
    weekend_share: float
    median_hours: float
    sizes: tuple[int, ...]


_TEAMS = (
    _Team("analytics", 70, 15, 0.3, 0.7, (4, 8, 16, 32)),
    _Team("etl", 40, 1, 1.0, 1.0, (8, 16, 32)),
    _Team("ml-training", 6, 17, 0.5, 4.0, (32, 48, 64)),
    _Team("rendering", 22, 19, 0.4, 1.6, (8, 16, 48)),
    _Team("simulation", 12, 11, 0.7, 3.0, (8, 16, 32)),
)


@dataclass(frozen=True, eq=False)
class Generated:
    scenario: Scenario
    owners: tuple[str, ...]
    """The name behind each job's owner id."""


def generate(seed: int = 0) -> Generated:
    """Every number is rounded as it will be written, so that the files replay to the same figures."""
    random = np.random.default_rng(seed)
    hours = np.arange(24 * (DAYS + _DRAIN_DAYS))
    jobs, owners = _jobs(random)
    service = Hourly(_MONDAY, _service(random, hours))
    return Generated(Scenario(jobs, _grid(random, hours), CAPACITY, service, WARMUP_DAYS * DAY_S), owners)


def _jobs(random: np.random.Generator) -> tuple[JobLog, tuple[str, ...]]:
    hours, rows = np.arange(24 * DAYS), []
    for index, team in enumerate(_TEAMS):
        busy_days = random.lognormal(0, 0.3, DAYS).repeat(24) * _weekly(hours, team.weekend_share)
        rate = team.jobs_a_day / 24 * busy_days * (1 + 0.7 * _daily_wave(hours, team.busiest_hour))
        submitted = (_MONDAY + hours.repeat(random.poisson(rate))) * HOUR_S
        count = len(submitted)
        owner = random.integers(_OWNERS, size=count)
        # Each owner has a usual length of job, as people and pipelines do.
        run_hours = team.median_hours * random.lognormal(0, 0.4, _OWNERS)[owner] * random.lognormal(0, 0.6, count)
        seconds = np.clip(run_hours * HOUR_S, 60, 20 * HOUR_S).round()
        submitted += random.integers(HOUR_S, size=count)
        rows.append(np.c_[submitted, seconds, random.choice(team.sizes, count), np.full(count, index), owner])
    table = np.concatenate(rows)
    table = table[np.argsort(table[:, 0], kind="stable")]
    namespaces, namespace = tuple(team.name for team in _TEAMS), table[:, 3].astype(np.int64)
    owners = tuple(f"user-{number:.0f}" for number in table[:, 4])
    ids = np.array([owner_id(namespaces[index], owner) for index, owner in zip(namespace, owners, strict=True)])
    names = tuple(f"job-{number}" for number in range(1, len(table) + 1))
    return JobLog(names, table[:, 0], table[:, 1], table[:, 2], namespace, ids, namespaces), owners


def _service(random: np.random.Generator, hours: Ints) -> Floats:
    usual = 330 * (1 + 0.2 * _daily_wave(hours, 15)) * _weekly(hours, 0.88)
    return (usual * (1 + 0.03 * _drift(random, len(hours), 6))).round(1)


def _grid(random: np.random.Generator, hours: Ints) -> Carbon:
    """The forecast knows the sun's path, and gets the clouds and the wind only partly right."""
    sun = np.maximum(_daily_wave(hours, 12.5) + 0.2, 0) / 1.2
    evening = np.exp(-(((hours % 24 - 20) / 2.5) ** 2))

    def intensity(clouds: Floats, wind: Floats) -> Hourly:
        clear = np.clip(0.75 - 0.2 * clouds, 0.15, 1)
        return Hourly(_MONDAY, np.maximum(390 + 30 * evening - 135 * sun * clear - 40 * wind, 40).round(1))

    clouds, wind, cloud_error, wind_error = (_drift(random, len(hours), memory) for memory in (30, 36, 12, 12))
    return Carbon(intensity(clouds + 0.5 * cloud_error, wind + 0.55 * wind_error), intensity(clouds, wind))


def _daily_wave(hours: Ints, peak_hour: float) -> Floats:
    return np.cos(2 * np.pi * (hours - peak_hour) / 24)


def _weekly(hours: Ints, weekend_share: float) -> Floats:
    return np.where(hours // 24 % 7 >= 5, weekend_share, 1.0)


def _drift(random: np.random.Generator, count: int, memory_hours: float) -> Floats:
    """Noise of unit variance that forgets itself over about `memory_hours`."""
    kernel = np.exp(-np.arange(round(5 * memory_hours)) / memory_hours)
    return np.convolve(random.standard_normal(count + len(kernel) - 1), kernel / np.linalg.norm(kernel), "valid")
