"""The panel: controls above, a result below, and a solve that never holds up the page.

Each solve is a `Job` in another process, and hands back a `View`: its result as HTML and a picture. At most
one job runs. It reports on a thread of its own, so the panel's state is guarded by a lock. Views are cached
under a key, which is a hash of the controls' values.

The panels for your own data extend this class through the methods at its end.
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
from .controls import arrange, hidden_style, set_shown
from .result import View, solve_and_draw
from .worker import Job

# Each result holds a picture, so the cache is bounded.
_MAX_CACHED_RESULTS = 64
# After Cancel, a solve has this long to hand in its result. It is short enough to feel immediate.
_CANCEL_SECONDS = 1.0
# Killing costs a warm process, so a solve that newer settings have overtaken gets longer to notice.
_OVERTAKEN_SECONDS = 5.0
# A longer text, such as the claim of a driven model, gets a wider column.
_LONG_TEXT_IN_CHARACTERS = 700
# This replaces the key of a solve whose result nobody wants any more.
_DISCARDED_KEY = "discarded"
_EMPTY_STATUS = "Press Solve."
_STALE_STATUS = "The settings have changed. Press Solve."
# Colours come from JupyterLab's theme, or are translucent, so that they suit a light and a dark page.
_PANEL_CSS = """<style>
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
        self._idle = threading.Event()  # It is set while no job runs.
        self._idle.set()
        self._cache: dict[str, View] = {}
        self._view = View()  # the result that is shown
        self._job: Job | None = None
        self._job_key = ""  # that of the settings which the latest job was started for
        self._job_seconds = 0.0
        self._solve_again = False  # Newer settings wait for the job to end.
        self._cancelled = False
        self._is_moving_controls = False  # `run` is at work, and will solve once all controls are set.
        self._error: Exception | None = None  # that of the solve
        self._callback_error: Exception | None = None  # the latest that `guard` has caught
        if form is None:
            form = arrange(self.controls.values())
        super().__init__(self._build_children(form, live))
        self.add_class("lyapsr-panel")
        for control in self.controls.values():
            control.observe(self.guard(self._on_control_moved), "value")
        self._solve_button.on_click(self.guard(self._on_solve_clicked))
        self._cancel_button.on_click(self.guard(lambda _: self.cancel()))
        self._set_state("empty", _EMPTY_STATUS)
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
        self._is_moving_controls = True
        try:
            for name, value in (settings or {}).items():
                self.controls[one_of(name, list(self.controls), "A control")].value = value
        finally:
            self._is_moving_controls = False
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
                self._set_status("Stopping…")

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
                self._callback_error, self._callback_box.value = error, self._error_as_html(error)

        return guarded

    def close(self) -> None:
        """Stop the solve, and remove the panel."""
        self.cancel()
        super().close()

    def __repr__(self) -> str:
        return "Interactive panel: run this notebook in JupyterLab to use it."

    def _build_children(self, form: ipywidgets.Widget, live: bool) -> list[ipywidgets.Widget]:
        """The panel's widgets from top to bottom: the form, the buttons, any messages, and the result."""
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
        style = hidden_style(_PANEL_CSS)
        return [style, form, buttons, self._status, self._callback_box, self._error_box, self._result_box]

    def _error_as_html(self, error: Exception) -> str:
        """An error as HTML. One that lyapsr did not raise on purpose comes with its traceback."""
        if isinstance(error, LyapSRError):
            body = html.escape(self._reworded(str(error)))
        else:
            details = folded_text("Traceback", "".join(traceback.format_exception(error)))
            body = html.escape(f"{type(error).__name__}: {error}") + details
        return f'<div class="lyapsr-error" role="alert">{body}</div>'

    def _present_key(self) -> str:
        """The key under which the result for the controls' present values is cached."""
        return str(joblib.hash(self._values()))

    def _clear_callback_error(self) -> None:
        """Remove the error of an earlier callback, once the user has tried something new."""
        self._callback_error, self._callback_box.value = None, ""

    def _request_result(self) -> None:
        """Get the result for the present settings: from the cache, by a new solve, or after this one."""
        with self._lock:
            values = self._values()
            key = joblib.hash(values)
            if self._job is not None:
                # A job that is at work on these very settings is left to finish.
                if key != self._job_key or self._job.stopped:
                    self._solve_again = True
                    self._job.stop(_OVERTAKEN_SECONDS)
                    self._set_state("running", "Solving…")
            elif key in self._cache:
                self._show(self._cache[key], "done", "Done, from the cache.")
            else:
                self._job = Job(self._task_for_worker(values), self._show_progress, self._on_job_end)
                self._job_key, self._cancelled, self._job_seconds = key, False, 0.0
                self._idle.clear()
                self._set_state("running", "Solving…")

    def _discard_result(self) -> None:
        """Clear the result, and drop that of any running solve, as when the user opens another file."""
        with self._lock:
            if self._job is not None:
                self._solve_again, self._cancelled, self._job_key = False, True, _DISCARDED_KEY
                self._job.stop(_OVERTAKEN_SECONDS)
            self._fill_result(View())
            self._set_state("empty", _EMPTY_STATUS)

    def _show_progress(self, progress: Progress) -> None:
        """Show the job's progress in the status line, unless that is to go on saying "Stopping…"."""
        with self._lock:
            self._job_seconds = progress.elapsed
            if not self._cancelled:
                self._set_status(f"Solving: {progress}")

    def _on_job_end(self, result: View | None, error: Exception | None) -> None:
        """Take the job's outcome, on its thread. `wait` returns unless that starts a further job."""
        with self._lock:
            finished = self._job is not None and not self._job.stopped
            self._job = None
            self.guard(self._handle_outcome)(result, error, finished)
            if self._job is None:
                self._idle.set()

    def _handle_outcome(self, result: View | None, error: Exception | None, finished: bool) -> None:
        """Cache a solve's result, and show it, or its error, or start the solve that has been waiting.

        A solve has `finished` if nobody asked it to stop, even if it failed. Any other may have handed in
        less than its best, and is not cached.
        """
        if finished and result is not None:
            self._cache[self._job_key] = result
            if len(self._cache) > _MAX_CACHED_RESULTS:
                oldest = next(iter(self._cache))
                del self._cache[oldest]
        if self._solve_again:
            self._solve_again = False
            self._request_result()
        elif self._job_key == _DISCARDED_KEY:
            self._set_state("empty", _EMPTY_STATUS)
        elif result is None and finished:
            self._set_state("failed", "No result.", error)
        elif result is None:
            self._set_state("cancelled", "Cancelled.")
        elif self._present_key() != self._job_key:
            self._show(result, "stale", _STALE_STATUS)
        elif finished:
            self._show(result, "done", f"Done in {self._job_seconds:.1f} s.")
        else:
            self._show(result, "cancelled", "Cancelled. This is the best result so far.")

    def _show(self, result: View, state: str, status: str) -> None:
        """Show a result with this status line, and tell `on_result`. A stale result stays dimmed."""
        self._fill_result(result)
        if self._on_result is not None:
            self.guard(self._on_result)(result.value)
        self._set_state(state, status)
        if state != "stale":
            self._mark_result(is_current=True)

    def _set_state(self, state: str, status: str, error: Exception | None = None) -> None:
        """Set the state, its status line and any error. The result is dimmed, which `_show` may undo."""
        self.state, self._error = state, error
        self._error_box.value = "" if error is None else self._error_as_html(error)
        self._cancel_button.disabled = state != "running"
        self._mark_result(is_current=False)
        self._set_status(status)

    def _set_status(self, status: str) -> None:
        self._status.value = f'<span role="status">{html.escape(status)}</span>'

    def _raise_callback_error(self) -> None:
        """Raise, once, the exception that `guard` has caught, so that a script does not miss it."""
        error, self._callback_error = self._callback_error, None
        if error is not None:
            raise error

    # What a subclass may extend

    def _values(self) -> dict[str, Any]:
        """The settings that a solve gets, by name."""
        return {name: control.value for name, control in self.controls.items()}

    def _on_solve_clicked(self, _: object) -> None:
        """Answer the Solve button."""
        self._clear_callback_error()
        self._request_result()

    def _on_control_moved(self, change: Mapping[str, object]) -> None:
        """Get the new result if the panel is live or has it cached. Otherwise mark the old one as stale.

        The result of a job that is still running is marked when it arrives.
        """
        with self._lock:
            if not self._is_moving_controls and (self._live.value or self._present_key() in self._cache):
                self._request_result()
            elif self._job is None and self.state != "empty":
                self._set_state("stale", _STALE_STATUS)

    def _task_for_worker(self, values: dict[str, Any]) -> Callable[[Callback], View]:
        """The function that the worker process is to run for these settings, with a progress callback."""
        return functools.partial(solve_and_draw, self._solve, values)

    def _reworded(self, message: str) -> str:
        """An error's message as it is shown. A subclass may name its controls in place of the arguments."""
        return message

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
        """Put a result in the widgets. An empty `View` clears them."""
        self._view = result
        self._equations.value, self._text.value = result.equations, result.text
        is_long = len(result.text) > _LONG_TEXT_IN_CHARACTERS
        self._text.layout.flex = "1 1 480px" if is_long else "1 1 240px"
        self._image.value = result.png
        set_shown(self._image, bool(result.png))
        self._code.value = folded_text("Python for this result", result.code) if result.code else ""

    def _mark_result(self, is_current: bool) -> None:
        """Dim a result that does not belong to the present settings, so that nobody takes it for theirs."""
        if is_current:
            self._result_box.remove_class("lyapsr-stale")
        else:
            self._result_box.add_class("lyapsr-stale")
