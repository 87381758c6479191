"""The grid's past intensity, from the carbon source of a ClusterShaping."""

import base64
import os
from typing import NamedTuple
from zoneinfo import ZoneInfo

from cics_engine.errors import InputError
from cics_engine.forecast._usual import KEPT_HOURS
from cics_engine.forecast.price import repeat_day
from cics_engine.model.snapshot import Carbon
from cics_engine.spec.sources import CarbonSource
from cics_operator.cluster.api import Api, ApiError
from cics_operator.cluster.credentials import own_credentials
from cics_operator.sources.objects import SourceError
from cics_operator.sources.providers import provider_of

LONGEST_WAIT_S = 120
"""The longest pause that an export sits out when a provider asks for one."""
_TOKEN, _USERNAME, _PASSWORD = "CICS_CARBON_TOKEN", "CICS_CARBON_USERNAME", "CICS_CARBON_PASSWORD"


class PastCarbon(NamedTuple):
    carbon: Carbon
    lag_hours: int | None = None
    """For a source that never has a forecast, how late its measurements come."""

    @property
    def is_only_measured(self) -> bool:
        return self.lag_hours is not None


async def past_carbon(
    source: CarbonSource, zone: ZoneInfo, hours: range, context: str | None, namespace: str
) -> PastCarbon:
    """It raises SourceError. A key comes from the environment, or else from the Secret in that namespace."""
    if source.typical_day:
        return PastCarbon(Carbon(repeat_day(source.typical_day, zone, range(hours.start, hours.stop + 48))))
    provider = provider_of(source, _Secrets(source, context, namespace))
    if provider is None:
        raise SourceError("a ConfigMap keeps no history")
    if not provider.has_forecasts:
        # Our forecast of the first day needs the weeks before it.
        hours = range(hours.start - KEPT_HOURS, hours.stop)
    try:
        return PastCarbon(await provider.past(hours, LONGEST_WAIT_S), provider.lag_hours)
    except SourceError as error:
        raise SourceError(f"{provider.title}: {error}") from None


class _Secrets:
    """What a provider reads its credentials from, where no operator is installed."""

    def __init__(self, source: CarbonSource, context: str | None, namespace: str) -> None:
        self._context, self._namespace = context, namespace
        self._variables: dict[str, str] = {}
        if source.watt_time:
            login = source.watt_time.login_secret
            self._variables = {login.username_key: _USERNAME, login.password_key: _PASSWORD}
        elif source.electricity_maps:
            self._variables = {source.electricity_maps.token_secret.key: _TOKEN}
        elif source.eia:
            self._variables = {source.eia.key_secret.key: _TOKEN}
        elif source.carbon_aware_sdk and (secret := source.carbon_aware_sdk.bearer_token_secret):
            self._variables = {secret.key: _TOKEN}

    async def config_map(self, name: str, namespace: str | None = None) -> dict[str, bytes] | None:
        return None

    async def secret(self, name: str) -> dict[str, bytes] | None:
        if all(os.environ.get(variable) for variable in self._variables.values()):
            return {key: os.fsencode(os.environ[variable]) for key, variable in self._variables.items()}
        try:
            async with Api(own_credentials(self._context)) as api:
                found = await api.get(f"/api/v1/namespaces/{self._namespace}/secrets/{name}")
        except (ApiError, InputError):
            found = None
        if found is None:
            variables = " and ".join(self._variables.values())
            raise SourceError(f"Secret {self._namespace}/{name} cannot be read, so set {variables}")
        return {key: base64.b64decode(value) for key, value in found.get("data", {}).items()}
