"""The services that forecast or measure a grid's carbon intensity."""

from typing import Annotated, Literal

from pydantic import Field

from cics_engine.spec.endpoints import BasicAuth, Url
from cics_engine.spec.fields import ObjectName, SecretKey, Spec
from cics_engine.spec.rules import Choice, OneOf

GridName = Annotated[str, Field(max_length=64, pattern=r"^[A-Za-z0-9][-A-Za-z0-9_. ]*$")]


class ElectricityMaps(Spec):
    """Electricity Maps: most of the world, with a key. On a plan without forecasts, cics makes its own."""

    zone: GridName
    """The zone, such as `DE` or `US-CAL-CISO`."""
    token_secret: SecretKey
    """The API key."""
    emission_factors: Literal["lifecycle", "direct"] = "lifecycle"
    """Whether to count a plant's whole life or only what it burns. Forecasts for `direct` are unconfirmed."""
    url: Url = "https://api.electricitymaps.com"
    """The API's address."""


class WattTime(Spec):
    """WattTime: marginal emissions, with an account."""

    region: GridName
    """The region, such as `CAISO_NORTH`, which is the only one that a free account has."""
    login_secret: BasicAuth
    """The account's user name and password."""
    signal: Literal["co2_moer", "co2_aoer"] = "co2_moer"
    """Marginal or average emissions. Forecasts for `co2_aoer` are unconfirmed."""
    url: Url = "https://api.watttime.org"
    """The API's address."""


class Neso(Choice):
    """NESO's Carbon Intensity API: Great Britain, with no key. `{}` gives the national forecast."""

    one_of = OneOf(("regionId", "postcode"), required=False)

    region_id: int | None = Field(default=None, ge=1, le=17)
    """A region, such as 13 for London."""
    postcode: str | None = Field(default=None, max_length=4, pattern=r"^[A-Za-z]{1,2}[0-9][A-Za-z0-9]?$")
    """The first part of a postcode, such as `RG10`. The API refuses some valid ones, so prefer `regionId`."""
    url: Url = "https://api.carbonintensity.org.uk"
    """The API's address."""


class EnergyCharts(Spec):
    """Fraunhofer ISE's Energy-Charts: continental Europe, with no key."""

    country: str = Field(max_length=2, pattern=r"^[A-Za-z]{2}$")
    """The country's code, such as `de`."""
    url: Url = "https://api.energy-charts.info"
    """The API's address."""


class Eia(Spec):
    """The US Energy Information Administration's fuel mix, with a free key. From it, cics makes its own forecast."""

    balancing_authority: str = Field(max_length=8, pattern=r"^[A-Za-z][A-Za-z0-9]+$")
    """The EIA's code for the operator of the grid, such as `PJM`, `ERCO` or `CISO`."""
    key_secret: SecretKey
    """The API key."""
    url: Url = "https://api.eia.gov"
    """The API's address."""


class CarbonAwareSdk(Spec):
    """The Green Software Foundation's Carbon Aware SDK, hosted by you."""

    url: Url
    """The address of its web API."""
    location: GridName
    """A location that it knows, such as `westus`."""
    bearer_token_secret: SecretKey | None = None
    """A bearer token, if a proxy in front of it asks for one."""


class AzureExporter(Spec):
    """The ConfigMap that Azure's kubernetes-carbon-intensity-exporter writes. `{}` fits its chart."""

    name: ObjectName = "carbon-intensity"
    """The ConfigMap's name."""
    namespace: ObjectName = "kube-system"
    """Its namespace, in which the operator must be allowed to read it.

    The chart's `operator.azureExporter.enabled` allows that in `kube-system`.
    """
