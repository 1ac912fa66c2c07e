"""Finding equilibria in floating point, and recognising those that are exact numbers.

A proof of convergence to a point needs f to vanish there exactly, which it seldom does at a float. So an
equilibrium is passed on as a `Centre`, a tuple of SymPy numbers. It is exact, such as pi/3, where that can be
recognised, and is otherwise the decimals of the nearest floats.

Newton's method finds the zeros of a smooth f. It works on a `ScaledSystem`, which holds f as a function of z,
the deviation from a point in units of a box. Points in z are the columns of an array.

`equilibrium_by_least_squares` also copes with dry friction, roots, conserved sums of states, and
perturbations: inputs or uncertain numbers, scaled to run from -1 to 1. An `Inclusion` is f with its
perturbations, and its `nominal` equations have them all at zero.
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
from ...core.tolerances import LAST_DIGITS_ERROR, ROUNDING_ERROR, SMALLEST_MAGNITUDE
from ...errors import NotProvedError
from ..check.algebra import Poly
from ..check.equilibrium import Centre, in_box, instability, vanishes
from ..check.inclusion import Inclusion, ScaledSystem
from ..check.intervals import Enclosure, roots_in
from ..check.invariance import sum_weights
from ..check.region import Region, uncertainty_of

SAMPLES_FOR_MAGNITUDE = 64
"""This number of samples tells how large a function typically is."""
FLOAT_RESOLUTION = 1e-15
"""A change below this share of a number is lost in the last bits of a double."""

# Refining one zero may take this number of iterations. At a multiple zero, each gains less than a digit.
_MAX_REFINING_ITERATIONS = 400
# Polishing is slow, so a search gives up after this number of the zeros that it found in floats.
_MAX_ZEROS_TO_POLISH = 8
# The equilibrium that a given point stands for lies within this distance of it.
_MAX_DISTANCE_IN_Z = 0.1
# A zero of f that is closer than this to the equilibrium may be the equilibrium itself, found badly.
_MIN_DISTINCT_DISTANCE_IN_Z = 0.02


def position_of(centre: Iterable[sympy.Expr]) -> Array:
    """Return a point that is given in SymPy numbers as floats."""
    return np.array([to_float(value) for value in centre])


def default_equilibrium(
    f: Sequence[sympy.Expr], states: States, box: Box, V: sympy.Expr | None, *, allows_edge: bool
) -> Centre:
    """Return the equilibrium that a user who names none most likely means.

    That is the origin if f vanishes there. Otherwise it is a stable one in the box, with the least V or else
    nearest to the middle. Only with `allows_edge` may it lie on the box's edge.
    """
    origin = decimals([0] * len(states))
    origin_is_inside = all(low < 0 < high for low, high in box)
    origin_is_allowed = origin_is_inside or (allows_edge and all(low <= 0 <= high for low, high in box))
    if origin_is_allowed and vanishes(f, states, origin):
        V_at_origin = sympy.S.Zero if V is None else substitute(V, dict(zip(states, origin, strict=True)))
        # On the edge, as for populations, the origin is meant only if V is zero there.
        if origin_is_inside or is_zero(V_at_origin):
            return origin
    middle = decimals([low / 2 + high / 2 for low, high in box])
    system = ScaledSystem(f, sympy.S.Zero if V is None else V, states, box, middle)
    zeros = zeros_in_box(system)
    if not allows_edge:
        zeros = zeros[:, np.abs(zeros).max(axis=0, initial=0.0) < 1 - ROUNDING_ERROR]
    if zeros.size:
        for z in _likeliest_first(system, zeros, zero_V_first=allows_edge).T[:_MAX_ZEROS_TO_POLISH]:
            if (centre := _polished(system, f, z, V)) is not None and in_box(centre, box):
                return centre
    raise NotProvedError("No equilibrium was found inside the box. Widen the box, or pass equilibrium=.")


def _likeliest_first(system: ScaledSystem, zeros: Array, *, zero_V_first: bool) -> Array:
    """Sort zeros of f: the stable ones first, then by V, and then by their distance from the box's middle.

    With `zero_V_first`, those at which V vanishes come before all others, since that V was made for them.
    """
    values = np.nan_to_num(
        _jacobian_evaluator(system, [system.V]).estimate(zeros), nan=1 / SMALLEST_MAGNITUDE
    )
    V, jacobians = values[0], values[1:].T.reshape(-1, system.axis_count, system.axis_count)
    growth_rates = np.linalg.eigvals(jacobians).real.max(axis=1)
    is_unstable = growth_rates > ROUNDING_ERROR * np.abs(jacobians).max()
    keys = [np.abs(zeros).max(axis=0), V, is_unstable]  # The last key counts most.
    if zero_V_first:
        keys.append(np.abs(V) > LAST_DIGITS_ERROR * np.abs(V).max())
    return zeros[:, np.lexsort(keys)]


def stable_centre(
    f: Sequence[sympy.Expr], states: States, near: Centre, box: Box, V: sympy.Expr | None
) -> Centre:
    """Return the equilibrium next to `near`. Raise an error if it is on the box's edge, or is unstable."""
    centre = _equilibrium_next_to(f, states, near, box, V)
    if not all(low < to_float(value) < high for value, (low, high) in zip(centre, box, strict=True)):
        raise NotProvedError(
            f"The equilibrium {point_text(centre)} is not strictly inside the box. Widen the box."
        )
    if reason := instability(ScaledSystem(f, sympy.S.Zero, states, box, centre)):
        raise NotProvedError(f"The equilibrium {point_text(centre)} {reason}")
    return centre


def _equilibrium_next_to(
    f: Sequence[sympy.Expr], states: States, near: Centre, box: Box, V: sympy.Expr | None
) -> Centre:
    """Return the zero of f that `near` stands for: exact if it can be recognised, else to about 16 digits."""
    if vanishes(f, states, near):
        return near
    system = ScaledSystem(f, sympy.S.Zero, states, box, near)
    if (centre := recognise(f, states, system.origin, system.scale, V)) is not None:
        return centre
    zeros = zeros_by_newton(system, np.zeros((system.axis_count, 1)))
    is_close = zeros.size and np.abs(zeros).max() <= _MAX_DISTANCE_IN_Z
    if not is_close or (centre := _polished(system, f, zeros[:, 0], V)) is None:
        raise NotProvedError(f"f does not vanish at {point_text(system.origin)}, nor anywhere found near it.")
    return centre


def other_equilibrium(system: ScaledSystem, f: Sequence[sympy.Expr]) -> Centre | None:
    """Return a zero of f in the box other than z = 0, if a search finds one. No V can fall there."""
    zeros = zeros_in_box(system)
    is_distinct = np.abs(zeros).max(axis=0, initial=0.0) > _MIN_DISTINCT_DISTANCE_IN_Z
    for z in zeros[:, is_distinct].T[:_MAX_ZEROS_TO_POLISH]:
        other = _polished(system, f, z)
        if other is None or not in_box(other, system.bounds):
            continue
        # Polishing may have led back to z = 0.
        if np.abs(system.to_z(position_of(other)[:, None])).max() > _MIN_DISTINCT_DISTANCE_IN_Z:
            return other
    return None


# A float stands for an exact number if they differ by less than this share, which is about 13 digits.
_RECOGNITION_SHARE = 1e-13
# Greater denominators would recognise more fractions, and would also match more floats by chance.
_MAX_DENOMINATOR = 100_000
# Any large float is next to the square root of some integer, so only squares below this are tried.
_MAX_SQUARE = 10**6
# Each combination of exact numbers must be put into f, so only this number of them are tried.
_MAX_EXACT_GUESSES = 64


def exact_centre(f: Sequence[sympy.Expr], claim: Region) -> Centre:
    """Return the exact point that a region's equilibrium stands for, or else the decimals that it spells.

    A region stores its equilibrium in floats, and the checker needs the point at which f vanishes exactly.
    """
    nominal = uncertainty_of(claim).inclusion(claim.equations or f, claim.states).nominal
    near = claim.equilibrium
    return recognise(nominal, claim.states, near, np.zeros(len(near)), exact(claim.V)) or decimals(near)


def recognise(
    f: Sequence[sympy.Expr],
    states: States,
    near: Iterable[sympy.Expr | float],
    scale: Iterable[float],
    V: sympy.Expr | None = None,
) -> Centre | None:
    """Return the exact zero of f that these floats stand for, such as pi or 1/3, if it is a simple number.

    `scale` is each state's typical magnitude. Constants that are written in f or V, such as log(2), are tried
    too.
    """
    expressions = f if V is None else [*f, V]
    nodes = {node for expression in expressions for node in sympy.preorder_traversal(expression)}
    written = {node for node in nodes if not node.free_symbols}
    # SymPy flattens x - 1 - sqrt(2) into one sum, so the constant part of each sum counts too.
    for node in nodes:
        if node.is_Add:
            written.add(sympy.Add(*(term for term in node.args if not term.free_symbols)))
    constants = sorted((node for node in written if not node.is_Rational), key=sympy.default_sort_key)
    options = [
        _exact_numbers_near(to_float(value), float(magnitude), constants)
        for value, magnitude in zip(near, scale, strict=True)
    ]
    for centre in itertools.islice(itertools.product(*options), _MAX_EXACT_GUESSES):
        if vanishes(f, states, centre):
            return centre
    return None


def _exact_numbers_near(value: float, scale: float, constants: Sequence[sympy.Expr]) -> list[sympy.Expr]:
    """Return the simple numbers that a float may stand for, and last its own decimal.

    They are a shorter decimal, a fraction of pi, a fraction, one of the constants, or a fraction's square
    root.
    """
    tolerance = _RECOGNITION_SHARE * (abs(value) + scale)
    if abs(value) <= tolerance:
        return list(dict.fromkeys([sympy.S.Zero, *decimals([value])]))

    def fraction(number: float) -> sympy.Expr:
        return sympy.Rational(
            Fraction(number).limit_denominator(_MAX_DENOMINATOR) if math.isfinite(number) else 0
        )

    guesses = [
        sympy.Rational(f"{value:.11e}"),  # Twelve digits, which is one fewer than the tolerance tests.
        fraction(value / math.pi) * sympy.pi,
        fraction(value),
        *(side * constant for constant in constants for side in (1, -1)),
    ]
    square = fraction(value * value)
    if square < _MAX_SQUARE and abs(math.sqrt(square) - abs(value)) <= tolerance:
        guesses.append(sympy.sqrt(square) * (1 if value > 0 else -1))
    close = [guess for guess in guesses if abs(to_float(guess) - value) <= tolerance]
    return list(dict.fromkeys([*close, *decimals([value])]))


# Newton's method starts from this number of points of a box for each state, to find most of the zeros in it.
_NEWTON_STARTS_PER_STATE = 24
# Each start is dearer in more states, so there are never more than this.
_MAX_NEWTON_STARTS = 96
# A start has reached a zero if f there is below this share of its typical magnitude in the box.
_MAX_RESIDUAL_AT_A_ZERO_SHARE = 1e-11
# Rounding can keep a start moving for ever, so it gets only this number of iterations.
_MAX_ITERATIONS_IN_FLOATS = 100
# A longer update is cut to this length, so that a start does not jump past the nearest zero.
_MAX_NEWTON_UPDATE_IN_Z = 0.25
# Two zeros are the same one if they agree in z to this number of decimal places.
_SAME_ZERO_DECIMALS = 5
# Towards z = 0 an update never gets small against the point itself, so polishing also ends below this length.
_MIN_POLISHING_UPDATE_IN_Z = 1e-18


def zeros_in_box(system: ScaledSystem) -> Array:
    """Return the distinct equilibria `(states, zeros)` in z that Newton's method finds. It may miss some."""
    low, high = system.box
    start_count = min(_NEWTON_STARTS_PER_STATE * system.axis_count, _MAX_NEWTON_STARTS)
    zeros = zeros_by_newton(system, kronecker(system.box, start_count))
    zeros = zeros[:, ((zeros >= low - LAST_DIGITS_ERROR) & (zeros <= high + LAST_DIGITS_ERROR)).all(axis=0)]
    # Adding zero makes -0.0 equal to 0.0.
    _, first_indices = np.unique(zeros.round(_SAME_ZERO_DECIMALS) + 0.0, axis=1, return_index=True)
    return zeros[:, np.sort(first_indices)]


def zeros_by_newton(system: ScaledSystem, starts: Array) -> Array:
    """Return the zeros `(states, zeros)` in z to which Newton's method leads. Starts that fail are left out.

    Each equation is divided by its typical magnitude in the box, so that the units of f do not matter.
    """
    count, f_and_jacobian = system.axis_count, _jacobian_evaluator(system, system.field)
    magnitudes = np.abs(f_and_jacobian.estimate(kronecker(system.box, SAMPLES_FOR_MAGNITUDE))[:count])
    typical = np.nan_to_num(magnitudes, posinf=0.0).mean(axis=1, keepdims=True) + SMALLEST_MAGNITUDE
    z = starts.copy()
    for _ in range(_MAX_ITERATIONS_IN_FLOATS):
        values = np.nan_to_num(f_and_jacobian.estimate(z), nan=0.0, posinf=0.0, neginf=0.0)
        jacobians = values[count:].T.reshape(-1, count, count) / typical
        residuals = (values[:count] / typical).T[:, :, None]
        update = (np.linalg.pinv(jacobians) @ residuals)[:, :, 0].T
        length = np.abs(update).max(axis=0)
        z -= update / np.maximum(1.0, length / _MAX_NEWTON_UPDATE_IN_Z)
        is_moving_near_box = (length > FLOAT_RESOLUTION) & (np.abs(z).max(axis=0) < 2)
        if not is_moving_near_box.any():
            break
    rates = f_and_jacobian.estimate(z)[:count]
    return z[:, (np.abs(rates) <= _MAX_RESIDUAL_AT_A_ZERO_SHARE * typical).all(axis=0)]


def _jacobian_evaluator(system: ScaledSystem, functions: Sequence[Poly]) -> Enclosure:
    """Return an evaluator for these functions of z, followed by the entries of f's Jacobian, row by row."""
    slopes = [system.algebra.diff(rate, axis) for rate in system.field for axis in range(system.axis_count)]
    return Enclosure(system.algebra, [*functions, *slopes])


def _polished(
    system: ScaledSystem, f: Sequence[sympy.Expr], z: Array, V: sympy.Expr | None = None
) -> Centre | None:
    """Refine a zero of f that was found at z in floats. Return None if it was an artefact of rounding.

    The result is exact if it can be recognised, for which the constants in V are tried too.
    """
    rough, states = system.to_x(z[:, None])[:, 0], system.algebra.states
    if (x := _newton_in_high_precision(f, states, rough, system.scale)) is None:
        return recognise(f, states, rough, system.scale, V)
    x = np.where(np.abs(x) < FLOAT_RESOLUTION * system.scale, 0.0, x)
    return recognise(f, states, x, system.scale, V) or decimals(x)


def _newton_in_high_precision(
    f: Sequence[sympy.Expr], states: States, start: Array, scale: Array
) -> Array | None:
    """Run Newton's method in Arb's arithmetic. Return None if it wanders off or does not converge.

    Floats find a multiple zero, or one in a wide box, to a few digits only. At a singular Jacobian, the point
    reached is returned.
    """
    slopes, x = jacobian(f, states), start
    for _ in range(_MAX_REFINING_ITERATIONS):
        at = dict(zip(states, x, strict=True))
        matrix = arb_mat([[ball(entry, at) for entry in row] for row in slopes])
        with precision():
            solved = matrix.solve(arb_mat([[ball(rate, at)] for rate in f]), nonstop=True).entries()
        if not all(entry.is_finite() for entry in solved):
            return x
        update = np.array(solved, dtype=float)
        x = x - update
        if (np.abs(x - start) > _MAX_DISTANCE_IN_Z * scale).any():
            return None
        if (np.abs(update) <= FLOAT_RESOLUTION * np.abs(x) + _MIN_POLISHING_UPDATE_IN_Z * scale).all():
            return x
    return None


# After least squares, a value below this share of its typical magnitude counts as zero. A looser limit would
# overlook slight friction. Only the choice of a search rests on it.
_SOLVED_SHARE = 1e-7
# Least squares creeps towards a root's edge, so within this share of the box the edge itself is tried.
_SNAP_TO_EDGE_SHARE = 1e-3
# Where f is undefined, its residual is this multiple of its typical magnitude, which turns the solver back.
_UNDEFINED_RESIDUAL_FACTOR = 1e3


@dataclass(frozen=True)
class Equilibrium:
    """A point at which f can vanish, and how f behaves there.

    It `sticks` if f jumps there, as with dry friction. It `is_nonsmooth` if the argument of any root or sign
    in f is zero there. Both can rule out a proof of convergence to the point itself.
    """

    centre: Centre
    sticks: bool = False
    is_nonsmooth: bool = False

    @property
    def position(self) -> Array:
        """The point in floats."""
        return position_of(self.centre)

    def is_on_edge(self, box: Box) -> bool:
        """Return whether the point lies on a face of the box."""
        return bool((self.position[:, None] == np.array(box)).any())


def sign_terms(f: Sequence[sympy.Expr]) -> list[sympy.Expr]:
    """Return the terms sign(...) in f, at which it may jump, in a fixed order."""
    return sorted(sympy.Tuple(*f).atoms(sympy.sign), key=sympy.default_sort_key)


def with_signs_at(f: Sequence[sympy.Expr], value: sympy.Expr) -> tuple[sympy.Expr, ...]:
    """Replace each sign(...) in f by this value. At 0 friction is absent, and at 1 it has its full force."""
    return tuple(rate.xreplace(dict.fromkeys(sign_terms(f), value)) for rate in f)


def equilibrium_by_least_squares(
    inclusion: Inclusion, sums: Sequence[sympy.Expr], near: Centre | None, box: Box
) -> Equilibrium:
    """Find where f vanishes in the box, with the perturbations at zero and without friction if it can.

    The conserved `sums` keep the values that they have at `near`. `near` itself is kept if f vanishes there
    for some other constant perturbations.
    """
    equations = _EquilibriumEquations(inclusion, sums, near or _default_start(inclusion, box), box)
    found = equations.solve(free=equations.is_state)
    is_at_start = found is not None and np.abs(found).max() < _SOLVED_SHARE
    if near is not None and inclusion.perturbations and not is_at_start:
        at_near = equations.solve(free=~equations.is_state)
        if at_near is not None:
            found = at_near
    # A sign that starts inside its range stays there, so both ends are tried too.
    for first_sign in (0.0, 1.0, -1.0):
        if found is None:
            found = equations.solve(equations.is_state | equations.is_sign, first_sign)
    if found is None:
        raise NotProvedError(
            f"No equilibrium was found near {point_text(equations.start)}. Pass equilibrium=."
        )
    position, scale = equations.position(found), np.ptp(box, axis=1)
    position = np.where(np.abs(position) < _RECOGNITION_SHARE * scale, 0.0, position)
    centre = recognise(inclusion.nominal, inclusion.states, position, scale) or decimals(position)
    sticks, is_nonsmooth = equations.jumps_and_kinks(found)
    return Equilibrium(centre, sticks, is_nonsmooth)


def _default_start(inclusion: Inclusion, box: Box) -> Centre:
    """Return a start for least squares: an equilibrium of f without its friction, or the box's middle."""
    # A sign need not be friction. In sign(p)*sqrt(abs(p)), the flow between two tanks, it must stay.
    for f in dict.fromkeys([with_signs_at(inclusion.nominal, sympy.S.Zero), inclusion.nominal]):
        with suppress(NotProvedError):
            return default_equilibrium(f, inclusion.states, box, None, allows_edge=False)
    return decimals(np.mean(box, axis=1))


class _EquilibriumEquations:
    """f = 0 as a problem of bounded least squares.

    The unknowns y are the states' offsets from the `start` in widths of the box, then the perturbations, and
    then the values of f's signs. The value s of sign(p) obeys s = clip(s + p, -1, 1). So it is ±1 with p, or
    anything between where p = 0.
    """

    def __init__(self, inclusion: Inclusion, sums: Sequence[sympy.Expr], start: Centre, box: Box) -> None:
        self.ends, self.scale = np.array(box), np.ptp(box, axis=1)
        self.start = np.clip(position_of(start), *self.ends.T)
        self.state_count = len(self.start)
        signs = sign_terms(inclusion.f)
        sign_values = {sign: sympy.Dummy() for sign in signs}
        unknowns = (*inclusion.states, *inclusion.perturbations, *sign_values.values())
        self.is_state = np.arange(len(unknowns)) < self.state_count
        self.is_sign = np.arange(len(unknowns)) >= len(unknowns) - len(signs)
        parts = [*inclusion.f, *(node.args[0] for node in (*signs, *roots_in(inclusion.f)))]
        self.function = numeric([part.xreplace(sign_values) for part in parts], unknowns)
        weights_in_x = np.array(sum_weights(sums, inclusion.states) if sums else [], dtype=float)
        self.sum_weights = weights_in_x.reshape(len(sums), self.state_count) * self.scale
        # The signs' own equation bounds them, and least squares is slow to reach a bound.
        others = [[-1, 1]] * len(inclusion.perturbations) + [[-2, 2]] * len(signs)
        self.bounds = np.vstack([(self.ends - self.start[:, None]) / self.scale[:, None], *others])
        samples = kronecker((self.bounds[:, :1], self.bounds[:, 1:]), SAMPLES_FOR_MAGNITUDE).T
        magnitudes = np.nan_to_num(np.abs(self._values(samples)), posinf=0.0)
        self.typical_magnitudes = magnitudes.mean(axis=0) + SMALLEST_MAGNITUDE

    def position(self, y: Array) -> Array:
        """Return the states for these unknowns. An offset at its bound gives exactly the end of the box."""
        x = self.start + self.scale * y[..., : self.state_count]
        at_ends = y[..., : self.state_count, None] == self.bounds[: self.state_count]
        return np.select([at_ends[..., 0], at_ends[..., 1]], list(self.ends.T), x.clip(*self.ends.T))

    def solve(self, free: Mask, first_sign: float = 0.0) -> Array | None:
        """Return a solution in which only the `free` unknowns have moved, or None.

        The signs start at `first_sign`, and all other unknowns at zero.
        """
        y = first_sign * self.is_sign.astype(float)

        def residual(values: Array) -> Array:
            y[free] = values
            return self._residual(y)

        # A start that is a solution already is kept as it is, with all of its digits.
        if np.abs(self._residual(y)).max() > FLOAT_RESOLUTION:
            low, high = self.bounds[free].T
            # With more unknowns than equations, the trust region divides by singular values of zero.
            with np.errstate(all="ignore"):
                values = least_squares(
                    residual,
                    y[free],
                    bounds=(low, high),
                    xtol=FLOAT_RESOLUTION,
                    ftol=FLOAT_RESOLUTION,
                    gtol=None,
                    max_nfev=_MAX_REFINING_ITERATIONS,
                ).x
            is_near_edge = [values - low < _SNAP_TO_EDGE_SHARE, high - values < _SNAP_TO_EDGE_SHARE]
            snapped = np.select(is_near_edge, [low, high], values)
            y[free] = min(snapped, values, key=lambda option: np.abs(residual(option)).max())
        return y if np.abs(self._residual(y)).max() < _SOLVED_SHARE else None

    def jumps_and_kinks(self, y: Array) -> tuple[bool, bool]:
        """Return whether f jumps at this solution, and whether the argument of any sign or root is zero."""
        sign_indices, values = np.flatnonzero(self.is_sign), self._values(y)
        argument_is_zero = np.abs(values / self.typical_magnitudes)[self.state_count :] < _SOLVED_SHARE
        # f jumps if it changes with the value of a sign whose argument is zero. y * sign(y) does not.
        with_one_sign_raised = y + np.eye(len(y))[sign_indices[argument_is_zero[: len(sign_indices)]]]
        changes = np.abs((self._values(with_one_sign_raised) - values) / self.typical_magnitudes)
        # A term such as sign(p)*sqrt(abs(p)) changes by the square root of what is left of p.
        jumps = changes[:, : self.state_count] > math.sqrt(_SOLVED_SHARE)
        return bool(jumps.any()), bool(argument_is_zero.any())

    def _values(self, y: Array) -> Array:
        """Return f at these unknowns, then the argument of each sign, and then that of each root."""
        return self.function(np.concatenate([self.position(y), y[..., self.state_count :]], axis=-1))

    def _residual(self, y: Array) -> Array:
        """Return what must vanish: the scaled f, each sign's equation, and each conserved sum's change."""
        count, signs, large = self.state_count, y[self.is_sign], _UNDEFINED_RESIDUAL_FACTOR
        scaled = self._values(y) / self.typical_magnitudes
        values = np.nan_to_num(scaled, nan=large, posinf=large, neginf=-large)
        switching = signs - np.clip(signs + values[count : count + len(signs)], -1, 1)
        drift = self.sum_weights @ y[:count] / np.abs(self.sum_weights).sum(axis=1)
        return np.concatenate([values[:count], switching, drift])
