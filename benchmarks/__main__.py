"""Run benchmarks, and write their pages to docs/benchmarks."""

import argparse
import sys
from importlib import import_module
from pathlib import Path

from .harness import Unavailable, hardware, timed

TOPICS = (
    "program",
    "prover",
    "targets",
    "bounds",
    "noise",
    "ablation",
    "odebench",
    "lab_records",
    "measured",
    "inputs",
    "loops",
    "scoreboard",
    "validation",
    "peers",
    "scaling",
    "studies",
)
PAGES = Path(__file__).parents[1] / "docs" / "benchmarks"


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("topics", nargs="*", metavar="topic", help=f"any of {', '.join(TOPICS)}; default all")
    parser.add_argument("--quick", action="store_true", help="few seeds and small sizes; writes no page")
    arguments = parser.parse_args()
    if unknown := set(arguments.topics) - set(TOPICS):
        parser.error(f"no such topic: {', '.join(sorted(unknown))}")
    for topic in arguments.topics or TOPICS:
        print(f"Running {topic} ...", file=sys.stderr, flush=True)
        module = import_module(f"benchmarks.{topic}")
        try:
            text, seconds = timed(lambda module=module: module.run(quick=arguments.quick))
        except Unavailable as reason:
            print(f"Skipped: {reason}.", file=sys.stderr)
            continue
        origin = f"Measured by `python -m benchmarks {topic}` in {seconds:.0f} s on {hardware()}."
        page = f"{text.strip()}\n\n{origin}\n"
        print(page, flush=True)
        if not arguments.quick:
            PAGES.mkdir(exist_ok=True)
            (PAGES / f"{topic}.md").write_text(page, encoding="utf-8")


if __name__ == "__main__":
    main()
