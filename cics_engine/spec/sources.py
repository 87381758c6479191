"""Where carbon and history come from."""

from datetime import timedelta
from typing import Annotated, Literal

from pydantic import Field

from cics_engine.spec.endpoints import PrometheusServer, PromQL
from cics_engine.spec.fields import Duration, Spec, duration_between
from cics_engine.spec.files import ConfigMapFile
from cics_engine.spec.prices import PriceSource
from cics_engine.spec.providers import AzureExporter, CarbonAwareSdk, Eia, ElectricityMaps, EnergyCharts, Neso, WattTime
from cics_engine.spec.rules import Choice, OneOf

__all__ = ["CarbonSource", "ConfigMapFile", "HistorySource", "PriceSource", "PrometheusHistory", "Queries"]

# Lignite, the dirtiest source, emits about 1,200 g/kWh. Anything far above is a placeholder or another unit.
MOST_G_PER_KWH = 3000
Intensity = Annotated[float, Field(ge=0, le=MOST_G_PER_KWH)]
Matcher = Annotated[
    str, Field(max_length=512, pattern=r'^[a-zA-Z_][a-zA-Z0-9_]* ?(=|!=|=~|!~) ?"([^"\\\n]|\\[^\n])*"$')
]


class CarbonSource(Choice):
    """Where the grid's carbon forecast comes from: exactly one source."""

    one_of = OneOf(
        (
            "typicalDay",
            "configMap",
            "electricityMaps",
            "wattTime",
            "neso",
            "energyCharts",
            "eia",
            "carbonAwareSdk",
            "azureExporter",
        )
    )

    typical_day: tuple[Intensity, ...] | None = Field(default=None, min_length=24, max_length=24)
    """24 values in g/kWh, from midnight in `timeZone`, used for every day."""
    config_map: ConfigMapFile | None = None
    """A carbon file: `time,carbon`, `time,actual,forecast`, `time,actual` or a provider's download."""
    electricity_maps: ElectricityMaps | None = None
    watt_time: WattTime | None = None
    neso: Neso | None = None
    energy_charts: EnergyCharts | None = None
    eia: Eia | None = None
    carbon_aware_sdk: CarbonAwareSdk | None = None
    azure_exporter: AzureExporter | None = None
    max_age: Annotated[Duration, duration_between("2h", "48h")] = timedelta(hours=24)
    """Shaping stops this long after the last good fetch or the forecast's last point, whichever came first."""
    own_forecast: bool = True
    """Whether cics forecasts from a source's measurements if it has no forecast. Otherwise nothing is shaped then."""


class Queries(Spec):
    """Replacements for the built-in PromQL. `$matchers`, last in a selector's braces, stands for `matchers`.

    They are not narrowed to `nodeSelector`, so each must keep to this ClusterShaping's own machines.
    """

    usage: PromQL | None = None
    """Cores or GPUs in use, by `namespace` and `priority_class`. GPUs have no default."""
    reserved: PromQL | None = None
    """Cores or GPUs requested by pods on nodes, by `namespace` and `priority_class`."""
    power: PromQL | None = None
    """Watts, by `domainLabel`, or one series for the whole cluster. Default: Kepler's, or DCGM's for GPUs."""
    domain_usage: PromQL | None = None
    """Cores or GPUs in use, by `domainLabel`."""


class PrometheusHistory(PrometheusServer):
    """Reads past usage, reservations and power from cAdvisor's, kube-state-metrics' and Kepler's series."""

    matchers: tuple[Matcher, ...] = Field(default=(), max_length=16)
    """Added to every selector, such as `cluster="prod"` on a server shared by several clusters."""
    lookback: Annotated[Duration, duration_between("1h", "3024h")] = timedelta(days=126)
    """How far back to read at first."""
    power: Literal["Measured", "Default"] = "Measured"
    """Measured reads power where it is exported. Default asks for none, so that `spec.power` is used."""
    domain_label: str = Field(default="node", max_length=128, pattern=r"^[a-zA-Z_][a-zA-Z0-9_]*$")
    """The label that names a power domain in the results of `queries.power` and `queries.domainUsage`."""
    queries: Queries = Queries()


class HistorySource(Spec):
    """Past load from before the operator's own samples. Where both sources know an hour, Prometheus wins."""

    config_map: ConfigMapFile | None = None
    """A history file."""
    prometheus: PrometheusHistory | None = None
