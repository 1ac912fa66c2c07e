"""The default library: polynomials, and the laws of physics that each signal could obey."""

import itertools
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import sympy
from scipy.integrate import cumulative_trapezoid

from ..core.checks import Array
from ..core.dynamics import Dynamics
from ..core.expressions import to_text
from ..core.library import Library, polynomial
from ..core.names import unused
from ..core.symbolic import Max, Min
from ..core.units import unit_of
from .record import Record
from .structure import ModelSet, Parameter

# An angle swings enough for its sine to bend, and stays within four turns.
_LEAST_SWING_IN_RADIANS = 0.5
_LARGEST_ANGLE_IN_RADIANS = 8 * np.pi
# With more states, or more states and inputs, there are too many of these terms to tell apart.
_MAX_STATES_FOR_SINES = 4
_MAX_STATES_FOR_CUBICS = 6
_MAX_SIGNALS_FOR_LEVELS = 3
_MAX_VARIABLES_FOR_CUBIC_INPUTS = 3
# Noise may carry a signal past a bound that it never crosses by this share of its scale.
_OVERSHOOT = 0.08
# A signal that stays this far from zero may well be counted from an arbitrary level.
_FAR_FROM_ZERO_IN_RANGES = 0.2
# A signal is another's rate if its integral explains this share of the other's changes over one radian.
_SHARE_EXPLAINED_BY_A_RATE = 0.98
# An input shows a curve only if it takes more than this number of values.
_LEVELS_FOR_A_CURVE = 4
# A driven speed that never turns shows friction only if it is at rest for this share of the time.
_SHARE_AT_REST = 0.1
# A limit is a one-sided spring, whose rate is capped because the data cannot show a faster one.
_STIFFEST_STOP_PER_STEP = 2.0

# Trial values of the laws' constants. The fit starts from the best of them.
_HOLE_DEPTHS_IN_SCALES = (0.0, -0.04, 0.04, 0.2, 0.8, 3.0)
_SATURATIONS_IN_REACHES = (0.1, 0.01, 0.03, 0.25, 0.65)
_CAPACITIES_IN_LARGEST_VALUES = (1.0, 0.02, 0.1, 0.4, 2.0, 5.0)
_E_FOLDINGS_PER_SCALE = (1.0, -1.0, 2.5, -2.5, 6.0, -6.0)
# The data reach a saturation if it falls a quarter below its first slope within them. Otherwise a polynomial
# says as much. These are the largest K of x / (K + x), and the largest 1 / k of tanh(k x), for which it does.
_REACH_OF_A_RATIO_IN_LARGEST_VALUES = 3.0
_REACH_OF_TANH_IN_LARGEST_VALUES = 1.0
# A sharper saturation is a step, and a steeper exponential overflows.
_SHARPEST_SATURATION_IN_REACHES = 0.003
_MOST_E_FOLDINGS = 40.0

# Scales whose zero is a convention. A temperature without a unit is seldom in kelvins.
_INTERVAL_UNIT = re.compile(r"(?i)([°º]|deg(rees?)?[ _.]?)[CF]|[℃℉]|celsius|fahrenheit|dB\w*|pH")
_TEMPERATURE_NAME = re.compile(r"(?i)(?<![a-z])temp")
_ANGLE_NAME = re.compile(r"(?i)angle|theta|phi|psi|phase|roll|pitch|yaw|[θφψ]")
_RADIANS = re.compile(r"(?i)rad(ians?)?")
_DEGREES = re.compile(r"(?i)deg(rees?)?|°|grad")


def default_polynomial(states: int) -> Library:
    return polynomial(5 if states == 1 else 3 if states <= _MAX_STATES_FOR_CUBICS else 2)


def default_model_set(
    bare: ModelSet,
    record: Record,
    labels: Sequence[str],
    centre: Array | None = None,
    *,
    fit_centre: bool = False,
) -> ModelSet:
    """The `bare` form, which has states and no terms yet, with the default library.

    The monomials are in the deviations from `centre`, where there is one. With `fit_centre`, its entries
    that are not zero are estimated, and take the place of the constant term.
    """
    frame, laws = bare.dynamics, _Laws(bare, record)
    states, signals = frame.states, record.signals
    shifts = laws.shifts(np.zeros(len(states)) if centre is None else centre, fit_centre)
    library = default_polynomial(len(states))
    has_constant = not fit_centre and frame.flows is None
    powers = [term for term in library.terms(states, shifts) if term != 1 or has_constant]

    rates = _rates(frame, record)
    arbitrary_zeros = [i for i, label in enumerate(labels) if _has_arbitrary_zero(label)]
    for i, label in enumerate(labels):
        if i in arbitrary_zeros:
            continue
        if i not in rates.values() and len(states) <= _MAX_STATES_FOR_SINES:
            laws.add_sines(i, label, shifts[i], has_rate=i in rates)
        if i not in (*rates, *rates.values()) and signals <= _MAX_SIGNALS_FOR_LEVELS:
            if centre is None or shifts[i] != 0:
                laws.add_outflow(i, shifts[i])
            if centre is None:
                laws.add_laws_of_amounts(i)
    if signals == 1 and len(states) <= 2 and centre is None:
        if not arbitrary_zeros:
            laws.add_saturation(0)
        if len(states) == 1:
            laws.add_exponential(0)
    # A single signal may itself be a speed.
    for i in (*rates.values(), 0) if signals == 1 and 0 not in rates else rates.values():
        if shifts[i] == 0 and i not in arbitrary_zeros:
            laws.add_friction(i)
    for i, output in enumerate(frame.outputs):
        laws.add_stops(output, i, rates.get(i, i))
    for j, levels in enumerate(record.input_levels):
        if levels > _LEVELS_FOR_A_CURVE:
            laws.add_saturation(len(states) + j)

    others = [*_input_products(frame, record, shifts), *laws.terms]
    terms = (*powers, *others)
    excluded = [
        [term in laws.only_in and not row[laws.only_in[term]] for term in terms] for row in frame.directions
    ]
    description = repr(library)
    if centre is not None:
        description += f" about ({', '.join(to_text(shift, 12) for shift in shifts)})"
    if others:
        description += f" + {list(map(to_text, others))}"
    return replace(
        bare,
        dynamics=replace(frame, terms=terms, parameters=tuple(laws.constants)),
        description=f"{description} (the default)",
        parameters=tuple(laws.constants.values()),
        is_default=True,
        laws=laws.terms,
        speculative=laws.speculative,
        doubtful_zeros=[frame.variables[i] for i in (*arbitrary_zeros, *_far_from_zero(bare, record))],
        excluded=np.array(excluded),
        bounds=laws.bounds,
    )


def _far_from_zero(bare: ModelSet, record: Record) -> list[int]:
    """The states and inputs whose data say nothing of their zero. What is left out of a fit counts too."""
    is_far = np.abs(bare.points).min(axis=0) > _FAR_FROM_ZERO_IN_RANGES * np.ptp(bare.points, axis=0)
    is_far[: record.signals] &= ~record.reaches_zero
    return np.flatnonzero(is_far).tolist()


def _has_arbitrary_zero(label: str) -> bool:
    """Such a signal is no amount, level, speed or angle, so their laws are not offered for it."""
    unit = unit_of(label)
    return bool(_INTERVAL_UNIT.fullmatch(unit) if unit else _TEMPERATURE_NAME.search(label))


def takes_both_signs(values: Array) -> bool:
    return bool(min(values.max(), -values.min()) > _OVERSHOOT * np.ptp(values) / 2)


class _Laws:
    """Collects the laws that are offered. Each method takes a position among the states and inputs."""

    def __init__(self, bare: ModelSet, record: Record) -> None:
        self.record, self.points, self.scale = record, bare.points, bare.scale
        self.variables, self.equilibrium = bare.dynamics.variables, bare.equilibrium
        self.terms: list[sympy.Expr] = []
        self.speculative: list[sympy.Expr] = []  # those that fit much else besides their own law
        self.only_in: dict[sympy.Expr, int] = {}  # the one equation in which a term may stand
        self.bounds: dict[sympy.Expr, tuple[float, float]] = {}
        self.constants: dict[sympy.Symbol, Parameter] = {}

    def shifts(self, centre: Array, is_fitted: bool) -> list[sympy.Expr]:
        found: list[sympy.Expr] = []
        for i, value in enumerate(centre.tolist()):
            if not value:
                found.append(sympy.S.Zero)
            elif is_fitted:
                found.append(self._level(i, (value,)))
            else:
                found.append(sympy.Float(value))
        return found

    def add_sines(self, i: int, label: str, shift: sympy.Expr, has_rate: bool) -> None:
        """A header's unit decides what is an angle. Without one, a name, a rate or both signs allow it."""
        x, values, unit = self.variables[i] - shift, self.points[:, i], unit_of(label)
        is_stated = bool(unit or _ANGLE_NAME.search(label))
        if not (is_stated or has_rate or takes_both_signs(values)):
            return
        for pattern, radians in ((_RADIANS, sympy.S.One), (_DEGREES, sympy.pi / 180)):
            angle = values * float(radians)
            fits = (
                np.ptp(angle) >= _LEAST_SWING_IN_RADIANS and np.abs(angle).max() <= _LARGEST_ANGLE_IN_RADIANS
            )
            if fits and (not unit or pattern.fullmatch(unit)):
                waves = [sympy.sin(radians * x), sympy.cos(radians * x)]
                self.terms += waves
                self.speculative += [] if is_stated else waves

    def add_outflow(self, i: int, shift: sympy.Expr) -> None:
        """Torricelli's law, for a level that ends at its lowest or highest. A driven one drains downwards."""
        values, scale = self.record.smooth[:, i], self.scale[i]
        ends = values[[rows[-1] for rows in self.record.runs]]
        last = values.min() if self.record.is_driven else np.median(ends)
        side = 1 if values.max() - last > last - values.min() else -1
        end = values.min() if side > 0 else values.max()
        if side * (last - end) < _OVERSHOOT * scale:
            trials = tuple(end - side * scale * depth for depth in _HOLE_DEPTHS_IN_SCALES)
            hole = shift if shift.is_Symbol else self._level(i, trials)
            self.terms.append(sympy.sqrt(side * (self.variables[i] - hole)))
            if self.equilibrium is not None and self.equilibrium[i] and not self.record.is_driven:
                # No trial value would make the root vanish exactly there.
                self.terms.append(sympy.sqrt(side * (self.variables[i] - float(self.equilibrium[i]))))

    def add_laws_of_amounts(self, i: int) -> None:
        """A root, Michaelis and Menten's saturation and Gompertz's growth, for what is never negative."""
        x, values = self.variables[i], self.points[:, i]
        if values.min() > -_OVERSHOOT * self.scale[i]:
            largest = values.max()
            reach = _REACH_OF_A_RATIO_IN_LARGEST_VALUES * largest
            trials = reach * np.array(_SATURATIONS_IN_REACHES)
            half = self._positive("K", trials, _SHARPEST_SATURATION_IN_REACHES * reach, reach)
            trials = largest * np.array(_CAPACITIES_IN_LARGEST_VALUES)
            capacity = self._positive("K", trials, 1e-6 * largest, 1e6 * largest)
            self.terms += [sympy.sqrt(x), x / (half + x), x * sympy.log(capacity / x)]

    def add_saturation(self, i: int) -> None:
        """On both sides of zero."""
        if takes_both_signs(values := self.points[:, i]):
            least = 1 / (_REACH_OF_TANH_IN_LARGEST_VALUES * np.abs(values).max())
            trials = least / np.array(_SATURATIONS_IN_REACHES)
            slope = self._positive("k", trials, least, least / _SHARPEST_SATURATION_IN_REACHES)
            self._add_unrequested(sympy.tanh(slope * self.variables[i]))

    def add_exponential(self, i: int) -> None:
        largest = np.abs(self.points[:, i]).max()
        most = _MOST_E_FOLDINGS / largest
        trials = tuple(np.clip(np.array(_E_FOLDINGS_PER_SCALE) / self.scale[i], -most, most).tolist())
        rate = self._constant("k", Parameter(trials[0], 0.5 / largest, -most, most, trials, is_additive=True))
        self._add_unrequested(sympy.exp(rate * self.variables[i]))

    def add_friction(self, i: int) -> None:
        """Coulomb's friction on a speed that reaches zero, and quadratic drag on one that turns."""
        v, values = self.variables[i], self.points[:, i]
        at_rest = np.mean(np.abs(values) < _OVERSHOOT * self.scale[i])
        # A coast-down may come to rest only in the braking that is left out.
        is_braked = not self.record.is_driven and not at_rest and i == 0 and self.record.reaches_zero[i]
        terms = []
        if takes_both_signs(values) or is_braked:
            terms = [v * sympy.Abs(v), sympy.sign(v)]
        elif at_rest > (_SHARE_AT_REST if self.record.is_driven else 0):
            terms = [sympy.sign(v)]
        self.terms += terms
        self.only_in |= dict.fromkeys(terms, i)
        # Both oppose the motion.
        self.bounds |= dict.fromkeys(terms, (-np.inf, 0.0))

    def add_stops(self, output: sympy.Expr, i: int, pushed: int) -> None:
        """Where a signal is cut off, its state may be too: by an overflow, an end stop or a clamp."""
        most = (_STIFFEST_STOP_PER_STEP / self.record.step) ** (1 if pushed == i else 2)
        for limited in sorted(output.atoms(Min, Max), key=str):
            [x] = output.free_symbols
            [limit] = (side for side in limited.args if side.is_Number)
            is_upper = limited.func is Min
            stop = Max(x - limit if is_upper else limit - x, 0)
            self.terms.append(stop)
            self.only_in[stop] = pushed
            self.bounds[stop] = (-most, 0.0) if is_upper else (0.0, most)

    def _add_unrequested(self, *terms: sympy.Expr) -> None:
        self.terms += terms
        self.speculative += terms

    def _constant(self, name: str, parameter: Parameter) -> sympy.Symbol:
        symbol = sympy.Symbol(unused(name, [each.name for each in (*self.variables, *self.constants)]))
        self.constants[symbol] = parameter
        return symbol

    def _level(self, i: int, trials: tuple[float, ...]) -> sympy.Symbol:
        parameter = Parameter(trials[0], self.scale[i], trials=trials, is_additive=True)
        return self._constant(f"{self.variables[i].name}_0", parameter)

    def _positive(self, name: str, trials: Array, low: float, high: float) -> sympy.Symbol:
        return self._constant(name, Parameter(trials[0], low, low, high, tuple(trials.tolist())))


def _input_products(frame: Dynamics, record: Record, centre: Sequence[sympy.Expr]) -> list[sympy.Expr]:
    """The monomials that hold an input. One with k levels has no power beyond k - 1."""
    factors = [*frame.inputs, *(x - c for x, c in zip(frame.states, centre, strict=True))]
    highest = 3 if len(factors) <= _MAX_VARIABLES_FOR_CUBIC_INPUTS else 2
    products = []
    for degree in range(1, highest + 1):
        for chosen in itertools.combinations_with_replacement(range(len(factors)), degree):
            is_visible = all(chosen.count(j) < levels for j, levels in enumerate(record.input_levels))
            if chosen[0] < len(frame.inputs) and is_visible:
                products.append(sympy.Mul(*(factors[k] for k in chosen)))
    return products


def _rates(frame: Dynamics, record: Record) -> dict[int, int]:
    """For each signal or mode whose rate is a state too, that state. Measured rates may be in any unit."""
    named = {i: frame.states.index(rate) for i, rate in enumerate(frame.known) if rate != 0}
    if 0 in named:
        return {i: named[i] for i in range(record.signals)}
    changes, integrals = [], []
    for segment in record.segments:
        t, y = record.t[segment], record.smooth[segment]
        later = np.minimum(np.searchsorted(t, t + 1 / record.frequency), len(t) - 1)
        integral = cumulative_trapezoid(y, t, axis=0, initial=0)
        changes.append(y[later] - y)
        integrals.append(integral[later] - integral)
    unit = [a / (np.linalg.norm(a, axis=0) + 1e-300) for a in (np.vstack(changes), np.vstack(integrals))]
    match = unit[0].T @ unit[1] * ~np.eye(record.signals, dtype=bool)
    # A level that feeds another is no speed: a speed takes both signs.
    match *= [takes_both_signs(column) for column in record.smooth.T]
    is_rate = match.max(axis=1) > np.sqrt(_SHARE_EXPLAINED_BY_A_RATE)
    return named | {i: int(match[i].argmax()) for i in np.flatnonzero(is_rate).tolist()}
