import base64
import gzip
import json
from datetime import datetime

import numpy as np
import pytest
import yaml

from cics_engine.model.hours import rfc3339
from tests.support.feeds import reasons

CARBON = {"configMap": {"name": "data", "key": "carbon"}}
HISTORY = {"configMap": {"name": "data", "key": "history"}}


def table(header, first_hour, cells, hours=24):
    rows = (f"{rfc3339(hour * 3600)},{cells}" for hour in range(first_hour, first_hour + hours))
    return "\n".join([header, *rows]).encode()


def test_an_edit_shows_at_the_next_refresh_and_replaces_the_future(bench):
    bench.config_maps["data"] = {"carbon": table("time,carbon", bench.hour, 100, hours=48)}
    assert bench.start(carbon=CARBON).after().carbon.forecast.at(bench.hour) == 100
    kept = bench.feeds.kept
    bench.after(seconds=5)
    assert bench.feeds.kept is kept
    bench.config_maps["data"] = {"carbon": gzip.compress(table("time,carbon", bench.hour, 200))}
    assert bench.after(seconds=5).carbon.forecast.values.tolist() == [200] * 24


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (None, "ConfigMap data does not exist"),
        ({"other": b""}, "has no key carbon; its keys: other"),
        ({"carbon": b"time,carbon\n2026-03-04T10:00Z,lots\n"}, "ConfigMap data, key carbon, row 2: 'lots'"),
        ({"carbon": b"time,carbon\n04/03/2026 10:00,5\n"}, "set dateOrder to DMY or MDY"),
        ({"carbon": gzip.compress(b" " * 5 * 2**20)}, "limit of 4 MiB"),
        ({"carbon": b"time,carbon\n2020-01-01T00:00Z,5\n"}, "far from now"),
    ],
)
def test_a_bad_file_is_named_and_the_last_good_one_stands_in_for_a_day(bench, data, words):
    bench.config_maps["data"] = data
    assert words in bench.start(carbon=CARBON).after().blocked.message
    bench.config_maps["data"] = {"carbon": table("time,carbon", bench.hour, 100, hours=96)}
    assert bench.after().problems == ()
    bench.config_maps["data"] = data
    readings = bench.restart().after(hours=23)
    assert readings.blocked is None and words in readings.problems[0].message
    assert bench.after(hours=2).blocked.reason == "CarbonForecastStale"


def test_a_file_that_has_run_out_is_reported_and_then_refused(bench):
    bench.config_maps["data"] = {"carbon": table("time,carbon", bench.hour - 24, 100)}
    readings = bench.start(carbon=CARBON | {"maxAge": "6h"}).after()
    assert (readings.blocked, reasons(readings), readings.filled_hours) == (None, ["CarbonForecastEnded"], 24)
    assert "ended at 2026-03-04T10:00:00Z" in bench.after(hours=6).blocked.message


def test_a_long_file_serves_for_as_long_as_it_runs(bench):
    bench.config_maps["data"] = {"carbon": table("time,actual,forecast", bench.hour, "90,100", hours=24 * 60)}
    bench.start(carbon=CARBON).after()
    readings = bench.after(days=40)
    assert (readings.blocked, readings.filled_hours, readings.carbon.actual.hours.stop) == (None, 0, bench.hour)


def test_read_options_are_fields_of_the_reference(bench):
    bench.config_maps["data"] = {"carbon": table("time,Wales,London", bench.hour, "1,1000")}
    readings = bench.start(carbon={"configMap": CARBON["configMap"] | {"column": "london", "unit": "lb/MWh"}}).after()
    assert readings.carbon.forecast.at(bench.hour) == pytest.approx(453.59237)


def test_the_revision_follows_the_history_files_content_and_nothing_else(bench):
    header = "time,inflexible_usage,flexible_usage"
    bench.config_maps["data"] = {"history": table(header, bench.hour - 24, "5,3")}
    first = bench.start(history=HISTORY).after()
    assert bench.after(hours=1).imported is first.imported
    bench.api_down = True
    outage = bench.restart().after()
    assert (outage.imported_revision, reasons(outage)) == (first.imported_revision, ["HistoryFileFailing"])
    bench.api_down = False
    assert bench.after().imported_revision == first.imported_revision
    bench.config_maps["data"] = {"history": table(header, bench.hour - 24, "5,4")}
    edited = bench.after()
    assert edited.imported.flexible_usage.values[0] == 4 and edited.imported_revision != first.imported_revision


def test_a_price_file_is_read_and_its_end_is_reported(bench):
    bench.config_maps["data"] = {"price": table("time,price (EUR/MWh)", bench.hour, -20)}
    assert bench.start(price={"configMap": {"name": "data", "key": "price"}}).after().price.at(bench.hour) == -0.02
    readings = bench.after(days=2)
    assert (readings.blocked, reasons(readings)) == (None, ["PriceFileOutOfDate"])


def test_a_typical_day_follows_the_local_clock_and_never_ages(bench):
    bench.start(carbon={"typicalDay": list(range(24))}, timeZone="Europe/Berlin")
    assert bench.readings().ready and bench.readings().carbon.forecast.at(bench.hour) == 11
    summer = bench.after(days=120)
    assert (summer.carbon.forecast.at(bench.hour), summer.blocked) == (12, None)


def test_the_exporter_is_judged_by_its_points_and_may_vanish_briefly(bench, providers):
    providers.hours, name = 12, "kube-system/carbon-intensity"
    exported = {"data": json.dumps(providers.emissions_data()).encode(), "lastHeartbeatTime": b"always fresh"}
    bench.config_maps[name] = exported
    readings = bench.start(carbon={"azureExporter": {}}).after()
    assert (readings.blocked, readings.filled_hours) == (None, 12)
    for passing in (None, exported | {"data": b"null"}, exported | {"data": b""}):
        bench.config_maps[name] = passing
        assert bench.after(seconds=5).blocked is None and reasons(bench.readings()) == ["CarbonSourceFailing"]
    bench.config_maps[name] = exported
    assert bench.after(hours=37).blocked.reason == "CarbonForecastStale"


def test_the_exporters_own_example_is_read(bench, shared_data):
    example = yaml.safe_load((shared_data / "data/replies/azure-exporter-configmap.yaml").read_text())
    bench.now = datetime.fromisoformat("2023-03-31T00:10Z")
    bench.config_maps["kube-system/carbonintensity"] = {"data": base64.b64decode(example["binaryData"]["data"])}
    values = bench.start(carbon={"azureExporter": {"name": "carbonintensity"}}).after().carbon.forecast.values
    least, most = (float(example["data"][key]) for key in ("minForecast", "maxForecast"))
    assert len(values) == 24 and np.all((least <= values) & (values <= most))
