import numpy as np
import pytest

from benchmarks import forecasts


@pytest.mark.parametrize(("name", "cores"), forecasts.CELL_CORES.items())
def test_hourly_inflexible_usage_is_within_the_papers_error_and_beats_yesterday(shared_data, name, cores):
    errors = forecasts.load_errors(forecasts.cell(shared_data / "data" / "load", name), cores)
    assert len(errors["total"]) == 17
    assert np.median(errors["inflexible"]) < min(10, np.median(errors["inflexible yesterday"]))


def test_power_fits_are_within_five_percent_on_held_out_days(shared_data):
    meters = dict(forecasts.metered(shared_data / "data" / "load"))
    errors = {name: np.mean(forecasts.power_errors(history)[0]) for name, history in meters.items()}
    assert len(errors) == 3
    assert max(errors.values()) < 5, errors
