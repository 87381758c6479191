"""Job logs as other programs write them."""

import json
import re
import shlex

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandas import Timedelta

from cics_engine.errors import InputError
from cics_engine.files.jobs import read_jobs
from cics_engine.files.text import NamedBytes
from cics_engine.spec.files import ReadOptions
from tests.support.commands import cics

NOON, ONE, NOON_S = "2026-01-05T12:00:00Z", "2026-01-05T13:00:00Z", 1767614400
GPU = "nvidia.com/gpu"
GOOD = [f"{number},{NOON},3600,2" for number in range(30)]


def jobs(*lines, resource=None, **options):
    return read_jobs(NamedBytes("jobs", "\n".join(lines).encode()), ReadOptions(**options), resource=resource)


@pytest.mark.parametrize(
    "lines",
    [
        ("submit,start,end,cpu", f"{NOON},{NOON},{ONE},2"),
        ("started_at,finished_at,cpus", f"{NOON_S}000,{NOON_S + 3600}000,2"),
        ("submit,durationInMinutes,cpu_milli", f"{NOON},60,2000"),
        ("submit,hours,num_cpus", f"{NOON},1,2"),
        ("submit\t%cpu\tcpus\tduration\trealtime", f"{NOON}\t180%\t2\t2h\t59m 60s"),
        ("JobID|Submit|Elapsed|AllocTRES", f"7|{NOON}|60:00|billing=9,cpu=2,gres/gpu=4", f"7.batch|{NOON}|60:00|cpu=2"),
        ("JobID  Submit  Elapsed  NCPUS", "7  2026-01-05 12:00:00  01:00:00  2"),
        (f"{'JobID':8} {'Submit':>20} {'Elapsed':>8} NCPUS", f"{'-' * 8} {'-' * 20} {'-' * 8} -----",
         f"{'7_1':8} {NOON} 01:00:00     2", f"7_1.bat+ {NOON} 01:00:00     2"),
        (json.dumps({"submit": NOON_S, "seconds": 3600.0, "cpu": 2}),),
        (json.dumps({"jobs": [{"submit": NOON, "duration": "PT1H", "cpu": "2", "tags": ["a"]}]}, indent=1),),
        (f"01/05/2026 13:00:00;E;7.head;ctime={NOON_S} start={NOON_S} end={NOON_S + 3600} Resource_List.ncpus=2",),
        ("job,submit,seconds,cpu,state", f"1,{NOON},3600,2,COMPLETED", f"2,{NOON},5,2,RUNNING", "(2 rows)"),
        ("submit,start,end,cpu", f"{NOON},{NOON},{ONE},2", f"{NOON},None,{ONE},2", f"{NOON},{NOON},,2"),
    ],
)  # fmt: skip
def test_each_layout_gives_the_same_job(lines):
    log = jobs(*lines)
    assert (log.submitted_s.tolist(), log.seconds.tolist(), log.amount.tolist()) == ([NOON_S], [3600], [2])


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.integers(60, 6 * 86400))
def test_every_spelling_of_a_length_is_that_length(seconds):
    span, (minutes, rest) = Timedelta(seconds=seconds), divmod(seconds, 60)
    days, hours = divmod(minutes // 60, 24)
    spellings = [span, span.isoformat(), span.to_pytimedelta(), f"{minutes // 60}h{minutes % 60}m{rest}.0s"]
    spellings += [
        f"{days}-{hours:02}:{minutes % 60:02}:{rest:02}",
        f"{minutes}m {rest * 1000}ms",
        f"{minutes}:{rest:02}",
    ]
    assert set(jobs("submit;duration;cpu", *(f"{NOON};{text};1" for text in spellings)).seconds) == {seconds}


def test_a_log_may_count_from_zero_in_its_own_unit():
    assert jobs("submit,seconds,cpu", "0,60,1", "50000,60,1").submitted_s.tolist() == [0, 50000]
    log = jobs("arrival (h),start (h),end (h),cpu", "0,0,1.5,1", "2,3,4,1")
    assert (log.submitted_s.tolist(), log.seconds.tolist()) == ([0, 7200], [5400, 3600])


def test_ids_with_points_are_steps_only_beside_their_job():
    assert len(jobs("job,submit,seconds,cpu", f"12.0,{NOON},60,1", f"12.1,{NOON},60,1", f"13.head,{NOON},60,1")) == 3


def test_the_resource_asked_for_is_the_one_read():
    both = ("submit,seconds,cpu,gpus", f"{NOON},60,16,2", f"{NOON},60,8,")
    assert (jobs(*both).amount.tolist(), jobs(*both, resource=GPU).amount.tolist()) == ([16, 8], [2])
    tres = ["gres/gpu:a100=2,gres/gpu=2,gres/gpumem=80G", "gres/gpu:a100=1,gres/gpu:t4=2", "gpu:v100:4"]
    assert jobs("Submit|Elapsed|AllocTRES", *(f"{NOON}|60|{t}" for t in tres), resource=GPU).amount.tolist() == [
        2,
        3,
        4,
    ]
    with pytest.raises(InputError, match="no column cpu"):
        jobs("submit,seconds,gpu", f"{NOON},60,1", resource="cpu")


@pytest.mark.parametrize(
    "broken", ["x,,60,1", "x,soon,60,1", f"x,{NOON},long,1", f"x,{NOON},60,-1", f"x,{NOON},1,1,1", "x,2026-01"]
)
def test_a_few_broken_rows_are_left_out_with_a_count_and_many_are_an_error(broken, caplog):
    assert len(jobs("job,submit,seconds,cpu", *GOOD[:9], broken, *GOOD[9:])) == 30
    assert "1 of 31 jobs are left out: 1 broken, first row 11" in caplog.text
    with pytest.raises(InputError, match=r"row 2: .*10 of 40 rows are broken"):
        jobs("job,submit,seconds,cpu", *[broken] * 10, *GOOD)


def test_a_damaged_json_line_is_one_broken_row(caplog):
    line = json.dumps({"submit": NOON, "seconds": 60, "cpu": 1})
    assert len(jobs(*[line] * 15, line[:20], *[line] * 15)) == 30 and "first row 16" in caplog.text


@pytest.mark.parametrize(
    ("option", "header", "row", "first"),
    [
        ("--jobs", "submit,seconds,cpu", f"{NOON},3600,2000000", []),
        ("--jobs", "submit,duration,cpu", f"{NOON},3600000,2", []),
        ("--jobs", "submit,duration,cpu", f"{NOON},01:00,2", []),
        ("--jobs", "submit,seconds,cpu", f"{NOON},3600,2", ["-f", "gpu.yaml"]),
        ("--jobs", "submit,seconds,cpu", "05/01/2026 12:00,3600,2", []),
        ("--jobs", "submit,seconds,cpu", f"{4 * 86400},3600,2", []),
        ("--service", "time,cpu", "{},5000", []),
        ("--service", "time,CPU (cores)", "{},5", ["-f", "gpu.yaml", "--column", "gpu=cpu"]),
        ("--price", "time,value", "{},80", []),
        ("--carbon", "time,value", "{},0.4", []),
    ],
)
def test_the_advice_of_an_error_works_when_it_is_followed(tmp_path, monkeypatch, option, header, row, first):
    monkeypatch.chdir(tmp_path)
    hours = [f"2026-01-{day:02}T{hour:02}:00:00Z" for day in (5, 6) for hour in range(24)]
    files = {"jobs": ["submit,seconds,cpu", f"{NOON},3600,2"], "carbon": ["time,carbon", *(f"{h},300" for h in hours)]}
    files[option[2:]] = [header, *dict.fromkeys(map(row.format, hours))]
    for name, lines in files.items():
        (tmp_path / name).write_text("\n".join(lines))
    (tmp_path / "gpu.yaml").write_text(f"resource: {GPU}")
    command = ["backtest", "--capacity", 2000, "--out", "out", "--strategy", "None", *first]
    command += [word for name in files for word in (f"--{name}", name)]
    refused = cics(*command)
    assert (refused.code, refused.err.count("\n")) == (2, 1), refused.err
    advice = re.search(r"pass (.*?)(?: or .*)?$|(--align)", refused.err)
    followed = cics(*command, *shlex.split(advice[1] or advice[2]))
    assert followed.code == 0, followed.err
    assert re.match(r"cics: read jobs: submit \(.*\), seconds.*; .* to .*; 1 of 1 rows used", followed.err)


def test_a_lack_of_memory_is_one_line_that_names_the_file(monkeypatch):
    def exhausted(*_, **__):
        raise MemoryError

    monkeypatch.setattr("pandas.read_csv", exhausted)
    with pytest.raises(InputError, match=r"^jobs: memory ran out"):
        jobs("job,submit,seconds,cpu", *GOOD)
