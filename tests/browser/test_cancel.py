import re
import time

STUBBORN = """
import time
from ipywidgets import IntSlider
from lyapsr.core.budget import Progress
from lyapsr.widgets import Panel, Result

def solve(progress, seconds):
    progress(Progress("searching", 0, best=1.25, gap=0.5))
    time.sleep(seconds)  # Like a solver that is deep in its own code, this never looks for a Cancel.
    return Result(seconds, notes=[f"slept {seconds} s <b>as text</b>"])

Panel(solve, {"seconds": IntSlider(600, min=0, max=600, step=600, description="seconds")})
"""


def test_cancel_ends_a_solve_that_does_not_listen_within_two_seconds(lab):
    lab.open_empty("stubborn.ipynb")
    lab.write_cells([STUBBORN])
    lab.run_all()
    lab.expect(lab.status).to_have_text(re.compile(r"searching, best 1.25, gap 50.00%, \d+\.\d s"))
    lab.press("Cancel")
    began = time.monotonic()
    lab.page.wait_for_function("document.querySelector('.lyapsr-status').textContent.includes('Cancelled')")
    assert time.monotonic() - began < 2
    lab.slide("seconds", -1)
    lab.expect(lab.status).to_contain_text("settings have changed")
    lab.press("Solve")
    lab.settled()
    lab.expect(lab.result).to_contain_text("slept 0 s <b>as text</b>")
