"""Which of the fit's thresholds change a model of a random plant, if they are halved or doubled.

One fit for each threshold and record would take days. So thresholds are changed in groups, and a group that
changes a model is halved until one threshold is to blame. That one then leaves the study.
"""

import argparse
import ast
import importlib
import pkgutil
import sys
from contextlib import ExitStack
from pathlib import Path
from unittest.mock import patch

import numpy as np
import sympy

import lyapsr.fitting

from .scoreboard import attempt, seed_range, warm_up

GROUP_SIZE = 40


def thresholds():
    """`(module, name)` for each number that a module of `fitting` defines at its top."""
    found = []
    for info in pkgutil.walk_packages(lyapsr.fitting.__path__, "lyapsr.fitting."):
        module = importlib.import_module(info.name)
        # A compiled kernel keeps the numbers that it was compiled with.
        kernels = [each.py_func for each in vars(module).values() if hasattr(each, "py_func")]
        compiled = {name for kernel in kernels for name in kernel.__code__.co_names}
        for statement in ast.parse(Path(module.__file__).read_text(encoding="utf-8")).body:
            names = [node.id for node in ast.walk(statement) if is_assigned(node, statement)]
            numbers = [name for name in names if type(vars(module).get(name)) in (int, float)]
            found += [(info.name, name) for name in numbers if name not in compiled]
    return found


def is_assigned(node, statement):
    return (
        isinstance(statement, ast.Assign) and isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)
    )


def outcome(task, group=(), factor=1.0):
    """The verdict and the model's terms, with the group's thresholds multiplied by the factor."""
    modules = [module for name, module in sys.modules.items() if name.startswith("lyapsr")]
    with ExitStack() as patches:
        for home, name in group:
            value = getattr(sys.modules[home], name)
            changed = max(round(factor * value), 1) if isinstance(value, int) else factor * value
            for module in modules:
                is_imported = not name.startswith("_") and vars(module).get(name) is value
                if is_imported or module.__name__ == home:
                    patches.enter_context(patch.object(module, name, changed))
        result = attempt(*task)
    return result["verdict"], result.get("states"), [terms_of(each) for each in result.get("equations", [])]


def terms_of(equation):
    """Without their numbers. The text is lyapsr's own, of signals that the generator has named."""
    rate = sympy.sympify(equation.partition("=")[2])
    marker = sympy.Symbol("c")
    terms = (term.as_coeff_Mul()[1] for term in sympy.Add.make_args(rate))
    return sorted(str(term.xreplace(dict.fromkeys(term.atoms(sympy.Float), marker))) for term in terms)


def culprit(task, group, factor, usual, changed):
    """One threshold that changes the outcome alone, with that outcome. None if it takes several."""
    if len(group) == 1:
        return group[0], changed
    for half in (group[: len(group) // 2], group[len(group) // 2 :]):
        if (found := outcome(task, half, factor)) != usual:
            return culprit(task, half, factor, usual, found)
    return None


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.thresholds", description=__doc__)
    parser.add_argument("seeds", type=seed_range, help="such as 0:60; odd ones give imperfect plants")
    seeds, pool = parser.parse_args().seeds, thresholds()
    warm_up()
    print(f"{len(pool)} thresholds", flush=True)
    for seed in seeds:
        task = ("imperfect" if seed % 2 else "seed", seed)
        usual, random = outcome(task), np.random.default_rng(seed)
        for factor in (0.5, 2.0):
            order = [pool[k] for k in random.permutation(len(pool))]
            for first in range(0, len(order), GROUP_SIZE):
                group = order[first : first + GROUP_SIZE]
                while group and (changed := outcome(task, group, factor)) != usual:
                    if (found := culprit(task, group, factor, usual, changed)) is None:
                        break
                    threshold, (verdict, *_) = found
                    effect = "other terms" if verdict == usual[0] else f"{usual[0]} becomes {verdict}"
                    print(f"{'.'.join(threshold)} times {factor:g}, seed {seed}: {effect}", flush=True)
                    group.remove(threshold)
                    pool.remove(threshold)
        print(f"After seed {seed}, {len(pool)} have changed nothing.", flush=True)
    print("\n".join(map(".".join, pool)))


if __name__ == "__main__":
    main()
