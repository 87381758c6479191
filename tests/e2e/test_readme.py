"""The README's steps, as they are written."""

import re

import pytest

from tests.support.kube import eventually, is_gated
from tests.support.pages import blocks, terminal_in_a_dirty_hour
from tests.support.policies import needs_mutating_policies

pytestmark = [pytest.mark.cluster, pytest.mark.long]


def wording(output):
    """The words of each line, without the figures and weekdays that change from run to run."""
    lines = re.sub(r"Mon|Tue|Wed|Thu|Fri|Sat|Sun", "", output).splitlines()
    return {tuple(re.findall(r"[A-Za-z]{2,}", line)) for line in lines}


def test_the_readmes_steps_lead_to_a_report_hold_a_job_and_print_what_it_shows(tmp_path):
    (export,) = blocks("README.md", "What would it save you?")
    (observe, enforce), (session,) = (blocks("README.md", "On a cluster", language) for language in ("sh", "console"))
    shown = dict(re.findall(r"(?ms)^\$ ([^\n]*)\n(.*?)(?=^\$ |\Z)", session))
    assert list(shown) == ["cics status", "cics why job/train -n batch"]

    with terminal_in_a_dirty_hour(tmp_path) as terminal:
        assert terminal.backtest(terminal.type(export))["saved_pct"] > 20
        terminal.type(observe)
        assert "batch: Observing" in terminal.type("cics status")
        terminal.type(enforce)
        # What the README shows from here on is of gates.
        needs_mutating_policies(terminal.kube)
        eventually(lambda: terminal.kube.get("ClusterShaping", "batch")["status"]["tenants"][0]["heldSince"])
        for command, output in shown.items():
            assert wording(output) <= wording(terminal.type(command))
        assert [is_gated(pod) for pod in terminal.kube.list("Pod", "batch")] == [True]
