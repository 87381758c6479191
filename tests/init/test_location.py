"""From nodes and flags to a grid and its source."""

from zoneinfo import ZoneInfo

import pytest

from cics_engine.errors import InputError
from cics_engine.spec.sources import CarbonSource
from cics_operator.init.location import Whereabouts, locate, source_for
from cics_operator.init.regions import PLACES, REGIONS

VIRGINIA = Whereabouts("aws", "us-east-1", "us-east-1a")


def located(*nodes, region=None, grid=None, time_zone=None):
    return locate(nodes, region=region, grid=grid, time_zone=time_zone)[:2]


def test_every_region_stands_once_and_has_a_zone_and_a_valid_source():
    assert len(REGIONS) == sum(len(f"{place.aws} {place.google} {place.azure}".split()) for place in PLACES)
    for place in PLACES:
        assert ZoneInfo(place.time_zone)
        for grid in filter(None, (place.grid, place.other_grid)):
            assert located(grid=grid, time_zone="UTC") == (grid, "UTC")
            assert CarbonSource.model_validate(source_for(grid).carbon).chosen


@pytest.mark.parametrize(
    ("node", "source", "code", "time_zone"),
    [
        (VIRGINIA, "eia", "PJM", "America/New_York"),
        (Whereabouts("gce", "us-south1", "us-south1-a"), "eia", "ERCO", "America/Chicago"),
        (Whereabouts("azure", "norwayeast", "0"), "energyCharts", "no", "Europe/Oslo"),
        (Whereabouts("", "eu-west-2", ""), "neso", None, "Europe/London"),
        (Whereabouts("aws", "ap-northeast-1", "ap-northeast-1c"), "electricityMaps", "JP-TK", "Asia/Tokyo"),
    ],
)
def test_a_region_gives_its_best_free_source(node, source, code, time_zone):
    grid, found_zone = located(node, Whereabouts("", "", ""))
    assert (next(iter(source_for(grid).carbon[source].values()), None), found_zone) == (code, time_zone)


@pytest.mark.parametrize(
    ("nodes", "words"),
    [
        ([], "no node has the label"),
        ([Whereabouts("", "basement", "")], "basement is not known"),
        ([VIRGINIA, Whereabouts("aws", "us-west-1", "")], "several regions: us-east-1, us-west-1"),
        ([Whereabouts("us-east-1.i-0xi", "us-east-1", "")], "not those of AWS"),
        ([VIRGINIA._replace(zone="us-east-1-bos-1a")], "local zone"),
    ],
)
def test_what_cannot_be_told_is_asked_for_and_either_answer_works(nodes, words):
    with pytest.raises(InputError, match=f"{words}.*--grid.*--time-zone.*--region"):
        located(*nodes)
    with pytest.raises(InputError, match="pass --time-zone"):
        located(*nodes, grid="DE")
    assert located(*nodes, grid="de", time_zone="Europe/Berlin") == ("DE", "Europe/Berlin")
    assert located(*nodes, region="WestEurope") == ("NL", "Europe/Amsterdam")


@pytest.mark.parametrize("grid", ["ERCO", "ercot", "US-ERCOT", "US-ERCO", "US-TEX-ERCO"])
def test_a_flag_overrules_the_regions_grid_in_any_spelling(grid):
    assert source_for(located(VIRGINIA, grid=grid)[0]).carbon["eia"]["balancingAuthority"] == "ERCO"


@pytest.mark.parametrize("grid", ["", "US", "US-VA", "USA", "IESO", "Germany", "DE\n# x"])
def test_a_grid_that_is_no_code_is_refused(grid):
    with pytest.raises(InputError, match="--grid"):
        located(VIRGINIA, grid=grid)
