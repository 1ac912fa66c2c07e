import os
import time

import psutil
import pytest
from ipywidgets import Dropdown, IntSlider

from lyapsr import InfeasibleError, SolverError
from lyapsr.core.budget import Budget
from lyapsr.widgets import Panel, Result


def make_panel(**options):
    def solve(progress, n, mode):
        if mode == "infeasible":
            raise InfeasibleError("Raise <b>max_terms</b>.")
        if mode == "crash":
            os._exit(1)
        if mode == "bug":
            return 1 / 0
        budget = Budget(120, progress)
        while mode == "long" and not budget.tell("searching", best=n):
            time.sleep(0.01)
        if mode == "deaf":
            budget.tell(f"searching in {os.getpid()}")
            time.sleep(120)
        print("What a solver prints must not reach the pipe.")
        return Result((n, time.time()), notes=[f"<i>{n}</i>"], code=f"solve({n} < 3)")

    modes = Dropdown(options=["plain", "infeasible", "crash", "bug", "long", "deaf"])
    return Panel(solve, {"n": IntSlider(1), "mode": modes}, **options)


def shown(widget):
    """All text of the widgets in a panel."""
    text = widget.value if isinstance(getattr(widget, "value", None), str) else ""
    return text + "".join(map(shown, getattr(widget, "children", ())))


def start(panel, mode):
    panel.controls["mode"].value = mode
    deadline = time.monotonic() + 120
    while "searching" not in shown(panel):
        assert time.monotonic() < deadline
        time.sleep(0.01)


def test_changes_mark_the_result_stale_and_old_settings_come_from_the_cache():
    panel = make_panel()
    first, child_count = panel.wait(), len(panel.children)
    panel.controls["n"].value = 2
    assert (panel.state, panel.value) == ("stale", first)
    assert panel.run()[0] == 2
    panel.controls["n"].value = 1
    assert (panel.state, panel.value, len(panel.children)) == ("done", first, child_count)
    for text in ("from the cache", "&lt;i&gt;1&lt;/i&gt;", "solve(1 &lt; 3)"):
        assert text in shown(panel)


def test_a_live_panel_ends_on_the_last_setting():
    panel = make_panel(live=True)
    for n in range(2, 8):
        panel.controls["n"].value = n
    assert (panel.wait()[0], panel.state) == (7, "done")


@pytest.mark.parametrize(
    ("mode", "error", "text"),
    [
        ("infeasible", InfeasibleError, "Raise &lt;b&gt;max_terms"),
        ("bug", ZeroDivisionError, "in solve"),
        ("crash", SolverError, "crashed"),
    ],
)
def test_errors_are_shown_and_raised_and_the_panel_lives_on(mode, error, text):
    panel = make_panel(start=False)
    with pytest.raises(error):
        panel.run({"mode": mode})
    assert panel.state == "failed"
    assert text in shown(panel)
    assert panel.run({"mode": "plain"})[0] == 1
    assert text not in shown(panel)


def test_an_exception_in_a_callback_is_not_swallowed():
    panel = make_panel(on_result=lambda value: value.missing)
    with pytest.raises(AttributeError, match="missing"):
        panel.wait()
    assert "AttributeError" in shown(panel)


def test_cancel_keeps_the_best_result_but_does_not_cache_it():
    panel = make_panel(live=True, start=False)
    start(panel, "long")
    panel.cancel()
    assert (panel.wait()[0], panel.state) == (1, "cancelled")
    panel.run({"mode": "plain"})
    start(panel, "long")
    assert panel.state == "running"
    panel.close()
    panel.wait()


def test_cancel_kills_a_solve_that_does_not_listen():
    panel = make_panel(live=True, start=False)
    start(panel, "deaf")
    process = psutil.Process(int(shown(panel).partition("searching in ")[2].partition(",")[0]))
    panel.cancel()
    assert (panel.wait(60), panel.state) == (None, "cancelled")
    assert not process.is_running()
    assert panel.run({"mode": "plain"})[0] == 1
