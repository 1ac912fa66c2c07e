"""Finding equilibria in floating point, and recognising those that are exact numbers."""

import itertools
import math
from collections.abc import Iterable, Sequence
from fractions import Fraction

import numpy as np
import sympy
from flint import arb_mat

from ...core.balls import ball, precision, to_float
from ...core.checks import Array, Box
from ...core.decimals import decimals, exact
from ...core.expressions import show
from ...core.sampling import kronecker
from ...core.symbolic import States, is_zero, jacobian, substitute
from ...errors import NotProvedError
from ..check.enclosure import Enclosure
from ..check.equilibrium import Centre, in_box, instability, vanishes
from ..check.region import Region
from ..check.scaled import ScaledSystem

_NEWTON_STEPS = 100
# Towards a multiple zero, each step gains only a fraction of a digit.
_POLISHING_STEPS = 400
_MAX_CANDIDATES = 8
# How far from a given point its equilibrium may be, as a share of the box.
_NEAR = 0.1
_MAX_GUESSES = 64


def recognise(
    f: Sequence[sympy.Expr],
    states: States,
    near: Iterable[sympy.Expr | float],
    scale: Iterable[float],
    V: sympy.Expr | None = None,
) -> Centre | None:
    """The exact zero of f that these floats stand for, such as pi or 1/3, if it is a simple number."""
    nodes = {n for e in (*f, V) if e is not None for n in sympy.preorder_traversal(e)}
    written = {n for n in nodes if not n.free_symbols}
    written |= {sympy.Add(*(term for term in n.args if not term.free_symbols)) for n in nodes if n.is_Add}
    constants = sorted((n for n in written if not n.is_Rational), key=sympy.default_sort_key)
    options = [
        _guesses(to_float(value), float(size), constants) for value, size in zip(near, scale, strict=True)
    ]
    for centre in itertools.islice(itertools.product(*options), _MAX_GUESSES):
        if vanishes(f, states, centre):
            return centre
    return None


def exact_centre(f: Sequence[sympy.Expr], claim: Region) -> Centre:
    """The exact number that a region's equilibrium stands for, or else the decimals that it spells."""
    f, near = claim._uncertainty.inclusion(claim.equations or f, claim.states).nominal, claim.equilibrium
    return recognise(f, claim.states, near, np.zeros(len(near)), exact(claim.V)) or decimals(near)


def _guesses(value: float, scale: float, constants: Sequence[sympy.Expr]) -> list[sympy.Expr]:
    tolerance = 1e-13 * abs(value) + 1e-13 * scale
    if abs(value) <= tolerance:
        return list(dict.fromkeys([sympy.S.Zero, *decimals([value])]))

    def fraction(number: float, largest: int) -> sympy.Expr:
        return sympy.Rational(Fraction(number).limit_denominator(largest) if abs(number) < 1e30 else 0)

    guesses = [
        sympy.Rational(f"{value:.11e}"),
        fraction(value / math.pi, 1_000) * sympy.pi,
        fraction(value, 100_000),
        *(side * constant for constant in constants for side in (1, -1)),
    ]
    square = fraction(value * value, 10_000)
    if square < 10**6 and abs(math.sqrt(square) - abs(value)) <= tolerance:
        guesses.append(sympy.sqrt(square) * (1 if value > 0 else -1))
    close = [guess for guess in guesses if abs(to_float(guess) - value) <= tolerance]
    return list(dict.fromkeys([*close, *decimals([value])]))


def newton(system: ScaledSystem, starts: Array) -> Array:
    """The zeros `(states, zeros)` in z to which Newton's iteration leads from these starts."""
    algebra, size = system.algebra, system.size
    slopes = [algebra.diff(rate, axis) for rate in system.field for axis in range(size)]
    both = Enclosure(algebra, [*system.field, *slopes])
    sizes = np.abs(both.estimate(kronecker(system.box, 64))[:size])
    typical = np.where(np.isfinite(sizes), sizes, 0.0).mean(axis=1, keepdims=True) + 1e-300
    z = starts.copy()
    for _ in range(_NEWTON_STEPS):
        values = np.nan_to_num(both.estimate(z), nan=0.0, posinf=0.0, neginf=0.0)
        matrices = values[size:].T.reshape(-1, size, size) / typical
        step = (np.linalg.pinv(matrices) @ (values[:size] / typical).T[:, :, None])[:, :, 0].T
        length = np.abs(step).max(axis=0)
        z -= step / np.maximum(1.0, 4 * length)
        if not ((length > 1e-15) & (np.abs(z).max(axis=0) < 2)).any():
            break
    return z[:, (np.abs(both.estimate(z)[:size]) <= 1e-11 * typical).all(axis=0)]


def zeros_in_box(system: ScaledSystem) -> Array:
    """The distinct equilibria `(states, zeros)` in z that a search finds. It may miss some."""
    found = newton(system, kronecker(system.box, 24 * min(system.size, 4)))
    found = found[:, ((found >= system.box[0] - 1e-12) & (found <= system.box[1] + 1e-12)).all(axis=0)]
    return found[:, np.sort(np.unique(found.round(5) + 0.0, axis=1, return_index=True)[1])]


def _refined(
    f: Sequence[sympy.Expr], states: States, near: Centre, box: Box, V: sympy.Expr | None = None
) -> Centre:
    """The equilibrium next to `near`: exact where it can be recognised, else to about 16 digits."""
    if vanishes(f, states, near):
        return near
    system = ScaledSystem(f, sympy.S.Zero, states, box, near)
    if (centre := recognise(f, states, system.origin, system.scale, V)) is not None:
        return centre
    found = newton(system, np.zeros((system.size, 1)))
    close = found.size and np.abs(found).max() <= _NEAR
    if not close or (centre := polish(system, f, found[:, 0], V)) is None:
        raise NotProvedError(f"f does not vanish at {show(system.origin)}, nor anywhere found near it.")
    return centre


def stable_centre(
    f: Sequence[sympy.Expr], states: States, near: Centre, box: Box, V: sympy.Expr | None = None
) -> Centre:
    """The equilibrium next to `near`, unless it is on the box's edge or its linearisation grows."""
    centre = _refined(f, states, near, box, V)
    if not all(low < to_float(value) < high for value, (low, high) in zip(centre, box, strict=True)):
        raise NotProvedError(f"The equilibrium {show(centre)} is not strictly inside the box. Widen the box.")
    if reason := instability(ScaledSystem(f, sympy.S.Zero, states, box, centre).linearisation()):
        raise NotProvedError(f"The equilibrium {show(centre)} {reason}")
    return centre


def locate(f: Sequence[sympy.Expr], states: States, box: Box, V: sympy.Expr | None, *, edge: bool) -> Centre:
    """The origin if f vanishes there, else the equilibrium in the box with the least V, or the most central
    stable one. `edge` says whether it may lie on the box's edge."""
    origin = decimals([0] * len(states))
    if all(low < 0 < high or (edge and low <= 0 <= high) for low, high in box) and vanishes(
        f, states, origin
    ):
        at_origin = sympy.S.Zero if V is None else substitute(V, dict(zip(states, origin, strict=True)))
        if all(low < 0 < high for low, high in box) or is_zero(at_origin):
            return origin
    middle = decimals([low / 2 + high / 2 for low, high in box])
    system = ScaledSystem(f, sympy.S.Zero if V is None else V, states, box, middle)
    found = zeros_in_box(system)
    found = found if edge else found[:, np.abs(found).max(axis=0, initial=0.0) < 1 - 1e-9]
    for z in _ranked(system, found, edge=edge).T[:_MAX_CANDIDATES] if found.size else ():
        if (centre := polish(system, f, z, V)) is not None and in_box(centre, box):
            return centre
    raise NotProvedError("No equilibrium was found inside the box. Widen the box, or pass equilibrium=.")


def _ranked(system: ScaledSystem, found: Array, *, edge: bool) -> Array:
    slopes = [system.algebra.diff(rate, axis) for rate in system.field for axis in range(system.size)]
    values = np.nan_to_num(Enclosure(system.algebra, [system.V, *slopes]).estimate(found), nan=1e300)
    growth = np.linalg.eigvals(values[1:].T.reshape(-1, system.size, system.size)).real.max(axis=1)
    unstable = growth > 1e-9 * np.abs(values[1:]).max()
    keys = [np.abs(found).max(axis=0), values[0], unstable]
    keys += [np.abs(values[0]) > 1e-12 * np.abs(values[0]).max()] if edge else []
    return found[:, np.lexsort(keys)]


def polish(
    system: ScaledSystem, f: Sequence[sympy.Expr], z: Array, V: sympy.Expr | None = None
) -> Centre | None:
    """The zero of f that Newton's iteration found at z, or None where it was an artefact of rounding."""
    rough, states = system.to_x(z[:, None])[:, 0], system.algebra.states
    if (x := _newton_in_arb(f, states, rough, system.scale)) is None:
        return recognise(f, states, rough, system.scale, V)
    x = np.where(np.abs(x) < 1e-15 * system.scale, 0.0, x)
    return recognise(f, states, x, system.scale, V) or decimals(x)


def _newton_in_arb(f: Sequence[sympy.Expr], states: States, start: Array, scale: Array) -> Array | None:
    """Newton's iteration in Arb. Floats find a multiple zero, or one in a wide box, to a few digits only."""
    slopes, x = jacobian(f, states), start
    for _ in range(_POLISHING_STEPS):
        at = dict(zip(states, x, strict=True))
        matrix = arb_mat([[ball(entry, at) for entry in row] for row in slopes])
        with precision():
            solved = matrix.solve(arb_mat([[ball(rate, at)] for rate in f]), nonstop=True).entries()
        if not all(entry.is_finite() for entry in solved):
            return x
        step = np.array(solved, dtype=float)
        x = x - step
        if (np.abs(x - start) > _NEAR * scale).any():
            return None
        if (np.abs(step) <= 1e-15 * np.abs(x) + 1e-18 * scale).all():
            return x
    return None
