"""What kind of claim the equations call for: where they rest, where they are defined, what they conserve."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import sympy
from flint import fmpq_mat
from scipy.optimize import least_squares

from ...core import sampling
from ...core.balls import to_float
from ...core.checks import Array, Box, Mask
from ...core.decimals import decimal, decimals, shortest
from ...core.expressions import numeric, show
from ...core.symbolic import Max, jacobian, substitute
from ...errors import NotProvedError
from ..check.algebra import Algebra, terms
from ..check.equilibrium import Centre
from ..check.inclusion import Inclusion
from ..check.invariance import sum_weights
from ..check.ranges import exact_range, roots
from . import equilibria

# A value below this share of its typical size counts as zero. Only the choice of a search rests on it.
_ZERO = 1e-7
# Least squares creeps towards a root's edge, so within this share of the box the edge itself is tried.
_SNAP = 1e-3
# A region keeps off a pole by this share of the distance from it to the equilibrium or the nearest point.
_POLE_SHARE = 0.3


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


def conserved_sums(inclusion: Inclusion) -> list[sympy.Expr]:
    """A basis, with whole weights, of the sums of states whose rates cancel for all signals."""
    states = inclusion.states
    rates = Algebra((*states, *inclusion.signals), inclusion.f).read(inclusion.f)[0]
    rows = [dict(terms(rate)) for rate in rates]
    if not (monomials := sorted(set().union(*rows))):
        return []
    matrix = fmpq_mat([[row.get(monomial, 0) for monomial in monomials] for row in rows])
    gram = matrix * matrix.transpose()
    if gram.rank() == len(states):
        return []
    basis = sympy.Matrix(
        [[sympy.Rational(int(c.p), int(c.q)) for c in row] for row in gram.tolist()]
    ).nullspace()
    return [weights.dot(states).primitive()[1] for weights in basis]


def within_roots(inclusion: Inclusion, box: Box) -> Box:
    """The box, cut off where a root of one state ends: at h = 5 for sqrt(h - 5)."""
    sides = [list(side) for side in box]
    for root in roots(inclusion.f):
        continued = isinstance(root.base, Max) and len(root.base.args) == 2 and 0 in root.base.args
        if (zero := _zero(inclusion, box, sympy.Add(*root.base.args) if continued else root.base)) is None:
            continue
        axis, is_upper, low, high = zero
        # Where the root is continued by zero, its edge may be a weir in mid-range, and not a floor.
        at_edge = substitute(inclusion.nominal[axis], {inclusion.states[axis]: low})
        if not (continued and low == high != 0 and at_edge != 0):
            outwards = 1 if is_upper == continued else -1
            end = _decimal_beyond(high if outwards > 0 else low, outwards, 0.01 * float(high - low))
            sides[axis][is_upper] = (min if is_upper else max)(sides[axis][is_upper], end)
    if not all(low < high for low, high in sides):
        raise NotProvedError("A root in f is undefined all over the box. Move the box.")
    return tuple((low, high) for low, high in sides)


def short_of_poles(inclusion: Inclusion, box: Box, centre: Array, points: Array | None) -> Box:
    """The box, cut off before each pole or logarithm's zero in one state, but beyond the points there."""
    sides, nodes = [list(side) for side in box], sympy.Tuple(*inclusion.f).atoms(sympy.Pow, sympy.log)
    for node in (node for node in nodes if not node.is_Pow or node.exp.is_negative):
        if (zero := _zero(inclusion, box, node.args[0])) is not None:
            axis, is_upper = zero[0], bool(centre[zero[0]] < zero[2])
            edge = float(zero[2] if is_upper else zero[3])
            gaps = np.append([] if points is None else points[:, axis], centre[axis]) - edge
            gap = min(gaps[gaps * gaps[-1] > 0], key=abs, default=0.0)
            end = shortest(edge + _POLE_SHARE * gap, 0.1 * _POLE_SHARE * abs(gap))
            sides[axis][is_upper] = (min if is_upper else max)(sides[axis][is_upper], end)
    return tuple((low, high) for low, high in sides)


def _zero(
    inclusion: Inclusion, box: Box, node: sympy.Expr
) -> tuple[int, bool, sympy.Expr, sympy.Expr] | None:
    """If it is affine in one state: that axis, whether it falls along it, and bounds on where it is zero."""
    slopes = jacobian([node], inclusion.states)[0]
    axes = [axis for axis, slope in enumerate(slopes) if slope != 0]
    if len(axes) != 1 or not (slope := slopes[axes[0]]).is_Rational:
        return None
    low, high = exact_range(sympy.expand(inclusion.states[axes[0]] - node / slope), inclusion.ranges(box))
    return (axes[0], bool(slope < 0), low, high) if low.is_finite and high.is_finite else None


def _decimal_beyond(value: sympy.Rational, side: int, pad: float) -> float:
    end = shortest(float(value) + side * pad, pad)
    return end if side * (decimal(end) - value) >= 0 else math.nextafter(end, side * math.inf)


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
    centre = equilibria.recognise(inclusion.nominal, inclusion.states, place, scale) or decimals(place)
    return Rest(centre, *balance.roughness(found))


def _first(*options: Array | None) -> Array | None:
    return next((option for option in options if option is not None), None)


def _guess(inclusion: Inclusion, box: Box) -> Centre:
    smooth = [rate.xreplace(dict.fromkeys(switches([rate]), sympy.S.Zero)) for rate in inclusion.nominal]
    with suppress(NotProvedError):
        return equilibria.locate(smooth, inclusion.states, box, None, edge=False)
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
        samples = sampling.kronecker((self.bounds[:, :1], self.bounds[:, 1:]), 64).T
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


@dataclass(frozen=True)
class Reduction:
    """The equations without one state per conserved sum. Each sum is a signal within its range.

    `lifted` gives every state in terms of the states and signals of the `inclusion`.
    """

    inclusion: Inclusion
    kept: list[int]
    lifted: tuple[sympy.Expr, ...]

    @classmethod
    def of(cls, whole: Inclusion, conserved: dict[sympy.Expr, tuple[float, float]]) -> "Reduction":
        states = whole.states
        if not conserved:
            return cls(whole, list(range(len(states))), states)
        signals = [sympy.Dummy("sum") for _ in conserved]
        values = [
            (a + b) / 2 + (b - a) / 2 * e
            for (a, b), e in zip(map(decimals, conserved.values()), signals, strict=True)
        ]
        # The states on which f depends least are the ones to go.
        order = sorted(states, key=lambda x: (sum(rate.count(x) for rate in whole.f), -states.index(x)))
        equations = [total - value for total, value in zip(conserved, values, strict=True)]
        solved = {
            x: value for x, value in zip(order, *sympy.linsolve(equations, order), strict=True) if x != value
        }
        kept = [axis for axis, state in enumerate(states) if state not in solved]
        inclusion = replace(
            whole,
            f=tuple(substitute(whole.f[axis], solved) for axis in kept),
            states=tuple(states[axis] for axis in kept),
            balls=(*whole.balls, *((signal,) for signal in signals)),
        )
        return cls(inclusion, kept, tuple(solved.get(state, state) for state in states))

    def lift(self, box: Box, limits: Box) -> Box:
        """A box of all states that holds this one of the kept states, as far as the limits allow."""
        sides, ranges = [], self.inclusion.ranges(box)
        for axis, (state, (least, most)) in enumerate(zip(self.lifted, limits, strict=True)):
            low, high = map(float, exact_range(state, ranges))
            pad = 0.01 * (high - low) * (axis not in self.kept)
            sides.append((max(shortest(low - 2 * pad, pad), least), min(shortest(high + 2 * pad, pad), most)))
        return tuple(sides)
