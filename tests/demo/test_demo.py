import contextlib
import io
import json
import re
import shlex

import numpy as np
import pytest

from cics_engine.demo.cluster import CAPACITY, DAYS, generate
from cics_engine.errors import InputError
from cics_operator.cli.main import main
from cics_operator.cli.outputs import write_files

pytestmark = pytest.mark.long


def cics(*arguments):
    with contextlib.redirect_stdout(io.StringIO()) as output, pytest.raises(SystemExit) as exit_:
        main(list(arguments))
    assert exit_.value.code == 0
    return output.getvalue()


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo") / "my [bold]files"
    write_files({folder / "jobs.csv": "mine"})
    return folder, cics("demo", "--out", str(folder))


def suggested(output, command):
    return shlex.split(re.search(rf"^  cics ({command} .*)", output.replace("\\\n", ""), re.MULTILINE)[1])


def test_the_demo_prints_the_curve_the_quotas_and_a_saving_and_says_that_it_is_generated(demo):
    folder, output = demo
    saved = re.search(r"Saved ([\d.]+%) of batch carbon", output)[1]
    curve, quotas = (re.findall(r"^Wed (\d\d):00(.*)", part, re.MULTILINE) for part in output.split("ResourceQuotas"))
    page = (folder / "report.html").read_text(encoding="utf-8")

    assert float(saved[:-1]) > 5
    assert (len(curve), len(quotas)) == (24, 8)
    totals = {hour: sum(map(float, row.split()[:-1])) for hour, row in quotas}
    assert totals["21"] < totals["12"] <= CAPACITY
    assert all("data is generated" in text for text in (output, page))
    assert all(word in page for word in (saved, "DayAhead", "threshold", "ladder", "window", "hindsight"))
    assert (folder / "jobs.csv").read_text() == "mine"


def test_it_says_that_gates_would_hold_fewer_jobs(demo):
    under_quotas, under_gates = re.findall(r"([\d.]+)% of the jobs", " ".join(demo[1].split()))
    assert float(under_gates) < float(under_quotas)


def test_the_suggested_backtest_gives_the_same_saving(demo):
    folder, output = demo
    cics(*suggested(output, "backtest"))
    summary = json.loads((folder / "backtest/summary.json").read_text())
    assert f"Saved {summary['saved_pct']:.1f}% of batch carbon" in output


def test_the_suggested_plan_is_shaped(demo):
    plan = json.loads(cics(*suggested(demo[1], "plan"), "-o", "json"))
    assert (plan["shaped"], len(plan["curve"])) == (True, 24)


@pytest.mark.parametrize("seed", range(4))
def test_a_generated_cluster_is_about_half_full_and_its_forecast_is_wrong_by_a_few_percent(seed):
    scenario = generate(seed).scenario
    jobs, carbon = scenario.jobs, scenario.carbon
    load = jobs.amount @ jobs.seconds / (DAYS * 86400) + scenario.service.values.mean()

    assert 0.4 < load / CAPACITY < 0.65
    assert 0.03 < np.abs(carbon.forecast.values / carbon.actual.values - 1).mean() < 0.1
    assert np.array_equal(generate(seed).scenario.jobs.submitted_s, jobs.submitted_s)


@pytest.mark.parametrize(("name", "cause"), [("file/page", "in the way"), ("folder", "Is a directory")])
def test_a_place_that_cannot_be_written_is_bad_input(tmp_path, name, cause):
    write_files({tmp_path / "file": "mine", tmp_path / "folder/file": "mine"})
    with pytest.raises(InputError, match=cause):
        write_files({tmp_path / name: "page"})
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["file", "file", "folder"]
