"""A backtest's accounts, one for each month of the scored days.

They hold the scored jobs to their end, and services and idle power within the scored days. The highest hour is that of
all load, with what is left of the warm-up's work.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from cics_engine._accounts.account import IDLE, SERVICES, Account, HourCounts, Labels, Peak, Sums
from cics_engine._accounts.statement import Statement
from cics_engine.backtest.cluster import Starts
from cics_engine.backtest.scenario import Scenario
from cics_engine.backtest.scoring import batch_load, hours_spanned
from cics_engine.forecast._tariff import known_price
from cics_engine.forecast.carbon import complete
from cics_engine.forecast.power import default_power
from cics_engine.model._held import NOTICED_WAIT_S
from cics_engine.model._months import Month, months_of
from cics_engine.model.arrays import Floats, Ints
from cics_engine.model.hours import HOUR_S, Hourly
from cics_engine.spec.shaping import Settings


class Watts(NamedTuple):
    """What the building draws for each unit of capacity, and beside that for each that is reserved."""

    idle: float
    inflexible: float
    flexible: float

    @classmethod
    def of(cls, settings: Settings) -> Self:
        power, pue = default_power(settings, capacity=1.0), settings.power.pue
        busy = float(power.slope(0.0)) * pue
        return cls(idle=float(power.watts(0.0)) * pue, inflexible=busy, flexible=busy)


class Ran(NamedTuple):
    """What ran on one cluster, shaped and unshaped."""

    scenario: Scenario
    starts: Starts
    unshaped: Starts


def accounts_of(clusters: Sequence[Ran], settings: Settings, watts: Watts) -> list[tuple[Account, ...]]:
    """By cluster, its accounts in order of month. The clusters share one log of jobs."""
    meters = [_Meter.of(ran, settings, watts) for ran in clusters]
    unshaped_by_job = np.sum([meter.by_job(meter.ran.unshaped) for meter in meters], axis=0)
    unshaped_ends_s = _last_ends_s(clusters[0].scenario, Starts.joined([ran.unshaped for ran in clusters]))
    return [meter.accounts(unshaped_by_job, unshaped_ends_s) for meter in meters]


def statements_of(name: str, accounts: Sequence[Account]) -> list[Statement]:
    """A backtest misses no hour, since its months reach only as far as the scored days."""
    return [Statement(name, account, passed_hours=account.hours.seen, is_closed=True) for account in accounts]


def fleet_statements(names: Sequence[str], accounts: Sequence[Sequence[Account]]) -> list[Statement]:
    """Those of each cluster in turn."""
    return [each for name, own in zip(names, accounts, strict=True) for each in statements_of(name, own)]


def _last_ends_s(scenario: Scenario, starts: Starts) -> Floats:
    """For each job, when its last part ends. 0 for one that has none among these."""
    ends_s = np.zeros(len(scenario.jobs))
    np.maximum.at(ends_s, starts.job, starts.ends_s(scenario.jobs))
    return ends_s


def _summed(group: Ints, amounts: Floats, count: int) -> Floats:
    """Rows of amounts, added up by their group."""
    return np.column_stack([np.bincount(group, column, count) for column in amounts.T]).astype(float)


@dataclass(frozen=True, eq=False)
class _Meter:
    """Values what ran on one cluster. *Amounts* are the first four of `Sums`: unit-hours, kWh, kg and cost."""

    ran: Ran
    settings: Settings
    watts: Watts
    carbon: Hourly
    price: Hourly
    """With a guess wherever a file leaves a gap, since free hours there would look like a saving."""
    known_price: Hourly
    load: Hourly
    unshaped_load: Hourly

    @classmethod
    def of(cls, ran: Ran, settings: Settings, watts: Watts) -> Self:
        scenario = ran.scenario
        hours = hours_spanned(scenario, ran.starts, ran.unshaped)
        known = Hourly(hours.start, known_price(settings, scenario.price, hours))
        completed = complete(known, hours)
        return cls(
            ran,
            settings,
            watts,
            carbon=Hourly(hours.start, scenario.carbon_over(hours)),
            price=Hourly(hours.start, completed.values) if completed else known,
            known_price=known,
            load=Hourly(hours.start, batch_load(scenario, ran.starts, hours)),
            unshaped_load=Hourly(hours.start, batch_load(scenario, ran.unshaped, hours)),
        )

    def by_job(self, starts: Starts) -> Floats:
        """The amounts of each job."""
        return _summed(starts.job, self._amounts(starts, -np.inf, np.inf), len(self.ran.scenario.jobs))

    def accounts(self, unshaped_by_job: Floats, unshaped_ends_s: Floats) -> tuple[Account, ...]:
        scenario, jobs = self.ran.scenario, self.ran.scenario.jobs
        # A warm-up that ends in the log's last hour leaves no whole one.
        scored_hours = scenario.scored_hours or range(scenario.scored_hours.stop - 1, scenario.scored_hours.stop)
        scored = self.ran.starts.where(jobs.submitted_s[self.ran.starts.job] >= scenario.scored_from_s)
        ends_s, shaped_by_job = _last_ends_s(scenario, scored), self.by_job(scored)
        _, _, saved_kg, saved_cost = (unshaped_by_job - shaped_by_job).T
        held_unit_hours = shaped_by_job[:, 0] * (ends_s - unshaped_ends_s > NOTICED_WAIT_S)
        savings = np.column_stack((saved_kg, saved_cost, held_unit_hours))

        accounts = []
        months = months_of(scored_hours, self.settings.zone)
        for month in months:
            # Work that outlasts the scored days counts in their last month.
            from_s = 0.0 if month is months[0] else month.first_hour * HOUR_S
            until_s = np.inf if month is months[-1] else month.end_hour * HOUR_S
            has_ended = (ends_s > from_s) & (ends_s <= until_s)
            saved = _summed(jobs.namespace[has_ended], savings[has_ended], len(jobs.namespaces))
            used = self._by_namespace(scored, from_s, until_s)
            rows = zip(jobs.namespaces, np.hstack((used, saved)).tolist(), strict=True)
            hours = range(max(month.first_hour, scored_hours.start), min(month.end_hour, scored_hours.stop))
            accounts.append(self._fixed_part(month, hours).with_rows({n: Sums(*row) for n, row in rows if any(row)}))
        return tuple(accounts)

    def _rates(self, hours: range, watts: float) -> Floats:
        """By hour, the amounts of one unit that draws these watts."""
        kw = np.full(len(hours), watts / 1000)
        price = np.nan_to_num(self.price.over(hours))
        return np.column_stack((np.ones(len(hours)), kw, kw * self.carbon.over(hours) / 1000, kw * price))

    def _amounts(self, starts: Starts, from_s: float, until_s: float) -> Floats:
        """Those of each start, between these times."""
        hours = self.carbon.hours
        edges_s = np.arange(hours.start, hours.stop + 1) * HOUR_S
        begins_s = np.clip(starts.start_s, from_s, until_s)
        ends_s = np.clip(starts.ends_s(self.ran.scenario.jobs), from_s, until_s)
        running_totals = (np.append(0.0, rate.cumsum()) for rate in self._rates(hours, self.watts.flexible).T)
        per_unit = [np.interp(ends_s, edges_s, total) - np.interp(begins_s, edges_s, total) for total in running_totals]
        return np.asarray(starts.amount[:, None] * np.column_stack(per_unit))

    def _by_namespace(self, starts: Starts, from_s: float, until_s: float) -> Floats:
        jobs = self.ran.scenario.jobs
        starts = starts.where((starts.start_s < until_s) & (starts.ends_s(jobs) > from_s))
        return _summed(jobs.namespace[starts.job], self._amounts(starts, from_s, until_s), len(jobs.namespaces))

    def _fixed_part(self, month: Month, hours: range) -> Account:
        """The account of these hours without the tenants' rows."""
        scenario, service = self.ran.scenario, self.ran.scenario.service_over(hours)
        idle = Sums(*(scenario.capacity * self._rates(hours, self.watts.idle).sum(axis=0)).tolist())
        unreserved = np.maximum(scenario.capacity - service - self.load.over(hours), 0.0)
        rows = {
            SERVICES: Sums(*(service @ self._rates(hours, self.watts.inflexible)).tolist()),
            IDLE: idle._replace(unit_hours=float(unreserved.sum())),
        }
        has_price = np.isfinite(self.price.over(hours))
        counts = HourCounts(
            seen=len(hours),
            with_carbon=len(hours),
            with_measured_carbon=int(np.isfinite(scenario.carbon.actual.over(hours)).sum()),
            with_price=int(has_price.sum()),
            with_guessed_price=int((has_price & np.isnan(self.known_price.over(hours))).sum()),
        )
        labels = Labels.single(
            resource=self.settings.resource,
            currency=self.settings.costs.currency,
            carbon_source=scenario.carbon.title or "the backtest's series",
            carbon_basis=scenario.carbon.basis,
        )
        price = self.settings.costs.peak_per_kilowatt_month * len(hours) / len(month.hours)
        return Account(month, rows, counts, replace(self._peak(hours, service), price=price), labels)

    def _peak(self, hours: range, service: Floats) -> Peak:
        scenario, watts = self.ran.scenario, self.watts
        idle_kw, service_kw = scenario.capacity * watts.idle / 1000, service * watts.inflexible / 1000
        highest = int((service_kw + self.load.over(hours) * watts.flexible / 1000).argmax())
        from_s = hours[highest] * HOUR_S
        _, kwh, _, _ = self._by_namespace(self.ran.starts, from_s, from_s + HOUR_S).T
        kw_by_row = {name: kw for name, kw in zip(scenario.jobs.namespaces, kwh.tolist(), strict=True) if kw}
        for name, kw in ((SERVICES, float(service_kw[highest])), (IDLE, idle_kw)):
            kw_by_row[name] = kw_by_row.get(name, 0.0) + kw
        unshaped_kw = idle_kw + service_kw + self.unshaped_load.over(hours) * watts.flexible / 1000
        return Peak(kw_by_row, unshaped_kw=float(unshaped_kw.max()))
