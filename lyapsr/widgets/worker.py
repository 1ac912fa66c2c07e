"""Solves run in another process, so that the kernel stays free to take a click on Cancel.

A `Job` follows one solve from the kernel's side. A `_Worker` is the process that does it, by running `serve`.
Importing lyapsr takes seconds, so one worker is kept warm between jobs: started, and waiting for the next.
"""

import math
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from typing import IO, Any

import cloudpickle
import psutil

from ..core.budget import Callback, Progress
from ..errors import LyapSRError, SolverError

# A job looks this often whether it is to stop, and moves the clock of its progress on.
_POLL_SECONDS = 0.05
# The message that asks a worker to hand in what it has.
_STOP_REQUEST = "stop"
# At most one process waits here between jobs.
_idle: list["_Worker"] = []
_pool_lock = threading.Lock()


class Job:
    """Runs `work(progress)` in a warm process. Both callbacks are called on the job's own thread.

    `on_end(value, error)` gets two Nones if the work had to be killed.
    """

    def __init__(
        self,
        work: Callable[[Callback], object],
        on_progress: Callable[[Progress], None],
        on_end: Callable[[Any, Exception | None], None],
    ) -> None:
        self._request = (os.getcwd(), cloudpickle.dumps(work))
        self._on_progress, self._on_end = on_progress, on_end
        self._kill_at = math.inf
        threading.Thread(target=self._follow, daemon=True).start()

    @property
    def stopped(self) -> bool:
        """True once `stop` has been called, although the work may still be running."""
        return self._kill_at < math.inf

    def stop(self, grace_seconds: float) -> None:
        """Ask the work to hand in what it has, and kill it if that takes more than `grace_seconds`."""
        self._kill_at = min(self._kill_at, time.monotonic() + grace_seconds)

    def _follow(self) -> None:
        """Wait for the outcome on the job's own thread, and hand it to `on_end` whatever goes wrong."""
        try:
            outcome = self._wait()
        except Exception as error:
            outcome = None, error
        # This comes first. `on_end` may start a job that takes the idle process, which needs no replacement.
        _warm_up()
        self._on_end(*outcome)

    def _wait(self) -> tuple[Any, Exception | None]:
        """Hand the work to a process, and pass its progress on until it answers or must be killed.

        Returns the work's value and its error. The process sends a `Progress`, or that pair pickled as
        bytes. None in the inbox means that it has died.
        """
        with _pool_lock:
            worker = _idle.pop() if _idle and _idle[-1].alive else _Worker()
        worker.outbox.put(self._request)
        began, latest, has_sent_stop = time.monotonic(), Progress("working", 0.0), False
        while time.monotonic() < self._kill_at:
            if self.stopped and not has_sent_stop:
                worker.outbox.put(_STOP_REQUEST)
                has_sent_stop = True
            try:
                message = worker.inbox.get(timeout=_POLL_SECONDS)
            except queue.Empty:
                message = latest
            if message is None:
                worker.kill()
                raise SolverError("The solve's process crashed, or ran out of memory. Try smaller settings.")
            if isinstance(message, bytes):
                _keep_idle(worker)
                return pickle.loads(message)
            # The clock runs here, so that it moves while a solver is silent.
            latest = message
            self._on_progress(Progress(latest.stage, time.monotonic() - began, latest.best, latest.gap))
        worker.kill()
        return None, None


def _warm_up() -> None:
    """Have one process ready, with its imports done, for whichever panel solves next."""
    with _pool_lock:
        if not any(worker.alive for worker in _idle):
            _idle[:] = [_Worker()]


def _keep_idle(worker: "_Worker") -> None:
    """Keep this process for the next job. One is enough, so any other idle one is ended."""
    with _pool_lock:
        spare, _idle[:] = list(_idle), [worker]
    for other in spare:
        other.kill()


class _Worker:
    """A process running `serve`. Threads carry its messages, so that a full pipe never blocks a job."""

    def __init__(self) -> None:
        self._process = subprocess.Popen(
            [sys.executable, "-c", f"from {__name__} import serve; serve()"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            # The worker must find the same modules as the kernel, including the user's own.
            env={**os.environ, "PYTHONPATH": os.pathsep.join(map(str, sys.path))},
        )
        self.inbox: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self.outbox: queue.SimpleQueue[object] = queue.SimpleQueue()
        threading.Thread(target=_receive, args=(self._process.stdout, self.inbox.put), daemon=True).start()
        threading.Thread(target=_send, args=(self._process.stdin, self.outbox), daemon=True).start()

    @property
    def alive(self) -> bool:
        return self._process.poll() is None

    def kill(self) -> None:
        """End the process and any that it has started. The last None ends the thread that writes to it."""
        if self.alive:
            _kill_descendants(self._process.pid)
        self._process.kill()
        self._process.wait()
        self.outbox.put(None)


def _kill_descendants(pid: int) -> None:
    """End the processes that a solve has started, such as those of a parallel study."""
    with suppress(psutil.Error):
        for child in psutil.Process(pid).children(recursive=True):
            with suppress(psutil.Error):
                # joblib's tracker removes the semaphores of the others, and then ends by itself.
                if "resource_tracker" not in " ".join(child.cmdline()):
                    child.kill()


def _receive(pipe: IO[bytes], deliver: Callable[[Any], None]) -> None:
    """Pass each pickled message in the pipe to `deliver`, and then None once the other process is gone."""
    with suppress(EOFError, OSError, pickle.UnpicklingError), pipe:
        while True:
            deliver(pickle.load(pipe))
    deliver(None)


def _send(pipe: IO[bytes], messages: "queue.SimpleQueue[object]") -> None:
    """Write each message to the pipe, until None comes."""
    with suppress(OSError), pipe:
        while (message := messages.get()) is not None:
            pickle.dump(message, pipe)
            pipe.flush()


def serve() -> None:
    """The worker's side: run each request, until the kernel goes away."""
    # The pipes move to descriptors of their own, where nothing that a solver prints can reach them.
    stdin, stdout = 0, 1
    from_kernel, to_kernel = os.fdopen(os.dup(stdin), "rb"), os.fdopen(os.dup(stdout), "wb")
    nowhere = os.open(os.devnull, os.O_RDWR)
    os.dup2(nowhere, stdin)
    os.dup2(nowhere, stdout)
    # Interrupting the kernel signals its child processes too, and must not end this one.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    requests: queue.SimpleQueue[tuple[str, bytes]] = queue.SimpleQueue()
    stop = threading.Event()

    def take(message: Any) -> None:
        """The kernel sends a request, or asks to stop. None means that it has gone."""
        if message is None:
            _kill_descendants(os.getpid())
            os._exit(0)
        elif message == _STOP_REQUEST:
            stop.set()
        else:
            stop.clear()
            requests.put(message)

    def reply(message: object) -> bool:
        """Send a message to the kernel. As the work's progress callback, it also returns whether to stop."""
        to_kernel.write(pickle.dumps(message))
        to_kernel.flush()
        return stop.is_set()

    threading.Thread(target=_receive, args=(from_kernel, take), daemon=True).start()
    import_module("scipy.integrate")  # While idle, so that the first solve need not.
    while True:
        folder, work = requests.get()
        reply(_answer(folder, work, progress=reply))


def _answer(folder: str, work: bytes, progress: Callback) -> bytes:
    """Do the work in the kernel's folder. Returns the pickled pair of its value and its error."""
    try:
        os.chdir(folder)
        return cloudpickle.dumps((pickle.loads(work)(progress), None))
    except Exception as error:
        if not isinstance(error, LyapSRError):
            error.add_note(traceback.format_exc())
        try:
            # Not every exception can be rebuilt from its pickle, so that is tried here and not in the kernel.
            rebuilt = pickle.loads(cloudpickle.dumps(error))
            return cloudpickle.dumps((None, rebuilt))
        except Exception:
            return pickle.dumps((None, RuntimeError(f"{type(error).__name__}: {error}")))
