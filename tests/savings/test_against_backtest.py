from dataclasses import replace

import numpy as np
import pytest

from cics_engine.backtest.replay import replay
from cics_engine.demo.cluster import generate
from cics_engine.model.history import History
from cics_engine.model.snapshot import Finished
from cics_engine.savings.ledger import Ledger, record
from cics_engine.savings.summary import summarise
from cics_engine.spec.shaping import Settings


@pytest.mark.parametrize("capacity", [1000, 700], ids=["roomy", "often full"])
def test_the_ledger_finds_the_saving_that_a_backtest_knows_to_be_true(capacity):
    scenario = generate(1).scenario
    count = scenario.jobs.submitted_s.searchsorted(scenario.start_s + 3 * 86400)
    columns = {name: value[:count] for name, value in vars(scenario.jobs).items() if isinstance(value, np.ndarray)}
    scenario = replace(scenario, jobs=replace(scenario.jobs, **columns), capacity=capacity, warmup_s=0)
    passes = []
    backtest = replay(scenario, Settings(), witness=lambda *seen: passes.append(seen))

    ledger = Ledger()
    for now, snapshot, decision in passes:
        ledger = record(ledger, snapshot, decision, now)
    # The simulation stops at the last start, so the work that still runs then is reported here.
    rest = backtest.starts
    rest = rest.where(rest.start_s + scenario.jobs.seconds[rest.job] > now.timestamp())
    jobs, later = scenario.jobs, now.fromtimestamp(now.timestamp() + 86400, now.tzinfo)
    tenant = np.array([snapshot.tenants.index(jobs.namespaces[index]) for index in jobs.namespace[rest.job]])
    times_s = jobs.submitted_s[rest.job], rest.start_s, rest.start_s + jobs.seconds[rest.job]
    last = replace(snapshot, finished=Finished(tenant, tenant, rest.amount, *times_s), carbon=scenario.carbon)
    savings = summarise(Settings(), record(ledger, last, decision, later), History(), later)

    assert savings.finished_unit_hours == pytest.approx(backtest.summary.shaped.unit_hours)
    assert savings.mean_wait_h == pytest.approx(backtest.summary.shaped.mean_wait_h)
    assert savings.saved_kg == pytest.approx(backtest.summary.saved_kg, rel=0.1)
