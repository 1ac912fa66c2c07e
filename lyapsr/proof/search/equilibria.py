"""Finding equilibria in floating point, and recognising those that are exact numbers.

Newton's method finds the zeros of a smooth f. It works in z, the deviation from a point scaled to a box,
where points are the columns of an array. `find_rest` also copes with signals (inputs or uncertain numbers,
scaled to run from -1 to 1), dry friction, roots and conserved sums, by bounded least squares.

A `Centre` is an equilibrium as SymPy numbers. It is exact, such as pi/3, where that can be recognised, and is
otherwise the decimals of the nearest floats.
"""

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

from ...core.checks import Array, Box, Mask
from ...core.exact_numbers import ball, decimals, exact, precision, to_float
from ...core.expressions import numeric, point_text
from ...core.sampling import kronecker
from ...core.symbolic import States, is_zero, jacobian, substitute
from ...errors import NotProvedError
from ..check.algebra import Poly
from ..check.equilibrium import Centre, in_box, instability, vanishes
from ..check.inclusion import Inclusion, ScaledSystem
from ..check.intervals import Enclosure, roots_in
from ..check.invariance import sum_weights
from ..check.region import Region, uncertainty_of

MAX_ZEROS_TO_POLISH = 8
"""The number of zeros, found in floats, that are refined before a search gives up."""

# The number of Newton steps in floats.
_NEWTON_STEPS = 100
# The same in high precision. Towards a multiple zero, each step gains only a fraction of a digit.
_POLISHING_STEPS = 400
# How far from a given point its equilibrium may be, as a share of the box.
_MAX_DISTANCE_SHARE = 0.1
# The number of combinations of exact numbers that are tried as the equilibrium.
_MAX_GUESSES = 64
# A value below this share of its typical size counts as zero. Only the choice of a search rests on it.
_ZERO_SHARE = 1e-7
# Least squares creeps towards a root's edge, so within this share of the box the edge itself is tried.
_SNAP_SHARE = 1e-3


def recognise(
    f: Sequence[sympy.Expr],
    states: States,
    near: Iterable[sympy.Expr | float],
    scale: Iterable[float],
    V: sympy.Expr | None = None,
) -> Centre | None:
    """Return the exact zero of f that these floats stand for, such as pi or 1/3, if it is a simple number.

    `scale` is each state's typical size. Constants that are written in f or V, such as log(2), are tried too.

    A proof of convergence to a point needs f to vanish there exactly, which it seldom does at a float.
    """
    nodes = {n for e in (*f, V) if e is not None for n in sympy.preorder_traversal(e)}
    written = {n for n in nodes if not n.free_symbols}
    # SymPy flattens x - 1 - sqrt(2) into one sum, so the constant part of each sum counts too.
    written |= {sympy.Add(*(term for term in n.args if not term.free_symbols)) for n in nodes if n.is_Add}
    constants = sorted((n for n in written if not n.is_Rational), key=sympy.default_sort_key)
    options = [
        _exact_numbers_near(to_float(value), float(size), constants)
        for value, size in zip(near, scale, strict=True)
    ]
    for centre in itertools.islice(itertools.product(*options), _MAX_GUESSES):
        if vanishes(f, states, centre):
            return centre
    return None


def exact_centre(f: Sequence[sympy.Expr], claim: Region) -> Centre:
    """Return the exact number that a region's equilibrium stands for, or else the decimals that it spells."""
    nominal = uncertainty_of(claim).inclusion(claim.equations or f, claim.states).nominal
    near = claim.equilibrium
    return recognise(nominal, claim.states, near, np.zeros(len(near)), exact(claim.V)) or decimals(near)


def _exact_numbers_near(value: float, scale: float, constants: Sequence[sympy.Expr]) -> list[sympy.Expr]:
    """Return the simple numbers that agree with a float to about 13 digits, and last its own decimal.

    They are a shorter decimal, a fraction of pi, a fraction, one of the constants, or a fraction's square
    root.
    """
    tolerance = 1e-13 * abs(value) + 1e-13 * scale
    if abs(value) <= tolerance:
        return list(dict.fromkeys([sympy.S.Zero, *decimals([value])]))

    def fraction(number: float, max_denominator: int) -> sympy.Expr:
        return sympy.Rational(
            Fraction(number).limit_denominator(max_denominator) if abs(number) < 1e30 else 0
        )

    # Larger denominators would recognise more numbers, and would also match more floats by chance.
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


def _with_slopes(system: ScaledSystem, functions: Sequence[Poly]) -> Enclosure:
    """Return an evaluator for these functions of z, followed by the entries of f's Jacobian, row by row."""
    slopes = [system.algebra.diff(rate, axis) for rate in system.field for axis in range(system.axis_count)]
    return Enclosure(system.algebra, [*functions, *slopes])


def newton(system: ScaledSystem, starts: Array) -> Array:
    """Return the zeros `(states, zeros)` in z to which Newton's method leads from these starts.

    Each equation is divided by its typical size in the box, and no step is longer than a quarter in z.
    """
    size, f_and_slopes = system.axis_count, _with_slopes(system, system.field)
    sizes = np.abs(f_and_slopes.estimate(kronecker(system.box, 64))[:size])
    typical = np.where(np.isfinite(sizes), sizes, 0.0).mean(axis=1, keepdims=True) + 1e-300
    z = starts.copy()
    for _ in range(_NEWTON_STEPS):
        values = np.nan_to_num(f_and_slopes.estimate(z), nan=0.0, posinf=0.0, neginf=0.0)
        matrices = values[size:].T.reshape(-1, size, size) / typical
        step = (np.linalg.pinv(matrices) @ (values[:size] / typical).T[:, :, None])[:, :, 0].T
        length = np.abs(step).max(axis=0)
        z -= step / np.maximum(1.0, 4 * length)
        is_moving_near_box = (length > 1e-15) & (np.abs(z).max(axis=0) < 2)
        if not is_moving_near_box.any():
            break
    return z[:, (np.abs(f_and_slopes.estimate(z)[:size]) <= 1e-11 * typical).all(axis=0)]


def zeros_in_box(system: ScaledSystem) -> Array:
    """Return the distinct equilibria `(states, zeros)` in z that Newton's method finds. It may miss some."""
    found = newton(system, kronecker(system.box, 24 * min(system.axis_count, 4)))
    found = found[:, ((found >= system.box[0] - 1e-12) & (found <= system.box[1] + 1e-12)).all(axis=0)]
    return found[:, np.sort(np.unique(found.round(5) + 0.0, axis=1, return_index=True)[1])]


def _refined(
    f: Sequence[sympy.Expr], states: States, near: Centre, box: Box, V: sympy.Expr | None = None
) -> Centre:
    """Return the equilibrium next to `near`: exact where it can be recognised, else to about 16 digits."""
    if vanishes(f, states, near):
        return near
    system = ScaledSystem(f, sympy.S.Zero, states, box, near)
    if (centre := recognise(f, states, system.origin, system.scale, V)) is not None:
        return centre
    found = newton(system, np.zeros((system.axis_count, 1)))
    close = found.size and np.abs(found).max() <= _MAX_DISTANCE_SHARE
    if not close or (centre := polish(system, f, found[:, 0], V)) is None:
        raise NotProvedError(f"f does not vanish at {point_text(system.origin)}, nor anywhere found near it.")
    return centre


def stable_centre(
    f: Sequence[sympy.Expr], states: States, near: Centre, box: Box, V: sympy.Expr | None = None
) -> Centre:
    """Return the equilibrium next to `near`. Raise an error if it is on the box's edge, or is unstable."""
    centre = _refined(f, states, near, box, V)
    if not all(low < to_float(value) < high for value, (low, high) in zip(centre, box, strict=True)):
        raise NotProvedError(
            f"The equilibrium {point_text(centre)} is not strictly inside the box. Widen the box."
        )
    if reason := instability(ScaledSystem(f, sympy.S.Zero, states, box, centre)):
        raise NotProvedError(f"The equilibrium {point_text(centre)} {reason}")
    return centre


def default_equilibrium(
    f: Sequence[sympy.Expr], states: States, box: Box, V: sympy.Expr | None, *, edge: bool
) -> Centre:
    """Return the equilibrium that a user who names none most likely means.

    That is the origin if f vanishes there. Otherwise it is a stable one in the box, with the least V or else
    nearest to the middle. `edge` says whether it may lie on the box's edge.
    """
    origin = decimals([0] * len(states))
    origin_is_inside = all(low < 0 < high for low, high in box)
    origin_is_allowed = origin_is_inside or (edge and all(low <= 0 <= high for low, high in box))
    if origin_is_allowed and vanishes(f, states, origin):
        V_at_origin = sympy.S.Zero if V is None else substitute(V, dict(zip(states, origin, strict=True)))
        # On the edge, as for populations, the origin is meant only if V is zero there.
        if origin_is_inside or is_zero(V_at_origin):
            return origin
    middle = decimals([low / 2 + high / 2 for low, high in box])
    system = ScaledSystem(f, sympy.S.Zero if V is None else V, states, box, middle)
    found = zeros_in_box(system)
    if not edge:
        found = found[:, np.abs(found).max(axis=0, initial=0.0) < 1 - 1e-9]
    if found.size:
        for z in _ranked(system, found, zero_V_first=edge).T[:MAX_ZEROS_TO_POLISH]:
            if (centre := polish(system, f, z, V)) is not None and in_box(centre, box):
                return centre
    raise NotProvedError("No equilibrium was found inside the box. Widen the box, or pass equilibrium=.")


def _ranked(system: ScaledSystem, zeros: Array, *, zero_V_first: bool) -> Array:
    """Sort zeros of f: the stable ones first, then by V, and then by their distance from the box's middle.

    With `zero_V_first`, those at which V vanishes come before all others.
    """
    values = np.nan_to_num(_with_slopes(system, [system.V]).estimate(zeros), nan=1e300)
    V, slopes = values[0], values[1:]
    growth = np.linalg.eigvals(slopes.T.reshape(-1, system.axis_count, system.axis_count)).real.max(axis=1)
    is_unstable = growth > 1e-9 * np.abs(slopes).max()
    keys = [np.abs(zeros).max(axis=0), V, is_unstable]  # The last key counts most.
    if zero_V_first:
        keys.append(np.abs(V) > 1e-12 * np.abs(V).max())
    return zeros[:, np.lexsort(keys)]


def polish(
    system: ScaledSystem, f: Sequence[sympy.Expr], z: Array, V: sympy.Expr | None = None
) -> Centre | None:
    """Refine a zero of f that was found at z in floats. Return None if it was an artefact of rounding."""
    rough, states = system.to_x(z[:, None])[:, 0], system.algebra.states
    if (x := _newton_in_arb(f, states, rough, system.scale)) is None:
        return recognise(f, states, rough, system.scale, V)
    x = np.where(np.abs(x) < 1e-15 * system.scale, 0.0, x)
    return recognise(f, states, x, system.scale, V) or decimals(x)


def _newton_in_arb(f: Sequence[sympy.Expr], states: States, start: Array, scale: Array) -> Array | None:
    """Run Newton's method with Arb's high precision. Return None if it wanders off or does not converge.

    Floats find a multiple zero, or one in a wide box, to a few digits only. At a singular Jacobian, the point
    reached is returned.
    """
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
        if (np.abs(x - start) > _MAX_DISTANCE_SHARE * scale).any():
            return None
        if (np.abs(step) <= 1e-15 * np.abs(x) + 1e-18 * scale).all():
            return x
    return None


@dataclass(frozen=True)
class Rest:
    """A point at which f can vanish.

    It `sticks` if f jumps there, as with dry friction. It `is_nonsmooth` if the argument of any root or sign
    in f is zero there.
    """

    centre: Centre
    sticks: bool
    is_nonsmooth: bool

    @property
    def position(self) -> Array:
        """The point in floats."""
        return np.array([to_float(value) for value in self.centre])

    def is_on_edge(self, box: Box) -> bool:
        """Return whether the point lies on a face of the box."""
        return bool((self.position[:, None] == np.array(box)).any())


def switches(f: Sequence[sympy.Expr]) -> list[sympy.Expr]:
    """Return the terms sign(...) in f, in a fixed order."""
    return sorted(sympy.Tuple(*f).atoms(sympy.sign), key=sympy.default_sort_key)


def find_rest(inclusion: Inclusion, sums: Sequence[sympy.Expr], near: Centre | None, box: Box) -> Rest:
    """Find where f rests in the box, with the signals at their middles and without friction if it can.

    The conserved `sums` keep the values that they have at `near`. `near` itself is kept if f rests there for
    some other constant signals.
    """
    balance = _Balance(inclusion, sums, near or _default_start(inclusion, box), box)
    found = balance.solve(balance.is_state)
    if near is not None and inclusion.perturbations and not balance.stayed(found):
        at_near = balance.solve(balance.is_signal | balance.is_sign)
        if at_near is not None:
            found = at_near
    # A sign that starts inside its range stays there, so both ends are tried too.
    for first_sign in (0.0, 1.0, -1.0):
        if found is None:
            found = balance.solve(balance.is_state | balance.is_sign, first_sign)
    if found is None:
        raise NotProvedError(f"No equilibrium was found near {point_text(balance.start)}. Pass equilibrium=.")
    position, scale = balance.position(found), np.ptp(box, axis=1)
    position = np.where(np.abs(position) < 1e-13 * scale, 0.0, position)
    centre = recognise(inclusion.nominal, inclusion.states, position, scale) or decimals(position)
    return Rest(centre, *balance.jumps_and_kinks(found))


def _default_start(inclusion: Inclusion, box: Box) -> Centre:
    """Return an equilibrium of f without its friction, or else the middle of the box."""
    smooth = [rate.xreplace(dict.fromkeys(switches([rate]), sympy.S.Zero)) for rate in inclusion.nominal]
    # A sign need not be friction. In sign(p)*sqrt(abs(p)), the flow between two tanks, it must stay.
    for f in dict.fromkeys([tuple(smooth), inclusion.nominal]):
        with suppress(NotProvedError):
            return default_equilibrium(f, inclusion.states, box, None, edge=False)
    return decimals(np.mean(box, axis=1))


class _Balance:
    """The equations for rest. Their unknowns y are the states' scaled offsets, the signals, and the signs.

    The value s of sign(p) is an unknown that obeys s = clip(s + p, -1, 1). So it is ±1 with p, or anything
    between where p = 0.
    """

    def __init__(self, inclusion: Inclusion, sums: Sequence[sympy.Expr], start: Centre, box: Box) -> None:
        self.ends, self.scale = np.array(box), np.ptp(box, axis=1)
        self.start = np.clip(list(map(to_float, start)), *self.ends.T)
        signs = switches(inclusion.f)
        values = {sign: sympy.Dummy() for sign in signs}
        kinds = np.repeat(np.arange(3), [len(self.start), len(inclusion.perturbations), len(signs)])
        self.is_state, self.is_signal, self.is_sign = (kinds == kind for kind in range(3))
        parts = [*inclusion.f, *(node.args[0] for node in (*signs, *roots_in(inclusion.f)))]
        unknowns = (*inclusion.states, *inclusion.perturbations, *values.values())
        self.function = numeric([part.xreplace(values) for part in parts], unknowns)
        self.weights = np.array(sum_weights(sums, inclusion.states) if sums else [], dtype=float)
        self.weights = self.weights.reshape(len(sums), len(self.start)) * self.scale
        # The signs' own equation bounds them, and least squares is slow to reach a bound.
        others = [[-1, 1]] * len(inclusion.perturbations) + [[-2, 2]] * len(signs)
        self.bounds = np.vstack([(self.ends - self.start[:, None]) / self.scale[:, None], *others])
        samples = kronecker((self.bounds[:, :1], self.bounds[:, 1:]), 64).T
        self.typical = np.nan_to_num(np.abs(self._values(samples)), posinf=0.0).mean(axis=0) + 1e-300

    def position(self, y: Array) -> Array:
        """Return the states for these unknowns. An offset at its bound gives exactly the end of the box."""
        x = self.start + self.scale * y[..., : len(self.start)]
        at_ends = y[..., : len(self.start), None] == self.bounds[: len(self.start)]
        return np.select([at_ends[..., 0], at_ends[..., 1]], list(self.ends.T), x.clip(*self.ends.T))

    def stayed(self, y: Array | None) -> bool:
        """Return whether there is a solution, and it is the start."""
        return y is not None and bool(np.abs(y).max() < _ZERO_SHARE)

    def solve(self, free: Mask, first_sign: float = 0.0) -> Array | None:
        """Return a solution in which only the `free` unknowns have moved, or None. Signs start at
        `first_sign`.
        """
        y = first_sign * self.is_sign.astype(float)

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
            snapped = np.select(
                [values - low < _SNAP_SHARE, high - values < _SNAP_SHARE], [low, high], values
            )
            y[free] = min(snapped, values, key=lambda option: np.abs(residual(option)).max())
        return y if np.abs(self._residual(y)).max() < _ZERO_SHARE else None

    def jumps_and_kinks(self, y: Array) -> tuple[bool, bool]:
        """Return whether f jumps at this solution, and whether the argument of any sign or root is zero."""
        size, signs = len(self.start), np.flatnonzero(self.is_sign)
        at_zero = np.abs(self._values(y) / self.typical)[size:] < _ZERO_SHARE
        # f jumps if it changes with the value of a sign whose argument is zero. y * sign(y) does not.
        flipped = y + np.eye(len(y))[signs[at_zero[: len(signs)]]]
        jumps = np.abs((self._values(flipped) - self._values(y)) / self.typical)[:, :size] > math.sqrt(
            _ZERO_SHARE
        )
        return bool(jumps.any()), bool(at_zero.any())

    def _values(self, y: Array) -> Array:
        """Return f, then the argument of each sign, and then that of each root."""
        return self.function(np.concatenate([self.position(y), y[..., len(self.start) :]], axis=-1))

    def _residual(self, y: Array) -> Array:
        """Return what must vanish: the scaled f, each sign's equation, and each conserved sum's change."""
        size, signs = len(self.start), y[self.is_sign]
        values = np.nan_to_num(self._values(y) / self.typical, nan=1e3, posinf=1e3, neginf=-1e3)
        switching = signs - np.clip(signs + values[size : size + len(signs)], -1, 1)
        drift = self.weights @ y[:size] / np.abs(self.weights).sum(axis=1)
        return np.concatenate([values[:size], switching, drift])
