"""Hidden states in series between an input and the signals: a valve, an upstream tank, an elastic shaft.

Such a plant has no short form in the signals' rates. Its stages have a gain of one, which fixes the units of
their states as the input's.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import sympy

from ..core.checks import Array
from ..core.dynamics import Dynamics
from ..core.names import unused
from .filtering import Stretch, even_stretches, filtered
from .grid import ShootingGrid
from .laws import takes_both_signs
from .prior import degree
from .structure import ModelStructure, Parameter

# A stage's constant moves by factors down to this share of its guess, and can reach zero below that.
_SMALL = 0.3


@dataclass(frozen=True)
class Cascade:
    """The input number `source`, after its dead time, passes through one stage for each pole.

    A real pole is a lag, z' = a (feed - z). A complex one is a mode, z'' = ω² (feed - z) - d z'.
    """

    source: int
    poles: tuple[complex, ...]
    delays: Array

    @property
    def size(self) -> int:
        return sum(1 + bool(pole.imag) for pole in self.poles)

    def response(self, u: Array, step: float) -> tuple[list[Array], Array]:
        """From the input's means over the intervals, to each state at their ends and the last stage's means.

        The stages start at rest.
        """
        states, feed = list[Array](), u - u[0]
        for pole in self.poles:
            x = filtered(feed[:, None], np.array([pole if pole.imag else pole.real]), step)[:, 0, 0]
            gain = abs(pole) ** 2 / pole.imag if pole.imag else -1j * pole.real  # so that z = Im(gain x)
            z, rate = np.imag([gain * x, gain * pole * x]).astype(float)
            states += [z + u[0], rate] if pole.imag else [z + u[0]]
            feed = (z[1:] + z[:-1]) / 2
        return states, feed + u[0]

    def first_grid(self, grid: ShootingGrid) -> ShootingGrid:
        """With these dead times, and the stages' response as the guess at their states."""
        hidden, mean = np.zeros((len(grid.t), self.size)), grid.u_mean[self.source]
        for segment, stretch in zip(grid.segments, even_stretches(grid, least=1), strict=True):
            if len(stretch.t) == 1:
                stretch = Stretch(stretch.t + [0, grid.inputs.step], stretch.y)
            states, _ = self.response(stretch.inputs(grid, self.delays)[:, self.source] + mean, stretch.step)
            hidden[segment] = np.transpose([np.interp(grid.axis[segment], stretch.t, z) for z in states])
        grid = replace(grid, inputs=grid.inputs.delayed(self.delays))
        return grid.with_guess(np.hstack([grid.signals, hidden]))


@dataclass(frozen=True)
class CascadeForm:
    """The equations of a cascade in front of `plant`, whose states are the signals."""

    plant: Dynamics
    cascade: Cascade
    grid: ShootingGrid  # with the cascade's first guess

    @cached_property
    def stages(self) -> list[tuple[sympy.Symbol, ...]]:
        """The states of each: u_lag, or u_mode and u_mode_dot."""
        taken, stages = [symbol.name for symbol in self.plant.variables], []
        for pole in self.cascade.poles:
            name = self.plant.inputs[self.cascade.source].name
            for ending in ("_mode", "_dot") if pole.imag else ("_lag",):
                taken.append(name := unused(name + ending, taken))
            stages.append(tuple(map(sympy.Symbol, taken[-1 - bool(pole.imag) :])))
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

    def at_rest(self, signals: Array) -> Array:
        """All states, under the inputs' means."""
        hidden = [(self.grid.u_mean[self.cascade.source], 0.0)[: len(stage)] for stage in self.stages]
        return np.concatenate([signals, *hidden])

    def connected(self, structure: ModelStructure) -> ModelStructure:
        """The stages get their linear laws, and each equation keeps the terms in its states and its feed."""
        dynamics, source = structure.dynamics, self.plant.inputs[self.cascade.source]
        feeds, known = [source, *(stage[0] for stage in self.stages)], list(dynamics.known)
        direct = [*self._within(dynamics, {*self.plant.variables, feeds[-1]} - {source}), source]
        if takes_both_signs(self._guess(feeds[-1])):
            # A tachometer or a rectifier shows only the size of what feeds it.
            direct.append(sympy.Abs(feeds[-1]))
        rows, constants = [direct] * len(self.plant.learned), dict[sympy.Symbol, Parameter]()
        bounds = dict(structure.bounds)
        for feed, stage, pole in zip(feeds, self.stages, self.cascade.poles, strict=False):
            law, guesses = _linear_law(feed, stage, pole, [s.name for s in dynamics.arguments])
            known[dynamics.states.index(stage[-1])] = law
            constants |= {name: Parameter(guess, _SMALL * guess, low=0.0) for name, guess in guesses.items()}
            # Any other constant or linear term would only change the state's zero or its unit.
            own = self._within(dynamics, {feed, *stage})
            rows.append([term for term in own if degree(term, dynamics.variables) not in (0, 1)])
            if len(stage) == 1 and self._guess(stage[0]).min() > 0:
                # Torricelli's tank, written in its outflow. With the other sign, a small flow would run away.
                rows[-1].append(tank := (feed - stage[0]) / stage[0])
                bounds[tank] = 0.0, np.inf
        terms, allowed = (
            tuple(dict.fromkeys(itertools.chain(*rows))),
            structure.allowed.reshape(len(rows), -1),
        )
        barred = [set(itertools.compress(dynamics.terms, ~row)) for row in allowed]
        excluded = [[t not in row or t in bar for t in terms] for row, bar in zip(rows, barred, strict=True)]
        return replace(
            structure,
            dynamics=replace(
                dynamics, known=tuple(known), terms=terms, parameters=(*dynamics.parameters, *constants)
            ),
            description=f"{structure.description}, in a cascade",
            parameters=(*structure.parameters, *constants.values()),
            excluded=np.array(excluded),
            bounds=bounds,
            simulated_states=dynamics.learned[len(self.plant.learned) :],
        )

    def _guess(self, state: sympy.Symbol) -> Array:
        return self.grid.guess[:, self.frame.states.index(state)]

    @staticmethod
    def _within(dynamics: Dynamics, variables: set[sympy.Symbol]) -> Iterator[sympy.Expr]:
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
