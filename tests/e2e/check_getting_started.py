"""The newcomer's steps on a cluster, as they are written. `make install-test` runs it."""

from tests.support.kube import condition, eventually, is_gated
from tests.support.pages import blocks, terminal_in_a_dirty_hour

PAGE = "docs/getting-started.md"


def test_each_step_shows_what_the_page_says(tmp_path):
    with terminal_in_a_dirty_hour(tmp_path) as terminal:
        init, export = blocks(PAGE, "2. Backtest your own cluster")
        terminal.type(init)
        assert terminal.backtest(terminal.type(export))["saved_pct"] > 20
        assert terminal.type(*blocks(PAGE, "3. Install")).count("Running") == 2
        observed = terminal.type(*blocks(PAGE, "4. Observe"))
        assert "batch: Observing" in observed and "0 findings" in observed

        enforce, ask, way_out = blocks(PAGE, "5. Enforce")
        terminal.type(enforce)
        eventually(lambda: "is held" in terminal.type(ask))
        pause, resume = way_out.splitlines()
        terminal.type(pause)
        eventually(lambda: not is_gated(terminal.kube.list("Pod", "batch")[0]), seconds=90)
        terminal.type(resume)
        eventually(lambda: condition(terminal.kube.get("ClusterShaping", "batch"), "Paused")["status"] == "False")
