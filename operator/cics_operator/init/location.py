"""Which grid a cluster is on, and the best source for that grid that costs nothing. Pure."""

import re
from collections.abc import Collection
from typing import Any, NamedTuple

from cics_engine.errors import InputError
from cics_operator.init.regions import AWS, AZURE, GOOGLE, REGIONS, Region

# By the scheme of a node's providerID. Other clouds use some of the same region names for other places.
_CLOUDS = {"aws": AWS, "gce": GOOGLE, "azure": AZURE}
# Such as us-east-1-bos-1a, which is in Boston and belongs to the region in Virginia.
_LOCAL_ZONE = re.compile(r"[a-z]+(-[a-z]+)+-\d-[a-z].*")
_ZONE = re.compile(r"[A-Z]{2}(-[A-Z0-9]{1,8}){0,2}")
# The EIA's codes that may be given bare. Any other needs `US-` in front, since it may be a foreign grid's name.
_AUTHORITIES = (
    "AECI AVA AZPS BANC BPAT CHPD CISO CPLE CPLW DOPD DUK EPE ERCO FMPP FPC FPL GCPD GVL HST IID IPCO ISNE JEA LDWP "
    "LGEE MISO NEVP NWMT NYIS PACE PACW PGE PJM PNM PSCO PSEI SC SCEG SCL SEC SOCO SPA SRP SWPP TAL TEC TEPC TIDC "
    "TPWR TVA WACM WALC WAUW"
)
# The EIA's hourly figures leave out Alaska and Hawaii, which are zones by themselves.
_BEYOND_THE_EIA = ("US-AK", "US-HI")
_USUAL_NAMES = {"CAISO": "CISO", "ERCOT": "ERCO", "NYISO": "NYIS", "ISO-NE": "ISNE", "ISONE": "ISNE", "SPP": "SWPP"}
_USUAL_NAMES |= {"UK": "GB", "NESO": "GB", "DE-LU": "DE"}
_ENERGY_CHARTS = "AT BE BG CH CZ DE DK EE ES FI FR GR HR HU IT LT LU LV NL NO PL PT RO SE SI SK"


class Whereabouts(NamedTuple):
    """What a node says of its place. Each is empty where it says nothing."""

    provider: str
    region: str
    zone: str


class Location(NamedTuple):
    grid: str
    time_zone: str
    region: Region | None
    """Where the grid comes from, unless a flag gave it."""


class Key(NamedTuple):
    """An API key that a source needs, and where it is to be kept."""

    secret: str
    key: str
    where_to_get: str


class Source(NamedTuple):
    carbon: dict[str, Any]
    """The value of `spec.carbon`."""
    why: str
    key: Key | None = None


def locate(nodes: Collection[Whereabouts], *, region: str | None, grid: str | None, time_zone: str | None) -> Location:
    """From the flags, and otherwise from the nodes. It raises InputError, which asks for the flags that are lacking."""
    found = _region_of(nodes) if region is None else REGIONS.get(region.lower(), f"the region {region!r} is not known")
    if isinstance(found, Region):
        own_grid = found.place.grid if grid is None else _grid_of(grid)
        return Location(own_grid, time_zone or found.place.time_zone, found if grid is None else None)
    if grid is not None and time_zone:
        return Location(_grid_of(grid), time_zone, None)
    flags = ["--grid CODE (such as DE, GB, PJM or JP-TK)"] * (grid is None)
    flags += ["--time-zone ZONE (such as Europe/Berlin)"] * (not time_zone)
    raise InputError("init", f"{found}; pass {' and '.join(flags)}, or --region with one of AWS, Google Cloud or Azure")


def _region_of(nodes: Collection[Whereabouts]) -> Region | str:
    """The region of all nodes that name one, or else why it cannot be told."""
    placed = [node for node in nodes if node.region]
    names = sorted({node.region.lower() for node in placed})
    if not names:
        return "no node has the label topology.kubernetes.io/region"
    if len(names) > 1:
        return f"the nodes are in several regions: {', '.join(names[:8])}"
    region = REGIONS.get(names[0])
    if region is None:
        return f"the nodes' region {names[0]} is not known"
    if any(node.provider and _CLOUDS.get(node.provider) != region.cloud for node in placed):
        return f"the nodes' region is called {region.name}, but they are not those of {region.cloud}"
    if zone := next((node.zone for node in placed if region.cloud == AWS and _LOCAL_ZONE.fullmatch(node.zone)), None):
        return f"some nodes are in the local zone {zone}, which may be on another grid than {region.name}"
    return region


def _grid_of(text: str) -> str:
    """A grid as `Place.grid` names it."""
    code = text.strip().upper()
    code = _USUAL_NAMES.get(code.removeprefix("US-"), code)
    if code in _AUTHORITIES.split():
        return f"US-{code}"
    # A state may lie in several grids.
    is_a_grid = code in _BEYOND_THE_EIA or code.removeprefix("US-") in _AUTHORITIES.split()
    is_a_state = re.fullmatch("US-[A-Z]{2}", code) and not is_a_grid
    if code == "US" or is_a_state or not _ZONE.fullmatch(code):
        kinds = "a country's code such as DE, a US balancing authority such as US-PJM"
        raise InputError("--grid", f"{text!r} is not {kinds}, or a zone of Electricity Maps such as JP-TK")
    return code


def source_for(grid: str) -> Source:
    """A free forecast where there is one, and otherwise free measurements, from which cics makes its own."""
    country = grid.partition("-")[0]
    if country == "US" and not grid.startswith(_BEYOND_THE_EIA):
        key = Key("eia", "key", "https://www.eia.gov/opendata/register.php")
        eia = {"balancingAuthority": grid.rpartition("-")[2], "keySecret": {"name": key.secret, "key": key.key}}
        return Source({"eia": eia}, "The EIA's fuel mix, from which cics makes its own forecast.", key)
    if grid == "GB":
        return Source({"neso": {}}, "NESO's forecast, which needs no key.")
    if grid in _ENERGY_CHARTS.split():
        return Source({"energyCharts": {"country": grid.lower()}}, "The forecast of Energy-Charts, which needs no key.")
    key = Key("electricity-maps", "token", "https://portal.electricitymaps.com")
    maps = {"zone": grid, "tokenSecret": {"name": key.secret, "key": key.key}}
    why = "On its free plan cics makes its own forecast. That plan has no past for a backtest: read its terms."
    return Source({"electricityMaps": maps}, f"Electricity Maps. {why}", key)
