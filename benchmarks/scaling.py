"""How the time and memory of `fit` grow with samples and states, and what an import costs."""

import re
import subprocess
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np

import lyapsr
from lyapsr.metrics import coefficient_error, expanded_coefficients
from lyapsr.systems import OSCILLATOR, PENDULUM, generate
from tests.reference.cases import chain

from .harness import table, timed


def in_new_process(work, *arguments):
    """So that the peak of memory is this work's own."""
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as pool:
        return pool.submit(work, *arguments).result()


def fitted(data, library):
    fit = lyapsr.fit
    warnings.simplefilter("ignore", lyapsr.LyapSRWarning)
    model, seconds = timed(lambda: fit(data, library=library))
    return model, seconds, peak_megabytes()


def peak_megabytes():
    """From Linux's own count. `getrusage` would give the parent's peak, which a new process inherits."""
    status = Path("/proc/self/status")
    found = re.search(r"VmHWM:\s*(\d+) kB", status.read_text()) if status.exists() else None
    return int(found[1]) * 1024 / 1e6 if found else np.nan


def with_samples(samples):
    model, seconds, peak = fitted(
        generate(OSCILLATOR, t=np.linspace(0, 6, samples), noise=0.03), lyapsr.polynomial(3)
    )
    return [f"{samples:,}", seconds, peak, coefficient_error(model, OSCILLATOR)]


def with_states(states):
    system, data = chain(states // 2)
    model, seconds, _ = fitted(data, lyapsr.polynomial(3))
    true, found = (set(expanded_coefficients(f, model.states)) for f in (system.f, model.f))
    proof = "no region" if model.region is None else f"{model.report.coverage:.0%}"
    return [
        states,
        seconds,
        f"{len(true & found)} of {len(true)}",
        len(found - true),
        proof,
        model.report.status,
    ]


def paper_case(name):
    system, library = {
        "pendulum": (PENDULUM, lyapsr.polynomial(2) + lyapsr.trigonometric()),
        "oscillator": (OSCILLATOR, lyapsr.polynomial(3)),
    }[name]
    model, seconds, _ = fitted(generate(system), library)
    return [name, seconds, coefficient_error(model, system), f"{model.report.coverage:.0%}"]


def import_seconds(statement):
    script = f"import time; began = time.perf_counter(); {statement}; print(time.perf_counter() - began)"
    return min(float(subprocess.check_output([sys.executable, "-c", script])) for _ in range(3))


def run(quick: bool = False) -> str:
    sizes = [in_new_process(with_samples, n) for n in (10_000, 100_000, 1_000_000)[: 1 if quick else None]]
    for row in sizes:
        row += [row[1] / sizes[0][1], row[2] / sizes[0][2]]
    chains = [in_new_process(with_states, n) for n in (2, 4, 6, 8)[: 1 if quick else None]]
    paper = [in_new_process(paper_case, name) for name in ("pendulum", "oscillator")]
    imports = [[f"`{text}`", import_seconds(text)] for text in ("import lyapsr", "from lyapsr import fit")]
    return f"""# Speed and size of `fit`

Each fit runs in a new process, and its time includes the proof.

The paper's two cases, without noise:

{table(["Case", "Seconds", "Coefficient error", "Samples in the proved region"], paper)}

The oscillator over six time units with σ = 0.03, sampled ever more densely. Memory is the peak of the
whole process:

{table(["Samples", "Seconds", "MB", "Coefficient error", "Time ratio", "Memory ratio"], sizes)}

Chains of damped Duffing oscillators, four runs of 400 samples, 1% noise and the full cubic library:

{table(["States", "Seconds", "True terms found", "False terms", "Samples covered", "Status"], chains)}

Imports:

{table(["Statement", "Seconds"], imports)}
"""
