from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from cics_engine.errors import InputError
from cics_engine.files.carbon import read_carbon
from cics_engine.files.history import read_history
from cics_engine.files.series import read_price
from cics_engine.files.text import NamedBytes
from cics_engine.spec.files import ReadOptions

START = datetime(2026, 1, 5, tzinfo=UTC)
REGIONAL = "Forecast Regional Carbon Intensity (gCO2/kWh),,,\nDatetime (UTC), North Wales,  Wales, London"


def table(header, cells, minutes=60, name="carbon.csv"):
    rows = (f"{START + timedelta(minutes=minutes * n):%Y-%m-%dT%H:%MZ},{cell}" for n, cell in enumerate(cells))
    return NamedBytes(name, "\r\n".join([header, *rows]).encode())


def forecast(*arguments, **options):
    return read_carbon(table(*arguments), ReadOptions(**options)).forecast.values


@pytest.mark.parametrize(
    "titles",
    [
        "Carbon Intensity gCO₂eq/kWh (direct),Carbon Intensity gCO₂eq/kWh (LCA),Low Carbon Percentage",
        "Carbon intensity gCO₂eq/kWh (direct),Carbon intensity gCO₂eq/kWh (Life cycle),Carbon-free energy (CFE%)",
    ],
)
def test_electricity_maps_gives_its_life_cycle_column_unless_told(titles):
    export = f"Datetime (UTC),Zone id,{titles},Data estimated", ["XX,100,150,80,false"]
    assert forecast(*export) == [150] and forecast(*export, column="direct") == [100]


def test_actual_and_forecast_are_told_apart():
    header = "Datetime (UTC),Actual Carbon Intensity (gCO2/kWh),Forecast Carbon Intensity (gCO2/kWh),Index"
    carbon = read_carbon(table(header, ["100,110,low", "120,130,low", ",90,low", ",70,low"], 30))
    assert (carbon.actual.values.tolist(), carbon.forecast.values.tolist()) == ([110], [120, 80])
    assert not read_carbon(table("time,carbon", [100])).actual
    assert read_carbon(table("time,actual", [100])).forecast.values == [100]


def test_a_region_must_be_chosen():
    with pytest.raises(InputError, match="any of 'North Wales', 'Wales', 'London'; set column"):
        forecast(REGIONAL, ["10,20,30"])
    assert forecast(REGIONAL, ["10,20,30"], column="wales") == [20]
    with pytest.raises(InputError, match="no column is called 'Paris'"):
        forecast(REGIONAL, ["10,20,30"], column="Paris")


@pytest.mark.parametrize(
    ("header", "cell", "name"),
    [
        ("time,carbon (lbs CO2/MWh)", 1000, "a.csv"),
        ("time,carbon_lb_per_mwh", 1000, "a.csv"),
        ("time,carbon", "1000 lb/MWh", "a.csv"),
        ("time,intensity [kgCO2e/kWh]", 0.45359237, "a.csv"),
        ("point_time,value", 1000, "CAISO_NORTH_co2_moer_2026-01-05_2026-01-06.csv"),
    ],
)
def test_a_stated_unit_is_converted(header, cell, name):
    assert forecast(header, [cell], 60, name) == pytest.approx([453.59237])


@pytest.mark.parametrize(
    ("header", "cell", "message"),
    [
        ("point_time,value", 900, "set unit to lb/MWh or g/kWh"),
        ("time,carbon", 0.4, "set unit to kg/kWh or g/kWh"),
        ("time,carbon (oz/kWh)", 14, "has the unit 'oz/kwh'"),
    ],
)
def test_a_doubtful_unit_is_asked_for(header, cell, message):
    with pytest.raises(InputError, match=message):
        forecast(header, [cell])
    assert forecast(header, [cell], unit="g/kWh") == [cell]


def test_placeholders_are_missing_and_true_zeros_are_kept():
    np.testing.assert_equal(forecast("time,carbon", [400, "null", -1, "NaN", 0, 400]), [400, *[np.nan] * 3, 0, 400])
    assert np.isnan(forecast("time,carbon", [400, *[0] * 10, 400])).sum() == 10
    assert forecast("time,carbon", [200, *[0] * 10, 12, 90]).tolist() == [200, *[0] * 10, 12, 90]
    with pytest.raises(InputError, match="no usable intensity"):
        forecast("time,carbon", [0] * 24)


@pytest.mark.parametrize(
    ("title", "cell"), [("price", -0.05), ("Price (€/MWh)", -50), ("price", "-5 ¢/kWh"), ("x", "-$0.05")]
)
def test_prices_are_per_kilowatt_hour_and_may_be_negative_or_daily(title, cell):
    assert read_price(table(f"time,{title}", [cell] * 2, 24 * 60)).values == pytest.approx([-0.05] * 48)


def test_real_downloads_load_untouched(shared_data):
    folder = shared_data / "data"
    for path in folder.glob("carbon/electricitymaps-*.csv"):
        written = [float(line.split(",")[5]) for line in path.read_text("utf-8").splitlines()[1:]]
        assert read_carbon(path).forecast.values.tolist() == written
    assert len(read_carbon(folder / "carbon/neso-national.csv").actual) == 25
    north = read_carbon(folder / "carbon/neso-regional.csv", ReadOptions(column="North Scotland")).forecast.values
    assert len(north) == 25 and north.min() == 0
    assert len(read_history(folder / "load/surf-week-5min.csv").power_watts) == 168
    cell = read_history(folder / "load/google-2019-cell-a.csv")
    assert len(cell.flexible_usage) == 744 and not cell.power_watts
