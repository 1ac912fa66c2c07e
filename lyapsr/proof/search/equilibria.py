"""Finding equilibria in floating point, and recognising those that are exact numbers."""

import itertools
import math
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
import sympy
from flint import arb_mat
from scipy.optimize import least_squares

from ...core.balls import ball, precision, to_float
from ...core.checks import Array, Box, Mask
from ...core.decimals import decimals, exact
from ...core.expressions import numeric, show
from ...core.sampling import kronecker
from ...core.symbolic import States, is_zero, jacobian, substitute
from ...errors import NotProvedError
from ..check.enclosure import Enclosure
from ..check.equilibrium import Centre, in_box, instability, vanishes
from ..check.inclusion import Inclusion, ScaledSystem
from ..check.intervals import roots
from ..check.invariance import sum_weights
from ..check.region import Region

_NEWTON_STEPS = 100
# Towards a multiple zero, each step gains only a fraction of a digit.
_POLISHING_STEPS = 400
_MAX_CANDIDATES = 8
# How far from a given point its equilibrium may be, as a share of the box.
_NEAR = 0.1
_MAX_GUESSES = 64
# A value below this share of its typical size counts as zero. Only the choice of a search rests on it.
_ZERO = 1e-7
# Least squares creeps towards a root's edge, so within this share of the box the edge itself is tried.
_SNAP = 1e-3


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
    if reason := instability(ScaledSystem(f, sympy.S.Zero, states, box, centre)):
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


@dataclass(frozen=True)
class Rest:
    """Where f can vanish. It `sticks` if f jumps there, and `is_rough` at any root or sign of zero."""

    centre: Centre
    sticks: bool
    is_rough: bool

    @property
    def place(self) -> Array:
        return np.array([to_float(value) for value in self.centre])

    def is_on_edge(self, box: Box) -> bool:
        return bool((self.place[:, None] == np.array(box)).any())


def switches(f: Sequence[sympy.Expr]) -> list[sympy.Expr]:
    """The signs in f."""
    return sorted(sympy.Tuple(*f).atoms(sympy.sign), key=sympy.default_sort_key)


def find_rest(inclusion: Inclusion, sums: Sequence[sympy.Expr], near: Centre | None, box: Box) -> Rest:
    """Where f rests with the signals at their middles, and without friction's help if it can.

    It keeps the `sums` that `near` has, and keeps `near` itself if some other constant signal rests there.
    """
    balance = _Balance(inclusion, sums, near or _guess(inclusion, box), box)
    x, signals, signs = balance.groups
    found = balance.solve(x)
    if near is not None and inclusion.signals:
        found = found if balance.stayed(found) else _first(balance.solve(signals | signs), found)
    # A sign that starts inside its range stays there, so both ends are tried too.
    for side in (0.0, 1.0, -1.0):
        found = balance.solve(x | signs, side) if found is None else found
    if found is None:
        raise NotProvedError(f"No equilibrium was found near {show(balance.start)}. Pass equilibrium=.")
    place, scale = balance.place(found), np.ptp(box, axis=1)
    place = np.where(np.abs(place) < 1e-13 * scale, 0.0, place)
    centre = recognise(inclusion.nominal, inclusion.states, place, scale) or decimals(place)
    return Rest(centre, *balance.roughness(found))


def _first(*options: Array | None) -> Array | None:
    return next((option for option in options if option is not None), None)


def _guess(inclusion: Inclusion, box: Box) -> Centre:
    smooth = [rate.xreplace(dict.fromkeys(switches([rate]), sympy.S.Zero)) for rate in inclusion.nominal]
    with suppress(NotProvedError):
        return locate(smooth, inclusion.states, box, None, edge=False)
    return decimals(np.mean(box, axis=1))


class _Balance:
    """The conditions for rest, in the unknowns y: the states' scaled offsets, the signals, and the signs.

    A sign s of an argument p obeys s = clip(s + p, -1, 1): it is ±1 with p, or anything where p = 0.
    """

    def __init__(self, inclusion: Inclusion, sums: Sequence[sympy.Expr], start: Centre, box: Box) -> None:
        self.ends, signs = np.array(box), switches(inclusion.f)
        self.start, self.scale = np.clip(list(map(to_float, start)), *self.ends.T), np.ptp(box, axis=1)
        values = {sign: sympy.Dummy() for sign in signs}
        sizes = [len(self.start), len(inclusion.signals), len(signs)]
        self.groups: list[Mask] = [np.repeat(np.arange(3), sizes) == k for k in range(3)]
        parts = [*inclusion.f, *(node.args[0] for node in (*signs, *roots(inclusion.f)))]
        unknowns = (*inclusion.states, *inclusion.signals, *values.values())
        self.function = numeric([part.xreplace(values) for part in parts], unknowns)
        self.weights = np.array(sum_weights(sums, inclusion.states) if sums else [], dtype=float)
        self.weights = self.weights.reshape(len(sums), len(self.start)) * self.scale
        # The signs' own equation bounds them, and least squares is slow to reach a bound.
        others = [[-1, 1]] * len(inclusion.signals) + [[-2, 2]] * len(signs)
        self.bounds = np.vstack([(self.ends - self.start[:, None]) / self.scale[:, None], *others])
        samples = kronecker((self.bounds[:, :1], self.bounds[:, 1:]), 64).T
        self.typical = np.nan_to_num(np.abs(self._values(samples)), posinf=0.0).mean(axis=0) + 1e-300

    def place(self, y: Array) -> Array:
        x = self.start + self.scale * y[..., : len(self.start)]
        at_ends = y[..., : len(self.start), None] == self.bounds[: len(self.start)]
        return np.select([at_ends[..., 0], at_ends[..., 1]], list(self.ends.T), x.clip(*self.ends.T))

    def stayed(self, y: Array | None) -> bool:
        return y is not None and bool(np.abs(y).max() < _ZERO)

    def solve(self, free: Mask, side: float = 0.0) -> Array | None:
        """A zero in which only these unknowns have moved. The signs start at `side`, and the others at 0."""
        y = side * self.groups[2].astype(float)

        def residual(values: Array) -> Array:
            y[free] = values
            return self._residual(y)

        if np.abs(self._residual(y)).max() > 1e-14:
            low, high = self.bounds[free].T
            # With more unknowns than equations, the trust region divides by singular values of zero.
            with np.errstate(all="ignore"):
                values = least_squares(
                    residual, y[free], bounds=(low, high), xtol=1e-15, ftol=1e-15, gtol=None, max_nfev=200
                ).x
            snapped = np.select([values - low < _SNAP, high - values < _SNAP], [low, high], values)
            y[free] = min(snapped, values, key=lambda option: np.abs(residual(option)).max())
        return y if np.abs(self._residual(y)).max() < _ZERO else None

    def roughness(self, y: Array) -> tuple[bool, bool]:
        """Whether f jumps there, and whether any sign or root has the argument zero."""
        size, signs = len(self.start), np.flatnonzero(self.groups[2])
        at_zero = np.abs(self._values(y) / self.typical)[size:] < _ZERO
        flipped = y + np.eye(len(y))[signs[at_zero[: len(signs)]]]
        jumps = np.abs((self._values(flipped) - self._values(y)) / self.typical)[:, :size] > math.sqrt(_ZERO)
        return bool(jumps.any()), bool(at_zero.any())

    def _values(self, y: Array) -> Array:
        return self.function(np.concatenate([self.place(y), y[..., len(self.start) :]], axis=-1))

    def _residual(self, y: Array) -> Array:
        size, signs = len(self.start), y[self.groups[2]]
        values = np.nan_to_num(self._values(y) / self.typical, nan=1e3, posinf=1e3, neginf=-1e3)
        switching = signs - np.clip(signs + values[size : size + len(signs)], -1, 1)
        drift = self.weights @ y[:size] / np.abs(self.weights).sum(axis=1)
        return np.concatenate([values[:size], switching, drift])
