import unicodedata

import pytest

from cics_engine.errors import InputError
from cics_engine.files.jobs import read_jobs
from cics_engine.files.text import NamedBytes
from cics_engine.model.snapshot import owner_id
from cics_engine.spec.files import ReadOptions

HEADER, NOON, NOON_S = "job,submit,seconds,cpu,namespace,owner", "2026-01-05T12:00:00Z", 1767614400
SWF = """; UnixStartTime: 1767614400
 1  60 5  100  4 -1 -1  8 200 -1 1  7  3 -1 -1 -1 -1 -1
 2  70 5   -1  4 -1 -1  4 200 -1 5  7  3 -1 -1 -1 -1 -1
 3  80 5   50 -1 -1 -1  2 200 -1 1  9 -1 -1 -1 -1 -1 -1
"""


def jobs(*lines, codec="utf-8", **options):
    return read_jobs(NamedBytes("jobs", "\n".join(lines).encode(codec)), ReadOptions(**options))


def test_names_and_times_are_kept_exactly_in_order_of_submission():
    log = jobs(HEADER, "007,2026-01-05T12:00:00.25Z,10,2,b,ann", f"NA,{NOON},0,500m,a,bo", f"total,{NOON},5,1,,")
    assert log.names == ("NA", "total", "007")
    assert (log.submitted_s - NOON_S).tolist() == [0, 0, 0.25]
    assert (log.seconds.tolist(), log.amount.tolist()) == ([0, 5, 10], [0.5, 1, 2])
    assert [log.namespaces[index] for index in log.namespace] == ["a", "default", "b"]
    assert log.owner.tolist() == [owner_id("a", "bo"), owner_id("default", ""), owner_id("b", "ann")]


def test_slurms_accounting_export_is_read():
    log = jobs("JobID|Submit|Elapsed|AllocCPUS|Account|User", f"1|{NOON}|1-02:00:30|8|x|y", f"2|{NOON}|1h30m|1|x|y")
    assert log.seconds.tolist() == [93630, 5400]
    assert jobs("submit,Duration (min),GPUs", f"{NOON},2,8").seconds == [120]


def test_swf_leaves_out_jobs_of_unknown_length_and_says_so(caplog):
    log = jobs(SWF)
    assert (log.names, log.amount.tolist(), (log.submitted_s - NOON_S).tolist()) == (("1", "3"), [4, 2], [60, 80])
    assert log.namespaces == ("default", "group-3") and "1 of 3 jobs" in caplog.text


def test_names_survive_code_pages_and_decomposed_accents(caplog):
    row = "1,2026-01-05T12:00Z,1,1,{},x".format
    assert jobs(HEADER, row("équipe"), row(unicodedata.normalize("NFD", "équipe"))).namespaces == ("équipe",)
    assert jobs(HEADER, row("équipe"), codec="cp1252").namespaces == ("équipe",)
    assert "read as cp1252" in caplog.text
    assert jobs(HEADER, row("数据"), codec="gbk", encoding="gbk").namespaces == ("数据",)
    with pytest.raises(InputError, match="unknown encoding"):
        jobs(HEADER, row("数据"), codec="gbk", encoding="klingon")


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ((HEADER, f"1,{NOON},,1,a,b"), "row 2: '' in column 'seconds'"),
        ((HEADER, f'1,{NOON},1,1,"a\nb",c', f"2,{NOON},1,-1,a,b"), "row 4: '-1' in column 'cpu'"),
        ((HEADER, f"1,{NOON},1,1,a,b", "2,,1,1,a,b"), "row 3: '' in column 'submit'"),
        ((HEADER, f"1,{NOON},1e9,1,a,b"), "longer than a year"),
        ((HEADER, f"1,{NOON},1,0,a,b"), "no job has both"),
        ((SWF, "4 90 5"), "row 6: has 3 fields"),
    ],
)
def test_a_bad_job_is_named_by_its_row(lines, message):
    with pytest.raises(InputError, match=message):
        jobs(*lines)


def test_an_archive_log_loads_untouched(shared_data):
    log = read_jobs(shared_data / "data/load/KTH-SP2-1996-2.1-cln.swf.gz")
    assert len(log) > 28_000 and log.amount.max() == 100


def test_an_empty_count_of_pods_is_unknown():
    log = jobs("submit,seconds,cpu,Pods", "2026-03-02T00:00:00Z,60,8,2", "2026-03-02T01:00:00Z,60,8,")
    assert log.pods.tolist() == [2, 0]


@pytest.mark.parametrize("pods", ["0", "1.5", "-2", "many", "2000000"])
def test_a_count_of_pods_is_a_whole_number(pods):
    with pytest.raises(InputError, match="pods"):
        jobs("submit,seconds,cpu,pods", f"2026-03-02T00:00:00Z,60,8,{pods}")
