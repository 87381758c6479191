"""The carbon forecast: kept fresh, remembered through outages, and refused once it is too old."""

import json
from dataclasses import dataclass, field
from functools import lru_cache
from zoneinfo import ZoneInfo

import numpy as np

from cics_engine.errors import InputError
from cics_engine.files.carbon import read_carbon
from cics_engine.files.points import trimmed
from cics_engine.files.text import NamedBytes
from cics_engine.forecast._own import latest_weeks
from cics_engine.forecast.carbon import LEAST_KNOWN_HOURS, complete
from cics_engine.forecast.price import repeat_day
from cics_engine.model.hours import HOUR_S, Hourly, rfc3339
from cics_engine.model.snapshot import Carbon, Cause
from cics_engine.spec.fields import format_duration
from cics_engine.spec.files import ConfigMapFile, ReadOptions
from cics_engine.spec.sources import CarbonSource
from cics_operator.sources import replies
from cics_operator.sources._measured import OwnForecast, forecast_from, has_only_the_past, hours_to_ask_for
from cics_operator.sources._reading import NoForecastError
from cics_operator.sources.config_maps import HeldFile
from cics_operator.sources.objects import Objects, SourceError, fingerprint
from cics_operator.sources.providers import Provider, provider_of
from cics_operator.sources.schedule import Polling, failure_of

_PAST_HOURS = 21 * 24
_FUTURE_HOURS = 7 * 24
_SHOWN_HOURS = 24
# Older measurements are still used, but something has then stopped.
_OLD_HOURS = 7 * 24


@dataclass(frozen=True, eq=False)
class KeptCarbon:
    source: str = ""
    """The fingerprint of the source that it came from."""
    forecast: Hourly = field(default_factory=Hourly)
    actual: Hourly = field(default_factory=Hourly)
    fetched_s: float | None = None
    is_history: bool = False
    """Whether the source has no forecast, so that ours is made from `actual`."""


@dataclass(frozen=True, eq=False)
class CarbonReading:
    carbon: Carbon
    fetched_s: float | None = None
    blocked: Cause | None = None
    problem: Cause | None = None
    filled_hours: int = 0
    retry_s: float | None = None
    """When a provider that fails is asked again."""
    own: OwnForecast | None = None


class CarbonFeed:
    def __init__(self, spec: CarbonSource, zone: ZoneInfo, objects: Objects, kept: KeptCarbon) -> None:
        self._spec, self._zone = spec, zone
        self._provider = provider_of(spec, objects)
        self._file = _held_file(spec, objects)
        self.title = origin.title if (origin := self._provider or self._file) else "typical day"
        source = fingerprint(spec.model_dump_json(exclude={"max_age", "own_forecast"}, exclude_defaults=True))
        is_of_use = kept.source == source and (spec.own_forecast or not kept.is_history)
        self.kept = kept if is_of_use else KeptCarbon(source)
        self.ready = bool(self.kept.forecast or self.kept.is_history or spec.typical_day)
        self._polling = Polling.hourly(self.kept.fetched_s)
        self._schedule = self._polling.schedule
        self._failure: SourceError | None = None
        self._taken: tuple[str, int] | None = None
        # Readings are taken at every pass, and this changes only with the hour or a fetch.
        self._own_forecast = lru_cache(maxsize=1)(forecast_from)

    def provider_is_due(self, now_s: float) -> bool:
        return self._provider is not None and self._schedule.due(now_s)

    @property
    def is_backing_off(self) -> bool:
        return self._schedule.failures > 0

    def retry_now(self) -> None:
        self._schedule.retry_now()

    async def ask_provider(self, now_s: float) -> None:
        if self._provider is None:
            return
        await self._polling.run(self._fetch(self._provider, now_s), now_s)
        self._failure, self.ready = self._polling.failure, True

    async def _fetch(self, provider: Provider, now_s: float) -> None:
        if self._spec.own_forecast and not provider.has_forecasts:
            await self._fetch_history(provider, now_s)
            return
        try:
            await self._fetch_forecast(provider, now_s)
        except NoForecastError as refusal:
            # While it lasts, the provider's last forecast knows more than ours would.
            last = self.kept.forecast
            is_last_of_use = int(now_s // HOUR_S) + 1 in last.hours and self._stale(last, now_s) is None
            if is_last_of_use or not self._spec.own_forecast:
                raise
            if failure := await failure_of(self._fetch_history(provider, now_s)):
                raise SourceError(f"{refusal}; for its past, {failure}", failure.retry_after_s) from None

    async def _fetch_history(self, provider: Provider, now_s: float) -> None:
        hours = hours_to_ask_for(self.kept.actual if self.kept.is_history else Hourly(), int(now_s // HOUR_S))
        measured = await provider.measurements(hours)
        self._keep_history(measured.filled_from(self.kept.actual), now_s)

    async def _fetch_forecast(self, provider: Provider, now_s: float) -> None:
        hour = int(now_s // HOUR_S)
        carbon = await provider.fetch(hour)
        if np.isnan(carbon.forecast.over(range(hour, hour + _SHOWN_HOURS))).all():
            kind = NoForecastError if carbon.actual else SourceError
            raise kind("the answer has no usable value for the next 24 hours")
        # Some providers repeat the hour that is being measured, and have nothing beyond it.
        if self._spec.own_forecast and carbon.actual and carbon.forecast.hours.stop <= hour + 1:
            raise NoForecastError("the answer has no value beyond the current hour")
        # Some providers overwrite a forecast with its measurement, which would hide every error from the correction.
        actual = carbon.actual
        issued = np.where(np.isfinite(actual.values), self.kept.forecast.over(actual.hours), np.nan)
        carbon = Carbon(Hourly(actual.first_hour, issued).filled_from(carbon.forecast), actual)
        # A short answer is lengthened by the one before it, which knows more than a repeated day does.
        self._keep(carbon, now_s, former_until=hour + _FUTURE_HOURS)

    async def read_file(self, now_s: float) -> None:
        if (file := self._file) is None:
            return
        await file.refresh()
        self._failure, self.ready, hour = file.failure, True, int(now_s // HOUR_S)
        if file.value is None or file.failure:
            return
        is_history = self._spec.own_forecast and has_only_the_past(file.value, hour)
        if not (is_history or file.value.forecast.within(_window(hour))):
            first, end = (rfc3339(h * HOUR_S) for h in (file.value.forecast.first_hour, file.value.forecast.hours.stop))
            cause = f"the forecast runs from {first} to {end}, which is far from now"
            self._failure = SourceError(cause + self._advice_for_past_values())
        elif self._taken != (file.digest, hour):
            if is_history:
                # A file may hold only its last days. What it once said of later hours, it has taken back.
                earlier = self.kept.actual.within(range(file.value.actual.first_hour))
                self._keep_history(file.value.actual.filled_from(earlier), now_s)
            else:
                self._keep(file.value, now_s, former_until=min(hour, file.value.forecast.first_hour))
            self._taken = file.digest, hour

    def _advice_for_past_values(self) -> str:
        has_one_series = self._spec.config_map and self._file and self._file.value and not self._file.value.actual
        return "; if its values are measurements, set columns.actual to their title" if has_one_series else ""

    def _keep_history(self, measured: Hourly, now_s: float) -> None:
        self.kept = KeptCarbon(self.kept.source, actual=latest_weeks(measured), fetched_s=now_s, is_history=True)

    def _keep(self, new: Carbon, now_s: float, former_until: int) -> None:
        hour = int(now_s // HOUR_S)
        window = _window(hour)
        former = self.kept.forecast.within(range(window.start, former_until))
        past = range(window.start, hour)
        # A source that now has a forecast may give no more measurements, and must not seem to owe them.
        measured = Hourly() if self.kept.is_history and not new.actual else self.kept.actual
        self.kept = KeptCarbon(
            self.kept.source,
            trimmed(new.forecast.within(window).filled_from(former)),
            trimmed(new.actual.within(past).filled_from(measured.within(past))),
            now_s,
        )

    def reading(self, now_s: float) -> CarbonReading:
        hour, kept = int(now_s // HOUR_S), self.kept
        if self._spec.typical_day:
            days = repeat_day(self._spec.typical_day, self._zone, _window(hour))
            # In another zone the same values are other hours', so it is another source.
            return CarbonReading(Carbon(days, source=f"{kept.source} {self._zone}", title=self.title))
        forecast, own = self._own_forecast(kept.actual, hour) if kept.is_history else (kept.forecast, None)
        completed = complete(forecast, range(hour, hour + _SHOWN_HOURS))
        problem = self._problem(forecast, hour)
        blocked = self._unusable(forecast, now_s, completed is not None)
        if blocked and self._failure:
            blocked = Cause(blocked.reason, f"{blocked.message}; {self._failure}")
        filled = int(completed.filled.sum()) if completed and not blocked else 0
        retry_s = max(self._schedule.next_s, self._schedule.last_s) if self._provider and self._failure else None
        basis = self._provider.basis if self._provider else ""
        carbon = Carbon(
            forecast, kept.actual, source=kept.source, title=self.title, basis=basis, is_own_forecast=kept.is_history
        )
        return CarbonReading(carbon, kept.fetched_s, blocked, problem, filled, retry_s, own)

    def _problem(self, forecast: Hourly, hour: int) -> Cause | None:
        if self._failure:
            text = f"{self.title}: {self._failure}" if self._provider else str(self._failure)
            fallback = "; the last good forecast stands in until it is too old" if forecast else ""
            return Cause("CarbonSourceFailing", text + fallback)
        if forecast and (end := forecast.hours.stop) <= hour:
            text = f"{self.title}: the forecast ended at {rfc3339(end * HOUR_S)}"
            return Cause("CarbonForecastEnded", text + self._advice_for_past_values())
        if self.kept.is_history and (end := self.kept.actual.hours.stop) < hour - _OLD_HOURS and self.kept.actual:
            text = f"{self.title}: its measurements end at {rfc3339(end * HOUR_S)}, and our forecast rests on them"
            return Cause("CarbonHistoryOld", text)
        return None

    def _unusable(self, forecast: Hourly, now_s: float, completed: bool) -> Cause | None:
        if self.kept.is_history and not forecast:
            text = f"{self.title} has under {LEAST_KNOWN_HOURS} measured hours, too few to forecast from"
            return Cause("NoCarbonForecast", text)
        if self.kept.fetched_s is None or not forecast:
            return Cause("NoCarbonForecast", f"there is no carbon forecast from {self.title}")
        if stale := self._stale(forecast, now_s, completed=completed):
            return stale
        if not completed:
            text = f"the forecast from {self.title} has under {LEAST_KNOWN_HOURS} usable hours around now"
            return Cause("CarbonForecastShort", text)
        return None

    def _stale(self, forecast: Hourly, now_s: float, *, completed: bool = True) -> Cause | None:
        end_s = forecast.hours.stop * HOUR_S
        # A file that can be read is as fresh as its points.
        fetched_s = now_s if self._file and not self._failure else self.kept.fetched_s or 0.0
        if now_s - min(fetched_s, end_s) > self._spec.max_age.total_seconds() or (now_s > end_s and not completed):
            when = f"ended at {rfc3339(end_s)}" if end_s < fetched_s else f"dates from {rfc3339(fetched_s)}"
            limit = format_duration(self._spec.max_age)
            return Cause("CarbonForecastStale", f"the forecast from {self.title} {when}, too long ago (maxAge {limit})")
        return None


def _window(hour: int) -> range:
    return range(hour - _PAST_HOURS, hour + _FUTURE_HOURS)


def _held_file(spec: CarbonSource, objects: Objects) -> HeldFile[Carbon] | None:
    if exporter := spec.azure_exporter:
        return HeldFile(objects, ConfigMapFile(name=exporter.name, key="data"), _read_exporter, exporter.namespace)
    return HeldFile(objects, spec.config_map, read_carbon) if spec.config_map else None


def _read_exporter(source: NamedBytes, _: ReadOptions) -> Carbon:
    """Its heartbeat stays fresh while it fails, so only the points are read."""
    try:
        return replies.read_reply(replies.emissions_data, json.loads(source.content or b"[]"))
    except (ValueError, RecursionError):
        raise InputError(source.name, "is not JSON") from None
    except SourceError as error:
        raise InputError(source.name, str(error)) from None
