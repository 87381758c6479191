"""Feeds on a clock that tests move, with ConfigMaps and Secrets held in dictionaries."""

import asyncio
from datetime import UTC, datetime, timedelta

from pydantic import TypeAdapter

from cics_engine.model.hours import hour_of
from cics_engine.spec.shaping import ShapingSpec
from cics_operator.sources.feeds import Feeds, Kept
from tests.support.providers import SECRETS

NOW = datetime(2026, 3, 4, 10, 20, tzinfo=UTC)
STORED = TypeAdapter(Kept)


class Bench:
    def __init__(self, now=NOW):
        self.now, self.namespaces, self.api_down = now, {"batch"}, False
        self.config_maps, self.secrets = {}, dict(SECRETS)

    @property
    def hour(self):
        return hour_of(self.now)

    def clock(self):
        return self.now

    async def config_map(self, name, namespace=None):
        return self._get(self.config_maps, f"{namespace}/{name}" if namespace else name)

    async def secret(self, name):
        return self._get(self.secrets, name)

    def _get(self, objects, name):
        if self.api_down:
            raise ConnectionRefusedError
        return objects.get(name)

    def start(self, kept=None, **fields):
        self.fields = {"flexible": {"namespaceSelector": {}}, "carbon": {"typicalDay": [300] * 24}} | fields
        self.feeds = Feeds(ShapingSpec.model_validate(self.fields), self, self.clock, kept or Kept())
        return self

    def restart(self, **changes):
        """With only what was stored."""
        return self.start(STORED.validate_json(STORED.dump_json(self.feeds.kept)), **(self.fields | changes))

    def readings(self):
        return self.feeds.readings(self.now)

    def after(self, **delay):
        """The readings once the clock has moved on and everything due has been done."""

        async def refresh():
            await self.feeds.refresh(frozenset(self.namespaces))
            await self.feeds.settled()

        self.now += timedelta(**delay)
        asyncio.run(refresh())
        return self.readings()


def reasons(readings):
    return [problem.reason for problem in readings.problems]
