"""The panel: controls above, a result below, and a solve that never holds up the page.

Each solve is a `Job` in another process, and hands back a `View`: its result as HTML and a picture. At most
one job runs. It reports on a thread of its own, so the panel's state is guarded by a lock. Views are cached
under a key, which is a hash of the controls' values.
"""

import functools
import html
import threading
import traceback
from collections.abc import Callable, Mapping
from typing import Any

import ipywidgets
import joblib

from ..core.budget import Callback, Progress
from ..core.checks import one_of
from ..errors import LyapSRError
from ..plots.html_report import folded_text
from .controls import arrange, show
from .result import View, view
from .worker import Job

# Each result holds a picture, so the cache is bounded.
_MOST_CACHED_RESULTS = 64
# After Cancel, a solve has this long to hand in its result. It is short enough to feel immediate.
_CANCEL_SECONDS = 1.0
# Killing costs a warm process, so a solve that newer settings have overtaken gets longer to notice.
_OVERTAKEN_SECONDS = 5.0
# A longer text, such as the claim of a driven model, gets a wider column.
_LONG_TEXT_IN_CHARACTERS = 700
# This replaces the key of a solve whose result nobody wants any more.
_DISCARDED = "discarded"
_STALE = "The settings have changed. Press Solve."
# Colours come from JupyterLab's theme, or are translucent, so that they suit a light and a dark page.
_STYLE = """<style>
.lyapsr-panel { border: 1px solid var(--jp-border-color2, #ddd); border-radius: 4px; padding: 8px 12px; }
.lyapsr-panel .widget-html-content { line-height: 1.4; min-width: 0; overflow-wrap: anywhere; }
.lyapsr-panel p { margin: 0 0 4px; }
.lyapsr-panel pre { line-height: 1.4; white-space: pre-wrap; padding: 8px; background: #8882; }
.lyapsr-panel summary { cursor: pointer; }
.lyapsr-panel .widget-checkbox { margin-left: 12px; }
.lyapsr-panel .widget-readout { min-width: 60px; }
.lyapsr-panel .lyapsr-hint { margin: 0 2px 6px 130px; font-size: 11px;
  color: var(--jp-ui-font-color2, #666); }
.lyapsr-words { flex: 1 1 min-content; min-width: min(240px, 100%); }
.lyapsr-panel .lyapsr-equations { flex: 0 0 auto; max-width: 100%; margin: 0 24px 0 0;
  overflow: auto hidden; }
.lyapsr-error { border-left: 4px solid #D55E00; background: #D55E0022; padding: 4px 8px; }
.lyapsr-stale { opacity: 0.35; }
</style>"""


class Panel(ipywidgets.VBox):
    """Controls and a result, with progress, Cancel, a cache, and the Python call behind the result.

    Parameters
    ----------
    solve : callable
        Called in another process as ``solve(progress=…, **values)``, with each control's value under its
        name. It returns a `Result`, and passes `progress` on to whatever takes long.
    controls : dict
        Widgets that have a `value`, by name.
    form : ipywidgets.Widget, optional
        A widget that lays the controls out. By default they fill a grid.
    on_result : callable, optional
        Called in the kernel with the value of each result that is shown.
    live : bool, default False
        Whether "Solve on every change" starts ticked.
    start : bool, default True
        Whether to solve at once.

    Attributes
    ----------
    state : str
        "empty", "running", "done", "stale", "cancelled" or "failed".

    Examples
    --------
    >>> from ipywidgets import IntSlider
    >>> from lyapsr.widgets import Panel, Result
    >>> panel = Panel(lambda progress, n: Result(n**2), {"n": IntSlider(3)})
    >>> panel.wait(), panel.run({"n": 4}), panel.state
    (9, 16, 'done')
    """

    def __init__(
        self,
        solve: Callable[..., Any],
        controls: Mapping[str, ipywidgets.ValueWidget],
        *,
        form: ipywidgets.Widget | None = None,
        on_result: Callable[[Any], None] | None = None,
        live: bool = False,
        start: bool = True,
    ) -> None:
        self.controls, self.state = dict(controls), "empty"
        self._solve, self._on_result = solve, on_result
        self._lock = threading.RLock()
        self._idle = threading.Event()
        self._idle.set()
        self._views: dict[str, View] = {}
        self._view = View()
        self._job: Job | None = None
        self._job_key, self._seconds = "", 0.0
        # In turn: a newer request waits for the job to end, the job was cancelled, and `run` is moving
        # controls.
        self._solve_again = self._cancelled = self._setting = False
        self._error: Exception | None = None
        self._callback_error: Exception | None = None
        super().__init__(self._build(arrange(self.controls.values()) if form is None else form, live))
        self.add_class("lyapsr-panel")
        for control in self.controls.values():
            control.observe(self.guard(self._changed), "value")
        self._solve_button.on_click(self.guard(self._clicked))
        self._cancel_button.on_click(self.guard(lambda _: self.cancel()))
        self._enter("empty", "Press Solve.")
        if start:
            self.solve()

    @property
    def value(self) -> Any:
        """The value of the result that is shown."""
        return self._view.value

    def run(self, settings: Mapping[str, object] | None = None) -> Any:
        """Move controls, press Solve and `wait`, as a person would.

        Parameters
        ----------
        settings : dict, optional
            New values of controls, by name.

        Returns
        -------
        object
            The value of the result.
        """
        self._setting = True
        try:
            for name, value in (settings or {}).items():
                self.controls[one_of(name, list(self.controls), "A control")].value = value
        finally:
            self._setting = False
        self._raise_callback_error()
        self.solve()
        return self.wait()

    def solve(self) -> None:
        """Press Solve, and return at once."""
        self._solve_button.click()

    def wait(self, timeout: float | None = None) -> Any:
        """Wait for the solve to end. Whatever error the panel shows is raised here.

        Parameters
        ----------
        timeout : float, optional
            Seconds after which to raise `TimeoutError`. The solve goes on.

        Returns
        -------
        object
            The value of the result.
        """
        if not self._idle.wait(timeout):
            raise TimeoutError(f"The panel is still solving after {timeout} s.")
        self._raise_callback_error()
        if self._error is not None:
            raise self._error
        return self.value

    def cancel(self) -> None:
        """Stop the solve. If it hands in its best result within a second, that is shown."""
        with self._lock:
            if self._job is not None:
                self._solve_again, self._cancelled = False, True
                self._job.stop(_CANCEL_SECONDS)
                self._say("Stopping…")

    def guard(self, callback: Callable[..., object]) -> Callable[..., None]:
        """Wrap a widget callback, whose exceptions ipywidgets would swallow.

        Parameters
        ----------
        callback : callable
            A function for `observe` or `on_click`.

        Returns
        -------
        callable
            The same function, but that its exception is shown in the panel and raised by `wait`.
        """

        def guarded(*arguments: object) -> None:
            try:
                callback(*arguments)
            except Exception as error:
                self._callback_error, self._callback_box.value = error, self._describe(error)

        return guarded

    def close(self) -> None:
        """Stop the solve, and remove the panel."""
        self.cancel()
        super().close()

    def __repr__(self) -> str:
        return "Interactive panel: run this notebook in JupyterLab to use it."

    def _build(self, form: ipywidgets.Widget, live: bool) -> list[ipywidgets.Widget]:
        self._solve_button = ipywidgets.Button(description="Solve", button_style="primary", icon="play")
        self._cancel_button = ipywidgets.Button(description="Cancel", icon="stop")
        self._live = ipywidgets.Checkbox(live, description="Solve on every change", indent=False)
        buttons = ipywidgets.Box(
            [self._solve_button, self._cancel_button, self._live],
            layout={"flex_flow": "row wrap", "align_items": "center", "margin": "6px 0 0"},
        )
        self._status = ipywidgets.HTML().add_class("lyapsr-status")
        self._callback_box, self._error_box = ipywidgets.HTML(), ipywidgets.HTML()
        self._result_box = ipywidgets.VBox(self._build_result()).add_class("lyapsr-result")
        style = ipywidgets.HTML(_STYLE, layout={"display": "none"})
        return [style, form, buttons, self._status, self._callback_box, self._error_box, self._result_box]

    def _build_result(self) -> list[ipywidgets.Widget]:
        """The widgets that `_fill_result` fills: the model with its picture, and the Python."""
        self._equations = ipywidgets.HTMLMath().add_class("lyapsr-equations")
        self._text, self._code = ipywidgets.HTML(), ipywidgets.HTML()
        self._image = ipywidgets.Image(format="png", layout={"max_width": "100%", "display": "none"})
        # Words stand beside a narrow figure and above a wide one, so that the panel fits a screen. Nothing is
        # centred sideways, because what overflows at the left cannot be scrolled to.
        wrapped = {"flex_flow": "row wrap", "align_items": "center", "align_content": "center"}
        self._words = ipywidgets.Box([self._equations, self._text], layout=wrapped).add_class("lyapsr-words")
        return [ipywidgets.Box([self._words, self._image], layout=wrapped), self._code]

    def _fill_result(self, result: View) -> None:
        self._view = result
        self._equations.value, self._text.value = result.equations, result.text
        is_long = len(result.text) > _LONG_TEXT_IN_CHARACTERS
        self._text.layout.flex = "1 1 480px" if is_long else "1 1 240px"
        self._image.value = result.png
        show(self._image, bool(result.png))
        self._code.value = folded_text("Python for this result", result.code) if result.code else ""

    def _work(self, values: dict[str, Any]) -> Callable[[Callback], View]:
        """What the other process is to do for these settings."""
        return functools.partial(view, self._solve, values)

    def _describe(self, error: Exception) -> str:
        """An error as HTML. One that lyapsr did not raise on purpose comes with its traceback."""
        if isinstance(error, LyapSRError):
            body = html.escape(self._reworded(str(error)))
        else:
            details = folded_text("Traceback", "".join(traceback.format_exception(error)))
            body = html.escape(f"{type(error).__name__}: {error}") + details
        return f'<div class="lyapsr-error" role="alert">{body}</div>'

    def _reworded(self, message: str) -> str:
        """A panel that knows which of its controls stands for which argument names the controls here."""
        return message

    def _settings(self) -> tuple[str, dict[str, Any]]:
        """The controls' values, and the key under which their result is cached."""
        values = self._values()
        return joblib.hash(values), values

    def _values(self) -> dict[str, Any]:
        return {name: control.value for name, control in self.controls.items()}

    def _clicked(self, _: object) -> None:
        self._callback_error, self._callback_box.value = None, ""
        self._request()

    def _changed(self, change: Mapping[str, object]) -> None:
        """Solve for a moved control if the panel is live or has the result cached. Else mark it as stale."""
        with self._lock:
            if not self._setting and (self._live.value or self._settings()[0] in self._views):
                self._request()
            elif self._job is None and self.state != "empty":
                self._enter("stale", _STALE)

    def _request(self) -> None:
        """Get the result for the present settings: from the cache, by a new solve, or after this one."""
        with self._lock:
            key, values = self._settings()
            if self._job is not None:
                if key != self._job_key or self._job.stopped:
                    self._solve_again = True
                    self._job.stop(_OVERTAKEN_SECONDS)
                    self._enter("running", "Solving…")
            elif key in self._views:
                self._show(self._views[key], "done", "Done, from the cache.")
            else:
                self._job, self._job_key = Job(self._work(values), self._progress, self._ended), key
                self._cancelled, self._seconds = False, 0.0
                self._idle.clear()
                self._enter("running", "Solving…")

    def _discard(self) -> None:
        """Remove the result, and whatever a running solve may still hand in."""
        with self._lock:
            if self._job is not None:
                self._solve_again, self._cancelled, self._job_key = False, True, _DISCARDED
                self._job.stop(_OVERTAKEN_SECONDS)
            self._fill_result(View())
            self._enter("empty", "Press Solve.")

    def _progress(self, progress: Progress) -> None:
        with self._lock:
            self._seconds = progress.elapsed
            if not self._cancelled:
                self._say(f"Solving: {progress}")

    def _ended(self, result: View | None, error: Exception | None) -> None:
        """Take the job's outcome, on its thread. `wait` returns unless that starts a further job."""
        with self._lock:
            finished = self._job is not None and not self._job.stopped
            self._job = None
            self.guard(self._settle)(result, error, finished)
            if self._job is None:
                self._idle.set()

    def _settle(self, result: View | None, error: Exception | None, finished: bool) -> None:
        """Deal with the end of a solve. It has `finished` if nobody asked it to stop."""
        if finished and result is not None:
            self._views[self._job_key] = result
            if len(self._views) > _MOST_CACHED_RESULTS:
                del self._views[next(iter(self._views))]
        if self._solve_again:
            self._solve_again = False
            self._request()
        elif self._job_key == _DISCARDED:
            self._enter("empty", "Press Solve.")
        elif result is None and finished:
            self._enter("failed", "No result.", error)
        elif result is None:
            self._enter("cancelled", "Cancelled.")
        elif self._settings()[0] != self._job_key:
            self._show(result, "stale", _STALE)
        elif finished:
            self._show(result, "done", f"Done in {self._seconds:.1f} s.")
        else:
            self._show(result, "cancelled", "Cancelled. This is the best result so far.")

    def _show(self, result: View, state: str, line: str) -> None:
        self._fill_result(result)
        if self._on_result is not None:
            self.guard(self._on_result)(result.value)
        self._enter(state, line)
        if state != "stale":
            self._mark_result(is_current=True)

    def _enter(self, state: str, line: str, error: Exception | None = None) -> None:
        """Every change of state dims the result, until `_show` knows it to be current."""
        self.state, self._error = state, error
        self._error_box.value = "" if error is None else self._describe(error)
        self._cancel_button.disabled = state != "running"
        self._mark_result(is_current=False)
        self._say(line)

    def _mark_result(self, is_current: bool) -> None:
        if is_current:
            self._result_box.remove_class("lyapsr-stale")
        else:
            self._result_box.add_class("lyapsr-stale")

    def _say(self, line: str) -> None:
        self._status.value = f'<span role="status">{html.escape(line)}</span>'

    def _raise_callback_error(self) -> None:
        """Raise, once, the exception that `guard` has caught, so that a script does not miss it."""
        error, self._callback_error = self._callback_error, None
        if error is not None:
            raise error
