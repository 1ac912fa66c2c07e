"""Rule out a V that failed between the samples, in each of the three ways of the paper's Remark 3."""

from dataclasses import replace

import numpy as np

from ..core.checks import Array, Box
from ..core.dynamics import support_of
from ..core.expressions import to_text
from .basis import BasisFunctions
from .program import Program

STRATEGIES = ("counterexamples", "cuts", "exclusion")

# So many points of the box are scanned for counterexamples, and so many constrain V's sign. Both are cheap.
_SCANNED_POINTS, _POSITIVE_POINTS = 2_048, 200
# Counterexamples beside the prover's. Each may save a round, and many would be near each other.
_MORE_COUNTEREXAMPLES = 4
# A V that only just passes at the new points would fail beside them, round after round. So there it
# must decay at this share of its usual rate.
_MARGIN_SHARE = 0.02
# Within this share of the data's extent from the equilibrium, floats cannot tell the terms apart.
_NEAREST = 1e-4


def positive_on(box: Box, basis: BasisFunctions, program: Program) -> Program:
    """Spare the rounds that would go to V which are not even positive on the box, whatever f is."""
    centre, ends = np.array(basis.equilibrium), np.array(box).T
    axes = [np.where(np.eye(len(centre)), end, centre) for end in ends]
    offsets = np.vstack([*axes, _sample(box)[:_POSITIVE_POINTS]]) - centre
    points = basis.at(basis.usable(centre + np.vstack([offsets, offsets / 4])))
    rows = replace(program, points=points).growth_rows
    return replace(program, positive_rows=rows if len(rows) else None)


def ruled_out(
    basis: BasisFunctions,
    program: Program,
    c: Array,
    v: Array,
    strategy: str,
    counterexample: tuple[float, ...] | None,
    box: Box,
) -> tuple[Program, str]:
    """The program that no longer allows this V, and what was done in words."""
    if strategy == "cuts":
        terms = ", ".join(to_text(basis.lyapunov_terms[k]) for k in support_of(v))
        cuts = (*program.cut_supports, support_of(v))
        return replace(program, cut_supports=cuts), f"Cut the form {{{terms}}}."
    opening = "Excluded"
    if strategy == "counterexamples":
        known = counterexample is not None and counterexample != basis.equilibrium
        if known and len(points := _counterexamples(basis, program, c, v, np.array(counterexample), box)):
            margin = _MARGIN_SHARE * float(np.median(program.decay_rates(c, v)))
            words = f"Added {len(points)} counterexample{'s' * (len(points) > 1)} to the constraint points."
            return program.with_points(basis.at(points), margin), words
        opening = "There is no counterexample to add, so excluded"
    words = f"{opening} the coefficients within {program.exclusion_radius:g} of this V's."
    return replace(program, excluded=(*program.excluded, v)), words


def _counterexamples(
    basis: BasisFunctions, program: Program, c: Array, v: Array, first: Array, box: Box
) -> Array:
    """The prover's counterexample, and a few more by farthest-point sampling."""
    offset = first - basis.equilibrium
    # Where it is too near, the same ray fails a little further out.
    chosen = (basis.equilibrium + offset * max(1.0, _NEAREST / np.abs(offset / basis.extent).max()))[None]
    points = basis.usable(_sample(box))
    failing = points[replace(program, min_growth=0, min_decay=0).violated_at(basis.at(points), c, v)]
    for _ in range(min(_MORE_COUNTEREXAMPLES, len(failing))):
        distances = np.linalg.norm((failing[:, None] - chosen) / np.ptp(box, axis=1), axis=2).min(axis=1)
        chosen = np.vstack([chosen, failing[distances.argmax()]])
    return basis.usable(chosen)


def _sample(box: Box) -> Array:
    low, high = np.array(box).T
    return np.random.default_rng(0).uniform(low, high, (_SCANNED_POINTS, len(box)))
