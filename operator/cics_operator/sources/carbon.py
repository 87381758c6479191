"""The carbon forecast: kept fresh, remembered through outages, and refused once it is too old."""

import json
from dataclasses import dataclass, field
from zoneinfo import ZoneInfo

import numpy as np

from cics_engine.errors import InputError
from cics_engine.files.carbon import read_carbon
from cics_engine.files.points import trimmed
from cics_engine.files.text import NamedBytes
from cics_engine.forecast.carbon import LEAST_KNOWN_HOURS, complete
from cics_engine.forecast.price import repeat_day
from cics_engine.model.hours import HOUR_S, Hourly, rfc3339
from cics_engine.model.snapshot import Carbon, Cause
from cics_engine.spec.fields import format_duration
from cics_engine.spec.files import ConfigMapFile, ReadOptions
from cics_engine.spec.sources import CarbonSource
from cics_operator.sources import replies
from cics_operator.sources.config_maps import HeldFile
from cics_operator.sources.objects import Objects, SourceError, fingerprint
from cics_operator.sources.providers import Provider, provider_of
from cics_operator.sources.schedule import Schedule, failure_of

_PAST_HOURS = 21 * 24
_FUTURE_HOURS = 7 * 24
_SHOWN_HOURS = 24


@dataclass(frozen=True, eq=False)
class KeptCarbon:
    source: str = ""
    """The fingerprint of the source that it came from."""
    forecast: Hourly = field(default_factory=Hourly)
    actual: Hourly = field(default_factory=Hourly)
    fetched_s: float | None = None


@dataclass(frozen=True, eq=False)
class CarbonReading:
    carbon: Carbon
    fetched_s: float | None = None
    blocked: Cause | None = None
    problem: Cause | None = None
    filled_hours: int = 0
    retry_s: float | None = None
    """When a provider that fails is asked again."""


class CarbonFeed:
    def __init__(self, spec: CarbonSource, zone: ZoneInfo, objects: Objects, kept: KeptCarbon) -> None:
        self._spec, self._zone = spec, zone
        self._provider = provider_of(spec, objects)
        self._file = _held_file(spec, objects)
        self.title = origin.title if (origin := self._provider or self._file) else "typical day"
        source = fingerprint(spec.model_dump_json(exclude={"max_age"}, exclude_defaults=True))
        self.kept = kept if kept.source == source else KeptCarbon(source)
        self.ready = bool(self.kept.forecast or spec.typical_day)
        self._schedule = Schedule()
        if self.kept.fetched_s is not None:
            self._schedule.succeeded(self.kept.fetched_s, self.kept.fetched_s + HOUR_S)
        self._failure: SourceError | None = None
        self._taken: tuple[str, int] | None = None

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
        self._failure = await failure_of(self._fetch(self._provider, now_s))
        self.ready = True
        if self._failure:
            self._schedule.failed(now_s, self._failure)
        else:
            self._schedule.succeeded(now_s, now_s + HOUR_S)

    async def _fetch(self, provider: Provider, now_s: float) -> None:
        hour = int(now_s // HOUR_S)
        carbon = await provider.fetch(hour)
        if np.isnan(carbon.forecast.over(range(hour, hour + _SHOWN_HOURS))).all():
            raise SourceError("the answer has no usable value for the next 24 hours")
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
        if not file.value.forecast.within(_window(hour)):
            first, end = (rfc3339(h * HOUR_S) for h in (file.value.forecast.first_hour, file.value.forecast.hours.stop))
            self._failure = SourceError(f"the forecast runs from {first} to {end}, which is far from now")
        elif self._taken != (file.digest, hour):
            self._keep(file.value, now_s, former_until=min(hour, file.value.forecast.first_hour))
            self._taken = file.digest, hour

    def _keep(self, new: Carbon, now_s: float, former_until: int) -> None:
        hour = int(now_s // HOUR_S)
        window = _window(hour)
        former = self.kept.forecast.within(range(window.start, former_until))
        past = range(window.start, hour)
        self.kept = KeptCarbon(
            self.kept.source,
            trimmed(new.forecast.within(window).filled_from(former)),
            trimmed(new.actual.within(past).filled_from(self.kept.actual.within(past))),
            now_s,
        )

    def reading(self, now_s: float) -> CarbonReading:
        hour, kept = int(now_s // HOUR_S), self.kept
        if self._spec.typical_day:
            days = repeat_day(self._spec.typical_day, self._zone, _window(hour))
            # In another zone the same values are other hours', so it is another source.
            return CarbonReading(Carbon(days, source=f"{kept.source} {self._zone}", title=self.title))
        completed = complete(kept.forecast, range(hour, hour + _SHOWN_HOURS))
        problem = self._problem(hour)
        blocked = self._unusable(now_s, completed is not None)
        if blocked and self._failure:
            blocked = Cause(blocked.reason, f"{blocked.message}; {self._failure}")
        filled = int(completed.filled.sum()) if completed and not blocked else 0
        retry_s = max(self._schedule.next_s, self._schedule.last_s) if self._provider and self._failure else None
        basis = self._provider.basis if self._provider else ""
        carbon = Carbon(kept.forecast, kept.actual, source=kept.source, title=self.title, basis=basis)
        return CarbonReading(carbon, kept.fetched_s, blocked, problem, filled, retry_s)

    def _problem(self, hour: int) -> Cause | None:
        if self._failure:
            text = f"{self.title}: {self._failure}" if self._provider else str(self._failure)
            fallback = "; the last good forecast stands in until it is too old" if self.kept.forecast else ""
            return Cause("CarbonSourceFailing", text + fallback)
        if self.kept.forecast and (end := self.kept.forecast.hours.stop) <= hour:
            return Cause("CarbonForecastEnded", f"{self.title}: the forecast ended at {rfc3339(end * HOUR_S)}")
        return None

    def _unusable(self, now_s: float, completed: bool) -> Cause | None:
        kept = self.kept
        if kept.fetched_s is None or not kept.forecast:
            return Cause("NoCarbonForecast", f"there is no carbon forecast from {self.title}")
        end_s = kept.forecast.hours.stop * HOUR_S
        # A file that can be read is as fresh as its points.
        fetched_s = now_s if self._file and not self._failure else kept.fetched_s
        if now_s - min(fetched_s, end_s) > self._spec.max_age.total_seconds() or (now_s > end_s and not completed):
            when = f"ended at {rfc3339(end_s)}" if end_s < fetched_s else f"dates from {rfc3339(fetched_s)}"
            limit = format_duration(self._spec.max_age)
            return Cause("CarbonForecastStale", f"the forecast from {self.title} {when}, too long ago (maxAge {limit})")
        if not completed:
            text = f"the forecast from {self.title} has under {LEAST_KNOWN_HOURS} usable hours around now"
            return Cause("CarbonForecastShort", text)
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
