"""The default library: polynomials, and the laws of physics that each signal could obey."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import sympy
from scipy.integrate import cumulative_trapezoid

from ..core.checks import Array
from ..core.dynamics import Dynamics
from ..core.expressions import to_text
from ..core.library import Library, polynomial
from ..core.names import unused
from ..core.symbolic import Max, Min
from .grid import ShootingGrid
from .input_terms import input_products
from .structure import ModelStructure, Parameter

# An angle swings enough for its sine to bend, and stays within four turns. In radians.
_LEAST_ANGLE_SCALE, _LARGEST_ANGLE = 0.25, 8 * np.pi
# With more states, there are too many of these terms to tell apart.
_MAX_STATES_FOR_SINES, _MAX_STATES_FOR_CUBICS, _MAX_STATES_FOR_LEVELS = 4, 6, 3
# In a signal's scale: so far noise may carry it past a bound that it never crosses.
_OVERSHOOT = 0.08
# A signal is another's rate if its integral explains this share of the other's changes over one radian.
_EXPLAINED = 0.98
# Trial constants. Levels lie so many scales beyond the signal's end, and the others are in its largest value.
_LEVELS = (0.0, -0.04, 0.04, 0.2, 0.8, 3.0)
_HALF_SATURATIONS, _SATURATION_LIMITS = (0.3, 0.03, 0.06, 0.12, 0.6, 2.0), (0.01, 30.0)
_CAPACITIES = (1.0, 0.02, 0.1, 0.4, 2.0, 5.0)
# Trial exponents, as e-foldings over the signal's scale; and the most of them over its largest value.
_E_FOLDINGS, _MOST_E_FOLDINGS = (1.0, -1.0, 2.0, -2.0, 3.5, -3.5, 6.0, -6.0), 40.0
# An input shows a curve with more than so many levels. A driven speed sticks for over this share of the time.
_LEVELS_FOR_A_CURVE, _TIME_AT_REST = 4, 0.1
# A stop acts no faster than so many times in a step.
_STIFFEST_STOP = 2.0
_UNIT = re.compile(r"[(\[]\s*([^()\[\]\d][^()\[\]]*?)\s*[)\]]\s*$|\s/\s+(\S+)\s*$")
_ANGLE_NAME = re.compile(r"(?i)angle|theta|phi|psi|phase|roll|pitch|yaw|[θφψ]")
_RADIANS, _DEGREES = re.compile(r"(?i)rad(ians?)?"), re.compile(r"(?i)deg(rees?)?|°|grad")


def default_polynomial(states: int) -> Library:
    return polynomial(5 if states == 1 else 3 if states <= _MAX_STATES_FOR_CUBICS else 2)


@dataclass
class _Offer:
    """The laws on offer so far."""

    taken: list[str]
    terms: list[sympy.Expr] = field(default_factory=list)
    unrequested: list[sympy.Expr] = field(default_factory=list)
    only_for: dict[sympy.Expr, int] = field(default_factory=dict)  # friction acts on its own speed alone
    bounds: dict[sympy.Expr, tuple[float, float]] = field(default_factory=dict)
    constants: dict[sympy.Symbol, Parameter] = field(default_factory=dict)

    def constant(self, name: str, parameter: Parameter) -> sympy.Symbol:
        self.taken.append(unused(name, self.taken))
        self.constants[symbol := sympy.Symbol(self.taken[-1])] = parameter
        return symbol

    def add_unrequested(self, *terms: sympy.Expr) -> None:
        """For functions that fit much else besides their own law."""
        self.terms += terms
        self.unrequested += terms


def default_structure(
    frame: Dynamics,
    grid: ShootingGrid,
    labels: Sequence[str],
    equilibrium: Array | None,
    centre: Array | None = None,
    *,
    fit_centre: bool = False,
) -> ModelStructure:
    """`frame` has the states and the rows to be learned, and no terms yet.

    The monomials are in the deviations from `centre`, where there is one. With `fit_centre`, its entries
    that are not zero are estimated, and take the place of the constant term.
    """
    states, offer = frame.states, _Offer([symbol.name for symbol in frame.variables])
    library, shifts = default_polynomial(len(states)), [sympy.S.Zero] * len(states)
    for i, value in enumerate([] if centre is None else centre.tolist()):
        if value and fit_centre:
            shifts[i] = offer.constant(
                f"{states[i].name}_0", Parameter(value, grid.scale[i], is_additive=True)
            )
        elif value:
            shifts[i] = sympy.Float(value)
    powers = [
        term
        for term in library.terms(states, shifts)
        if term != 1 or not (fit_centre or frame.flows is not None)
    ]
    rates, signals = _rates(frame, grid), len(labels)
    for i, label in enumerate(labels):
        if i not in rates.values() and len(states) <= _MAX_STATES_FOR_SINES:
            _add_sines(offer, states[i], grid.signals[:, i], label, i in rates)
        if i not in (*rates, *rates.values()) and signals <= _MAX_STATES_FOR_LEVELS:
            _add_levels(offer, states[i], shifts[i], grid, i, plain=centre is None)
    if len(labels) == 1 and len(states) <= 2 and centre is None:
        _add_curves(offer, states, grid)
    # A single signal may itself be a speed.
    for i in (*rates.values(), 0) if signals == 1 and 0 not in rates else rates.values():
        if shifts[i] == 0:
            _add_friction(offer, states[i], grid, i)

    for i, output in enumerate(frame.outputs):
        _add_stops(offer, output, grid, i, rates.get(i, i))

    products = input_products(frame, grid, shifts)
    for j, u in enumerate(frame.inputs):
        _add_actuator(offer, u, grid.points(grid.guess)[:, len(states) + j], grid.input_levels[j])

    terms = (*powers, *products, *offer.terms)
    dynamics = replace(frame, terms=terms, parameters=tuple(offer.constants))
    excluded = np.array(
        [
            [term in offer.only_for and not row[offer.only_for[term]] for term in terms]
            for row in frame.directions
        ]
    )
    description = repr(library) + (
        "" if centre is None else f" about ({', '.join(to_text(shift, 12) for shift in shifts)})"
    )
    others = [*products, *offer.terms]
    description += f" + {list(map(to_text, others))}" * bool(others) + " (the default)"
    parameters = tuple(offer.constants.values())
    return ModelStructure(
        dynamics,
        description,
        equilibrium,
        parameters,
        offer.terms,
        offer.unrequested,
        excluded,
        bounds=offer.bounds,
    )


def _rates(frame: Dynamics, grid: ShootingGrid) -> dict[int, int]:
    """For each signal or mode whose rate is a state too, that state. Measured rates may be in any unit."""
    signals, states = len(grid.y_scale), frame.states
    named = {i: states.index(rate) for i, rate in enumerate(frame.known) if rate != 0}
    if 0 in named:
        return {i: named[i] for i in range(signals)}
    changes, integrals = [], []
    for segment in grid.segments:
        t, y = grid.t[segment], grid.signals[segment]
        later = np.minimum(np.searchsorted(t, t + 1 / grid.frequency), len(t) - 1)
        integral = cumulative_trapezoid(y, t, axis=0, initial=0)
        changes.append(y[later] - y)
        integrals.append(integral[later] - integral)
    unit = [a / (np.linalg.norm(a, axis=0) + 1e-300) for a in (np.vstack(changes), np.vstack(integrals))]
    match = unit[0].T @ unit[1] * ~np.eye(signals, dtype=bool)
    # A level that feeds another is no speed: a speed takes both signs.
    match *= [takes_both_signs(column) for column in grid.signals.T]
    return named | {i: int(row.argmax()) for i, row in enumerate(match) if row.max() > np.sqrt(_EXPLAINED)}


def takes_both_signs(values: Array) -> bool:
    return bool(min(values.max(), -values.min()) > _OVERSHOOT * np.ptp(values) / 2)


def _add_sines(offer: _Offer, x: sympy.Symbol, values: Array, label: str, has_rate: bool) -> None:
    """A header's unit decides what is an angle. Without one, a name, a rate or both signs allow it."""
    found = _UNIT.search(label)
    unit = found and (found[1] or found[2])
    if not (unit or has_rate or _ANGLE_NAME.search(label) or takes_both_signs(values)):
        return
    for pattern, radians in ((_RADIANS, sympy.S.One), (_DEGREES, sympy.pi / 180)):
        angle = values * float(radians)
        fits = np.ptp(angle) / 2 >= _LEAST_ANGLE_SCALE and np.abs(angle).max() <= _LARGEST_ANGLE
        if fits and (not unit or pattern.fullmatch(unit)):
            offer.add_unrequested(sympy.sin(radians * x), sympy.cos(radians * x))


def _add_levels(
    offer: _Offer, x: sympy.Symbol, shift: sympy.Expr, grid: ShootingGrid, i: int, plain: bool
) -> None:
    """Torricelli's outflow; and for amounts, Michaelis and Menten's saturation and Gompertz's growth."""
    values, scale = grid.signals[:, i], grid.scale[i]
    largest, last = values.max(), np.median(values[[rows[-1] for rows in grid.runs]])
    # A driven level ends anywhere, and drains towards a hole below it.
    last = values.min() if grid.is_driven else last
    side = 1 if largest - last > last - values.min() else -1
    end = values.min() if side > 0 else largest
    if side * (last - end) < _OVERSHOOT * scale and (plain or shift.is_Symbol or shift.is_Float):
        trials = tuple(end - side * scale * beyond for beyond in _LEVELS)
        level = (
            shift
            if shift.is_Symbol
            else offer.constant(f"{x.name}_0", Parameter(end, scale, trials=trials, is_additive=True))
        )
        offer.terms.append(sympy.sqrt(side * (x - level)))
    if plain and values.min() > -_OVERSHOOT * scale:
        low, high = (largest * limit for limit in _SATURATION_LIMITS)
        half = offer.constant("K", _positive(largest * np.array(_HALF_SATURATIONS), low, high))
        capacity = offer.constant(
            "K", _positive(largest * np.array(_CAPACITIES), 1e-6 * largest, 1e6 * largest)
        )
        offer.terms += [sympy.sqrt(x), x / (half + x), x * sympy.log(capacity / x)]


def _add_curves(offer: _Offer, states: Sequence[sympy.Symbol], grid: ShootingGrid) -> None:
    """For one signal: a saturation on both sides of zero, and an exponential."""
    x, values, scale = states[0], grid.signals[:, 0], grid.scale[0]
    largest = np.abs(values).max()
    if takes_both_signs(values):
        high, low = (1 / (largest * limit) for limit in _SATURATION_LIMITS)
        slope = offer.constant("k", _positive(1 / (largest * np.array(_HALF_SATURATIONS)), low, high))
        offer.add_unrequested(sympy.tanh(slope * x))
    if len(states) == 1:
        most = _MOST_E_FOLDINGS / largest
        trials = tuple(np.clip(np.array(_E_FOLDINGS) / scale, -most, most).tolist())
        rate = offer.constant("k", Parameter(trials[0], 0.5 / largest, -most, most, trials, is_additive=True))
        offer.add_unrequested(sympy.exp(rate * x))


def _add_stops(offer: _Offer, output: sympy.Expr, grid: ShootingGrid, i: int, pushed: int) -> None:
    """Where a signal is cut off, its state may be too: by an overflow, an end stop or a clamp."""
    for limited in sorted(output.atoms(Min, Max), key=str):
        [x], [limit] = output.free_symbols, (side for side in limited.args if side.is_Number)
        # A hard stop has no best stiffness, and the samples cannot show more than this.
        most = (_STIFFEST_STOP / grid.inputs.step) ** (1 + (pushed != i))
        excess, bounds = (x - limit, (-most, 0.0)) if limited.func is Min else (limit - x, (0.0, most))
        offer.terms.append(stop := Max(excess, 0))
        offer.only_for[stop], offer.bounds[stop] = pushed, bounds


def _add_actuator(offer: _Offer, u: sympy.Symbol, values: Array, levels: int) -> None:
    """An actuator may saturate on both sides. Few levels of its input cannot show that."""
    if takes_both_signs(values) and levels > _LEVELS_FOR_A_CURVE:
        largest = np.abs(values).max()
        high, low = (1 / (largest * limit) for limit in _SATURATION_LIMITS)
        slope = offer.constant("k", _positive(1 / (largest * np.array(_HALF_SATURATIONS)), low, high))
        offer.add_unrequested(sympy.tanh(slope * u))


def _add_friction(offer: _Offer, v: sympy.Symbol, grid: ShootingGrid, i: int) -> None:
    """Coulomb's friction on a speed that reaches zero. Quadratic drag is a plain power unless it turns."""
    values, terms = grid.guess[:, i], []
    if takes_both_signs(values):
        terms.append(v * sympy.Abs(v))
    # A driven speed that only touches zero cannot tell friction from a constant.
    if terms or np.mean(np.abs(values) < _OVERSHOOT * grid.scale[i]) > _TIME_AT_REST * grid.is_driven:
        terms.append(sympy.sign(v))
    offer.terms += terms
    offer.only_for |= dict.fromkeys(terms, i)


def _positive(trials: Array, low: float, high: float) -> Parameter:
    return Parameter(trials[0], low, low, high, tuple(trials.tolist()))
