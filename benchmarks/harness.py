"""What the benchmarks share: timing, tables, and a description of the machine."""

import os
import platform
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any, TypeVar

from joblib import Parallel, delayed
from tqdm import tqdm

Result = TypeVar("Result")


class Unavailable(Exception):
    """A benchmark cannot run on this machine. Its page stays as it is."""


def timed(work: Callable[[], Result]) -> tuple[Result, float]:
    """The result, and the seconds on the wall clock."""
    began = time.perf_counter()
    return work(), time.perf_counter() - began


def table(headers: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """A Markdown table. Floats get three significant digits."""

    def cell(value: Any) -> str:
        if isinstance(value, float):
            return f"{value:,.0f}" if 1e3 <= abs(value) < 1e7 else f"{value:.3g}"
        return str(value).replace("|", r"\|")

    lines = [headers, ["---"] * len(headers), *rows]
    return "\n".join(f"| {' | '.join(map(cell, line))} |" for line in lines)


def hardware() -> str:
    processor = platform.processor() or platform.machine()
    if (cpuinfo := Path("/proc/cpuinfo")).exists():
        models = [line for line in cpuinfo.read_text().splitlines() if line.startswith("model name")]
        processor = models[0].partition(":")[2].strip() if models else processor
    packages = []
    for name in ("numpy", "scipy", "highspy", "clarabel", "PySCIPOpt", "gurobipy", "pysindy"):
        try:
            packages.append(f"{name} {version(name)}")
        except PackageNotFoundError:
            packages.append(f"no {name}")
    return f"{os.cpu_count()} cores ({processor}), Python {platform.python_version()}, {', '.join(packages)}"


def on_all_cores(work: Callable[..., Result], cases: Sequence[tuple[Any, ...]]) -> list[Result]:
    """`work(*case)` for each case. A fit's doubts stand in its report, so warnings are not printed too."""

    def quietly(case: tuple[Any, ...]) -> Result:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return work(*case)

    results = Parallel(n_jobs=-1, return_as="generator")(delayed(quietly)(case) for case in cases)
    return list(tqdm(results, total=len(cases), leave=False, disable=None))
