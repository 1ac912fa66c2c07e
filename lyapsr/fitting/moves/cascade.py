"""The move to hidden states in series before the signals: a valve, an upstream tank, an elastic shaft.

Such a plant has no short form in the signals' rates. Its stages have a gain of one, which fixes the units of
their states as the input's.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import sympy

from ...core.checks import Array
from ...core.dynamics import Dynamics
from ...core.names import unused
from ..estimation import unfitted
from ..forms import bare_form, clipped, first_structure, inheriting, with_library
from ..free_run import follows_record
from ..guesses.stage_poles import Cascade, likely_cascade
from ..laws import takes_both_signs
from ..prior import degree
from ..score import Candidate
from ..structure import Form, Parameter, Structure
from ..task import Task
from .centre import first_centre
from .terms import change_terms

# A stage's constant moves by factors down to this share of its guess, and can reach zero below that.
_SMALL_SHARE = 0.3


def add_cascade(best: Candidate, task: Task) -> Iterator[Structure]:
    """Where the best model is nonlinear, and either has hidden states or leaves more than white noise."""
    structure, wanted = best.structure, task.wanted
    record = structure.record
    if not record.is_driven or wanted.order is not None or wanted.equations is not None:
        return
    has_hidden_states = structure.form.order > 1
    may_be_nonlinear = bool(structure.nonlinear_terms) or not follows_record(best)
    if not may_be_nonlinear and not (has_hidden_states and record.signals > 1):
        return
    if not (structure.leaves_error or has_hidden_states or len(structure.nonlinear_terms) > 2):
        return
    if task.is_new("cascade") and (
        cascade := likely_cascade(record, structure.delays, wanted.delays, task.budget)
    ):
        yield from _in_cascade(cascade, structure, task)
    if (cascade := _of_two_lags(best)) and task.is_new("cascade of two lags"):
        yield from _in_cascade(cascade, structure, task)


def _of_two_lags(best: Candidate) -> Cascade | None:
    """Two lags that need several nonlinear terms in the signal's rates may need one each in series.

    Their own poles are then a better guess than one from the raw record, which knows of no disturbance.
    """
    structure, poles = best.structure, best.poles
    dynamics = structure.dynamics
    has_rate = len(dynamics.states) == 2 and dynamics.known[0] == dynamics.states[1]
    if not has_rate or len(dynamics.inputs) > 1 or len(structure.nonlinear_terms) < 2:
        return None
    if np.any(np.abs(poles.imag) > -poles.real):
        return None
    return Cascade(0, (-float(np.abs(poles).mean()),), structure.delays)


def _in_cascade(cascade: Cascade, structure: Structure, task: Task) -> Iterator[Structure]:
    """With what the `structure` knows of the sensors."""
    record, wanted = structure.record, task.wanted
    states = np.hstack([record.smooth, cascade.states(record)])
    layout = _Layout(clipped(wanted.frame(1), record), cascade, states)
    equilibrium = None if wanted.equilibrium is None else layout.at_rest(wanted.equilibrium, record.u_mean)
    bare = bare_form(layout.frame, record, states, equilibrium)
    form = with_library(bare, record, wanted, first_centre(bare, record), connect=layout.connected)
    first = first_structure(form, record, wanted, states[record.is_first], cascade.delays)
    # The stages' guess is good, and noise on them would only hide it.
    on_signals = tuple(each for each in first.disturbances if each.target < record.signals)
    first = inheriting(first.but(disturbances=on_signals), structure)
    # The signals may depend on the last stage only through a curve, and a linear fit would lose its poles.
    if (guess := unfitted(first)) is not None:
        yield from itertools.islice(change_terms(guess, task), 1)
    yield first


@dataclass(frozen=True)
class _Layout:
    """The equations of a cascade in front of `plant`, whose states are the signals."""

    plant: Dynamics
    cascade: Cascade
    guess: Array  # (nodes, states)

    @cached_property
    def stages(self) -> list[tuple[sympy.Symbol, ...]]:
        """The states of each: u_lag, or u_mode and u_mode_dot."""
        taken, stages = [symbol.name for symbol in self.plant.variables], []
        for pole in self.cascade.poles:
            name, stage = self.plant.inputs[self.cascade.source].name, []
            for ending in ("_mode", "_dot") if pole.imag else ("_lag",):
                name = unused(name + ending, taken)
                taken.append(name)
                stage.append(sympy.Symbol(name))
            stages.append(tuple(stage))
        return stages

    @cached_property
    def frame(self) -> Dynamics:
        """With the modes' rates, but not yet with the stages' own laws."""
        states, known, learned = list(self.plant.states), list(self.plant.known), list(self.plant.learned)
        for stage in self.stages:
            states += stage
            known += [*stage[1:], sympy.S.Zero]
            learned.append(len(states) - 1)
        return replace(self.plant, states=tuple(states), known=tuple(known), learned=tuple(learned))

    def at_rest(self, signals: Array, u: Array) -> Array:
        """All states, under constant inputs."""
        hidden = [(u[self.cascade.source], 0.0)[: len(stage)] for stage in self.stages]
        return np.concatenate([signals, *hidden])

    def connected(self, form: Form) -> Form:
        """The stages get their linear laws, and each equation keeps the terms in its states and its feed."""
        dynamics, source = form.dynamics, self.plant.inputs[self.cascade.source]
        feeds, known = [source, *(stage[0] for stage in self.stages)], list(dynamics.known)
        direct = [*_within(dynamics, {*self.plant.variables, feeds[-1]} - {source}), source]
        if takes_both_signs(self._guess_at(feeds[-1])):
            # A tachometer or a rectifier shows only the size of what feeds it.
            direct.append(sympy.Abs(feeds[-1]))
        rows = [direct] * len(self.plant.learned)
        constants: dict[sympy.Symbol, Parameter] = {}
        bounds = dict(form.bounds)
        for feed, stage, pole in zip(feeds, self.stages, self.cascade.poles, strict=False):
            law, guesses = _linear_law(feed, stage, pole, [s.name for s in dynamics.arguments])
            known[dynamics.states.index(stage[-1])] = law
            constants |= {
                name: Parameter(guess, _SMALL_SHARE * guess, 0.0) for name, guess in guesses.items()
            }
            # Any other constant or linear term would only change the state's zero or its unit.
            own = _within(dynamics, {feed, *stage})
            rows.append([term for term in own if degree(term, dynamics.variables) not in (0, 1)])
            if len(stage) == 1 and self._guess_at(stage[0]).min() > 0:
                # Torricelli's tank, written in its outflow. With the other sign, a small flow would run away.
                tank = (feed - stage[0]) / stage[0]
                rows[-1].append(tank)
                bounds[tank] = 0.0, np.inf
        terms = tuple(dict.fromkeys(itertools.chain(*rows)))
        barred = [
            set(itertools.compress(dynamics.terms, ~row)) for row in form.allowed.reshape(len(rows), -1)
        ]
        excluded = [[t not in row or t in bar for t in terms] for row, bar in zip(rows, barred, strict=True)]
        parameters = (*dynamics.parameters, *constants)
        return replace(
            form,
            dynamics=replace(dynamics, known=tuple(known), terms=terms, parameters=parameters),
            description=f"{form.description}, in a cascade",
            parameters=(*form.parameters, *constants.values()),
            excluded=np.array(excluded),
            bounds=bounds,
            stands_for={feeds[-1]: source},
        )

    def _guess_at(self, state: sympy.Symbol) -> Array:
        return self.guess[:, self.frame.states.index(state)]


def _within(dynamics: Dynamics, variables: set[sympy.Symbol]) -> Iterator[sympy.Expr]:
    """The terms that hold no other variables than these."""
    others = set(dynamics.variables) - variables
    return (term for term in dynamics.terms if not term.free_symbols & others)


def _linear_law(
    feed: sympy.Symbol, stage: tuple[sympy.Symbol, ...], pole: complex, taken: list[str]
) -> tuple[sympy.Expr, dict[sympy.Symbol, float]]:
    """The rate of the stage's last state, and a guess at each of its constants."""
    rate, stiffness, damping = (
        sympy.Symbol(unused(f"{stage[0].name}_{name}", taken)) for name in ("rate", "stiffness", "damping")
    )
    if len(stage) == 1:
        return rate * (feed - stage[0]), {rate: -pole.real}
    law = stiffness * (feed - stage[0]) - damping * stage[1]
    return law, {stiffness: abs(pole) ** 2, damping: -2 * pole.real}
