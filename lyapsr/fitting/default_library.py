"""The default library: polynomials, and the laws of physics that each signal could obey.

Every term that is offered may be chosen by chance, so a law is only offered where the data allow it.

The `bare` dynamics are the equations before they have any terms: the states, inputs and outputs, and
definitions such as x' = x_dot. Their `flows` are set only in a model that conserves a sum of states. An
`empty` model set holds them, with `points`, which are typical values of the states and inputs. A variable's
scale is half of its range, and the record's `frequency` is in radians per unit of time.

A law may have a `Parameter(guess, unit, low, high, trials)` of its own, whose fit starts from the best trial.
"""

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
from ..core.names import unit_of
from ..core.symbolic import Max, Min
from ..core.tolerances import NUMERICAL_FLOOR
from .record import MAX_DECAY_RATE_PER_STEP, Record
from .regression import unit_columns
from .structure import ModelSet, Parameter

MAX_VARIABLES_FOR_CUBIC_PRODUCTS = 3
"""With more variables, products with inputs, and flows between states, go up to degree two only."""

# Cubics hold the usual nonlinear springs and dampers, and higher products would be too many to tell apart.
_DEFAULT_DEGREE = 3
# A single state has no products, and so can afford this degree.
_DEGREE_FOR_ONE_STATE = 5
# With more states than this there would be hundreds of cubic terms, so the degree is two.
_MAX_STATES_FOR_CUBICS = 6
# With more states than this, the sines of all would be too many to tell apart.
_MAX_STATES_FOR_SINES = 4
# The same holds for the roots and saturations of more signals than this.
_MAX_SIGNALS_FOR_LEVELS = 3
# Over a smaller swing, a sine cannot be told from a line.
_MIN_SWING_IN_RADIANS = 0.5
# A signal that goes beyond four turns is hardly the angle of a pendulum.
_MAX_ANGLE_IN_RADIANS = 8 * np.pi
# Noise may carry a signal this far past a bound that the plant never crosses.
_NOISE_PAST_A_BOUND_IN_SCALES = 0.08
# A signal that stays this far from zero may well be counted from an arbitrary level.
_DOUBTFUL_ZERO_IN_RANGES = 0.2
# A signal is another's derivative if its integral explains this share of the variance of the other's changes.
_SHARE_EXPLAINED_BY_A_DERIVATIVE = 0.98
# A driven speed that never reverses shows dry friction only if it is at rest for this share of the time.
_MIN_SHARE_AT_REST = 0.1
# A centre is described to this number of digits, which is all that were given, without the rounding errors.
_DESCRIPTION_DIGITS = 12

# A saturation is only offered if it falls a quarter below its first slope within the data. Otherwise a
# polynomial says as much. For tanh(x / K), that limits K to the largest x. For x / (K + x), the limit is this
# multiple of the largest x.
_MAX_HALF_SATURATION_IN_LARGEST_VALUES = 3.0
# With a K below this share of its limit, a saturation cannot be told from a jump.
_MIN_SATURATION_IN_LIMITS = 0.003
# An exponent stays below this over the data, so that nothing overflows.
_MAX_ARGUMENT_OF_EXP = 40.0

# Trial values of the laws' parameters, the likeliest first. With a wrong one a law fits worse than a few
# powers do, so they span all that the data can tell apart.
# How far a tank's outlet lies below its lowest level.
_OUTLET_DEPTHS_IN_SCALES = (0.0, -0.04, 0.04, 0.2, 0.8, 3.0)
# The K of a saturation, as a share of its limit.
_SATURATIONS_IN_LIMITS = (0.1, 0.01, 0.03, 0.25, 0.65)
# The K of Gompertz's growth, x log(K / x).
_CAPACITIES_IN_LARGEST_VALUES = (1.0, 0.02, 0.1, 0.4, 2.0, 5.0)
# The k of exp(k x).
_EXPONENTS_PER_SCALE = (1.0, -1.0, 2.5, -2.5, 6.0, -6.0)

# Units whose zero is a convention. A temperature without a unit is seldom in kelvins.
_INTERVAL_UNIT = re.compile(r"(?i)([°º]|deg(rees?)?[ _.]?)[CF]|[℃℉]|celsius|fahrenheit|dB\w*|pH")
_TEMPERATURE_NAME = re.compile(r"(?i)(?<![a-z])temp")
_ANGLE_NAME = re.compile(r"(?i)angle|theta|phi|psi|phase|roll|pitch|yaw|[θφψ]")
_RADIANS = re.compile(r"(?i)rad(ians?)?")
_DEGREES = re.compile(r"(?i)deg(rees?)?|°|grad")


def default_polynomial(state_count: int) -> Library:
    """Return the polynomials for this number of states. The more states, the lower the degree."""
    if state_count == 1:
        return polynomial(_DEGREE_FOR_ONE_STATE)
    return polynomial(_DEFAULT_DEGREE if state_count <= _MAX_STATES_FOR_CUBICS else 2)


def default_model_set(
    empty: ModelSet,
    record: Record,
    labels: Sequence[str],
    centre: Array | None = None,
    *,
    fit_centre: bool = False,
) -> ModelSet:
    """Give the default library to a model set that has states but no terms yet.

    `labels` are the signals' headers, whose units say which laws make sense. The monomials are in the
    deviations from `centre`, where there is one. With `fit_centre`, its entries that are not zero are
    estimated, and take the place of the constant term.
    """
    bare, laws = empty.dynamics, _Laws(empty, record)
    states = bare.states
    shifts = laws.shifts(np.zeros(len(states)) if centre is None else centre, fit_centre)
    library = default_polynomial(len(states))
    has_constant = not fit_centre and bare.flows is None
    powers = [term for term in library.terms(states, shifts) if term != 1 or has_constant]
    arbitrary_zeros = [i for i, label in enumerate(labels) if _has_arbitrary_zero(label)]
    laws.add_all(labels, shifts, arbitrary_zeros, is_centred=centre is not None)

    others = [*_input_products(bare, record, shifts), *laws.terms]
    terms = (*powers, *others)
    # Each row of `directions` is one learned equation, and marks the states in whose rates it acts.
    excluded = [
        [term in laws.only_in and not row[laws.only_in[term]] for term in terms] for row in bare.directions
    ]
    description = repr(library)
    if centre is not None:
        description += f" about ({', '.join(to_text(shift, _DESCRIPTION_DIGITS) for shift in shifts)})"
    if others:
        description += f" + {list(map(to_text, others))}"
    return replace(
        empty,
        dynamics=replace(bare, terms=terms, parameters=tuple(laws.parameters)),
        description=f"{description} (the default)",
        parameters=tuple(laws.parameters.values()),
        is_default=True,
        laws=laws.terms,
        speculative=laws.speculative,
        doubtful_zeros=[bare.variables[i] for i in (*arbitrary_zeros, *_far_from_zero(empty, record))],
        excluded=np.array(excluded),
        bounds=laws.bounds,
    )


def _far_from_zero(empty: ModelSet, record: Record) -> list[int]:
    """Return the states and inputs that never come near zero, so that the data say nothing of it.

    A law that rests on such a zero, as a root does, then needs more evidence.
    """
    is_far = np.abs(empty.points).min(axis=0) > _DOUBTFUL_ZERO_IN_RANGES * np.ptp(empty.points, axis=0)
    is_far[: record.signal_count] &= ~record.reaches_zero
    return np.flatnonzero(is_far).tolist()


def _has_arbitrary_zero(label: str) -> bool:
    """True for a header such as 'T (°C)'. Such a signal is no amount, level, speed or angle."""
    unit = unit_of(label)
    return bool(_INTERVAL_UNIT.fullmatch(unit) if unit else _TEMPERATURE_NAME.search(label))


def takes_both_signs(values: Array) -> bool:
    """True if the values lie on both sides of zero by more than noise explains, unlike an amount."""
    return bool(min(values.max(), -values.min()) > _NOISE_PAST_A_BOUND_IN_SCALES * np.ptp(values) / 2)


class _Laws:
    """Collects the laws that are offered. In each method, i is a position among the states and inputs."""

    def __init__(self, empty: ModelSet, record: Record) -> None:
        self.record, self.points, self.scale = record, empty.points, empty.scale
        self.bare, self.variables = empty.dynamics, empty.dynamics.variables
        self.equilibrium = empty.equilibrium
        self.terms: list[sympy.Expr] = []
        self.speculative: list[sympy.Expr] = []  # those that fit much else besides their own law
        self.only_in: dict[sympy.Expr, int] = {}  # the one equation in which a term may stand
        self.bounds: dict[sympy.Expr, tuple[float, float]] = {}
        self.parameters: dict[sympy.Symbol, Parameter] = {}

    def shifts(self, centre: Array, is_fitted: bool) -> list[sympy.Expr]:
        """Return what is subtracted from each state in the monomials: zero, a number or a new parameter."""
        found: list[sympy.Expr] = []
        for i, value in enumerate(centre.tolist()):
            if not value:
                found.append(sympy.S.Zero)
            elif is_fitted:
                found.append(self._new_level(i, (value,)))
            else:
                found.append(sympy.Float(value))
        return found

    def add_all(
        self, labels: Sequence[str], shifts: list[sympy.Expr], arbitrary_zeros: list[int], *, is_centred: bool
    ) -> None:
        """Add each law for the signals that could obey it.

        `shifts` are subtracted from the states in a library that `is_centred` about an equilibrium.
        `arbitrary_zeros` are the signals that are counted from a conventional zero, as one in °C is.
        """
        state_count, signal_count = len(self.bare.states), self.record.signal_count
        speed_of = _speeds_of_positions(self.bare, self.record)
        for i, label in enumerate(labels):
            is_position, is_speed = i in speed_of, i in speed_of.values()
            if i in arbitrary_zeros or is_speed:
                continue
            if state_count <= _MAX_STATES_FOR_SINES:
                self.add_sines(i, label, shifts[i], has_speed=is_position)
            if is_position or signal_count > _MAX_SIGNALS_FOR_LEVELS:
                continue
            if not is_centred or shifts[i] != 0:
                self.add_outflow(i, shifts[i])
            if not is_centred:
                self.add_laws_of_amounts(i)

        if signal_count == 1 and not is_centred:
            # A saturation and an exponential can mimic much else, so only the smallest models get them.
            if state_count <= 2 and not arbitrary_zeros:
                self.add_saturation(0)
            if state_count == 1:
                self.add_exponential(0)

        speeds = list(speed_of.values())
        if signal_count == 1 and 0 not in speed_of:
            # A single signal may itself be a speed.
            speeds.append(0)
        for i in speeds:
            if shifts[i] == 0 and i not in arbitrary_zeros:
                self.add_friction(i)
        for i, output in enumerate(self.bare.outputs):
            self.add_stops(output, i, speed_of.get(i, i))
        for j, levels in enumerate(self.record.input_levels):
            # A polynomial passes through as many levels as it has coefficients, so those show no saturation.
            if levels > _DEFAULT_DEGREE + 1:
                self.add_saturation(state_count + j)

    def add_sines(self, i: int, label: str, shift: sympy.Expr, has_speed: bool) -> None:
        """Add a sine and a cosine of a signal that may be an angle, in radians or in degrees.

        The header's unit decides what is an angle. Without a unit, a name, a speed or both signs allow it.
        """
        x, values, unit = self.variables[i] - shift, self.points[:, i], unit_of(label)
        is_stated = bool(unit or _ANGLE_NAME.search(label))
        if not (is_stated or has_speed or takes_both_signs(values)):
            return
        for pattern, to_radians in ((_RADIANS, sympy.S.One), (_DEGREES, sympy.pi / 180)):
            if unit and not pattern.fullmatch(unit):
                continue
            angle = values * float(to_radians)
            if np.ptp(angle) >= _MIN_SWING_IN_RADIANS and np.abs(angle).max() <= _MAX_ANGLE_IN_RADIANS:
                waves = [sympy.sin(to_radians * x), sympy.cos(to_radians * x)]
                self.terms += waves
                if not is_stated:
                    self.speculative += waves

    def add_outflow(self, i: int, shift: sympy.Expr) -> None:
        """Add Torricelli's law, sqrt(x - outlet), for a level that ends at its lowest value.

        A level that ends at its highest gets sqrt(outlet - x). A driven level is taken to drain downwards.
        """
        values, scale = self.record.smooth[:, i], self.scale[i]
        ends = values[[rows[-1] for rows in self.record.runs]]
        final = values.min() if self.record.is_driven else np.median(ends)
        falls = values.max() - final > final - values.min()
        side, extreme = (1, values.min()) if falls else (-1, values.max())
        if side * (final - extreme) >= _NOISE_PAST_A_BOUND_IN_SCALES * scale:
            # It has overshot its final value, which a level that drains cannot do.
            return
        trials = tuple(extreme - side * scale * depth for depth in _OUTLET_DEPTHS_IN_SCALES)
        # Where the centre of the monomials is fitted, it is the outlet too.
        outlet = shift if shift.is_Symbol else self._new_level(i, trials)
        self.terms.append(sympy.sqrt(side * (self.variables[i] - outlet)))
        if self.equilibrium is not None and self.equilibrium[i] and not self.record.is_driven:
            # No trial value would make the root vanish exactly at the given equilibrium.
            self.terms.append(sympy.sqrt(side * (self.variables[i] - float(self.equilibrium[i]))))

    def add_laws_of_amounts(self, i: int) -> None:
        """Add a root, Michaelis-Menten kinetics and Gompertz's growth, for what is never negative."""
        x, values = self.variables[i], self.points[:, i]
        if values.min() <= -_NOISE_PAST_A_BOUND_IN_SCALES * self.scale[i]:
            return
        largest = values.max()
        limit = _MAX_HALF_SATURATION_IN_LARGEST_VALUES * largest
        trials = limit * np.array(_SATURATIONS_IN_LIMITS)
        half_saturation = self._new_positive("K", trials, _MIN_SATURATION_IN_LIMITS * limit, limit)
        trials = largest * np.array(_CAPACITIES_IN_LARGEST_VALUES)
        # Gompertz's law keeps its shape for any K, which only has to stay positive and finite.
        capacity = self._new_positive("K", trials, NUMERICAL_FLOOR * largest, largest / NUMERICAL_FLOOR)
        self.terms += [sympy.sqrt(x), x / (half_saturation + x), x * sympy.log(capacity / x)]

    def add_saturation(self, i: int) -> None:
        """Add tanh(k x), for a variable that takes both signs."""
        values = self.points[:, i]
        if takes_both_signs(values):
            min_slope = 1 / np.abs(values).max()
            trials = min_slope / np.array(_SATURATIONS_IN_LIMITS)
            slope = self._new_positive("k", trials, min_slope, min_slope / _MIN_SATURATION_IN_LIMITS)
            self._add_speculative(sympy.tanh(slope * self.variables[i]))

    def add_exponential(self, i: int) -> None:
        """Add exp(k x), where k may have either sign."""
        largest = np.abs(self.points[:, i]).max()
        limit = _MAX_ARGUMENT_OF_EXP / largest
        trials = tuple(np.clip(np.array(_EXPONENTS_PER_SCALE) / self.scale[i], -limit, limit).tolist())
        max_update = 0.5 / largest  # of k, which then changes the exponent by at most a half
        parameter = Parameter(trials[0], max_update, -limit, limit, trials, is_additive=True)
        self._add_speculative(sympy.exp(self._new_parameter("k", parameter) * self.variables[i]))

    def add_friction(self, i: int) -> None:
        """Add Coulomb's friction on a speed that reaches zero, and quadratic drag on one that reverses."""
        v, values, record = self.variables[i], self.points[:, i], self.record
        share_at_rest = np.mean(np.abs(values) < _NOISE_PAST_A_BOUND_IN_SCALES * self.scale[i])
        # A coast-down may come to rest only in the braking that was cut off the record.
        rests_outside = i == 0 and record.reaches_zero[i] and not share_at_rest
        is_braked = rests_outside and not record.is_driven
        terms = []
        if takes_both_signs(values) or is_braked:
            terms = [v * sympy.Abs(v), sympy.sign(v)]
        elif share_at_rest > (_MIN_SHARE_AT_REST if record.is_driven else 0):
            terms = [sympy.sign(v)]
        self.terms += terms
        self.only_in |= dict.fromkeys(terms, i)
        # Both oppose the motion.
        self.bounds |= dict.fromkeys(terms, (-np.inf, 0.0))

    def add_stops(self, output: sympy.Expr, i: int, equation: int) -> None:
        """Add a one-sided spring at each limit where signal i saturates.

        The sensor may only clip, but the state itself may be stopped too: by an overflow, an end stop or a
        clamp. The spring acts in `equation`, which for a position is that of its speed.
        """
        # The samples cannot show a stiffer spring. In the equation of a speed, its stiffness is squared.
        max_stiffness = (MAX_DECAY_RATE_PER_STEP / self.record.step) ** (1 if equation == i else 2)
        for limited in sorted(output.atoms(Min, Max), key=str):
            [x] = output.free_symbols
            [limit] = (side for side in limited.args if side.is_Number)
            is_upper = limited.func is Min
            stop = Max(x - limit if is_upper else limit - x, 0)
            self.terms.append(stop)
            self.only_in[stop] = equation
            self.bounds[stop] = (-max_stiffness, 0.0) if is_upper else (0.0, max_stiffness)

    def _add_speculative(self, term: sympy.Expr) -> None:
        """Add a law that nothing about the signal suggests, so that the prior will charge more for it."""
        self.terms.append(term)
        self.speculative.append(term)

    def _new_parameter(self, name: str, parameter: Parameter) -> sympy.Symbol:
        """Register a law's parameter, and return its symbol. Repeated names are numbered: K, K2, K3."""
        taken = {each.name for each in (*self.variables, *self.parameters)}
        names = itertools.chain([name], (f"{name}{number}" for number in itertools.count(2)))
        symbol = sympy.Symbol(next(each for each in names if each not in taken))
        self.parameters[symbol] = parameter
        return symbol

    def _new_level(self, i: int, trials: tuple[float, ...]) -> sympy.Symbol:
        """Register a parameter that is a value of variable i, such as the height of an outlet."""
        parameter = Parameter(trials[0], self.scale[i], trials=trials, is_additive=True)
        return self._new_parameter(f"{self.variables[i].name}_0", parameter)

    def _new_positive(self, name: str, trials: Array, low: float, high: float) -> sympy.Symbol:
        """Register a positive parameter, which moves by factors between `low` and `high`."""
        parameter = Parameter(trials[0], unit=low, low=low, high=high, trials=tuple(trials.tolist()))
        return self._new_parameter(name, parameter)


def _input_products(bare: Dynamics, record: Record, shifts: Sequence[sympy.Expr]) -> list[sympy.Expr]:
    """Return the monomials that hold an input. An input with k levels cannot show a power beyond k - 1."""
    factors = [*bare.inputs, *(x - shift for x, shift in zip(bare.states, shifts, strict=True))]
    max_degree = _DEFAULT_DEGREE if len(factors) <= MAX_VARIABLES_FOR_CUBIC_PRODUCTS else 2
    products = []
    for degree in range(1, max_degree + 1):
        for chosen in itertools.combinations_with_replacement(range(len(factors)), degree):
            has_input = min(chosen) < len(bare.inputs)
            is_identifiable = all(chosen.count(j) < levels for j, levels in enumerate(record.input_levels))
            if has_input and is_identifiable:
                products.append(sympy.Mul(*(factors[k] for k in chosen)))
    return products


def _speeds_of_positions(bare: Dynamics, record: Record) -> dict[int, int]:
    """Map each position to its speed, which is the state that is its derivative. Friction acts on speeds.

    A hidden derivative is known from the equations. A measured one may be in any unit, and is recognised
    because its integral follows the other signal's changes over one radian of the motion.
    """
    hidden = {i: bare.states.index(rate) for i, rate in enumerate(bare.known_part) if rate != 0}
    if 0 in hidden:
        # In the companion form, every signal has a hidden derivative if the first has one.
        return {i: hidden[i] for i in range(record.signal_count)}
    changes, integrals = [], []
    for segment in record.segments:
        t, y = record.t[segment], record.smooth[segment]
        later = np.minimum(np.searchsorted(t, t + 1 / record.frequency), len(t) - 1)
        integral = cumulative_trapezoid(y, t, axis=0, initial=0)
        changes.append(y[later] - y)
        integrals.append(integral[later] - integral)
    correlation = unit_columns(np.vstack(changes)).T @ unit_columns(np.vstack(integrals))
    np.fill_diagonal(correlation, 0.0)
    # A level that feeds another is no speed: a speed takes both signs.
    correlation *= [takes_both_signs(column) for column in record.smooth.T]
    has_speed = correlation.max(axis=1) > np.sqrt(_SHARE_EXPLAINED_BY_A_DERIVATIVE)
    return hidden | {i: int(correlation[i].argmax()) for i in np.flatnonzero(has_speed).tolist()}
