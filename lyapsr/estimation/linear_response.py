"""A linear model of a driven record, from which dead times and hidden states are first guessed.

It is S. Grivet-Talocia's time-domain vector fitting: filter inputs and output by trial poles, regress, and
move the poles to the zeros of the fitted denominator.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ..core.checks import Array
from ..core.derivatives import smooth
from .filtering import Stretch, even_stretches, filtered
from .grid import ShootingGrid

ERROR_RATIO_PER_STATE = 0.9
"""One more state helps a first guess if it leaves less than this share of the error."""

_NODES, _MAX_POLES = 2_000, 6
# Relocations of the poles: from the first guess, and at each trial dead time.
_RELOCATIONS, _RELOCATIONS_PER_DELAY = 6, 2
# Trial dead times: so many, about so many radians apart at first, and within this share of a run.
_DELAYS, _RADIANS_PER_DELAY, _LONGEST_DELAY = 24, 0.15, 0.25
# A dead time is worth a start if it leaves less than this share of the variance.
_WORTH_A_DELAY = 0.8
# Poles stay between this share of one over the duration, and so many times one over the step.
_SLOWEST, _FASTEST = 0.02, 2.5
# What a nonlinear record adds to the linear model's rate is smoothed over so many radians.
_RADIANS_PER_WINDOW = 1.0


class _Response(NamedTuple):
    """Of one output: the sum of the modes z' = pole z + residues · (u - mean), and a constant."""

    poles: Array
    residues: Array  # (poles, inputs)
    constant: float
    variance: float


@dataclass(frozen=True)
class LinearResponse:
    """`errors` are the root mean squares that it leaves, over the outputs' scales."""

    grid: ShootingGrid
    delays: Array
    outputs: tuple[_Response, ...]

    @classmethod
    def of(cls, grid: ShootingGrid, states: int, delays: Array) -> "LinearResponse":
        """`delays` are NaN where they are to be found."""
        part, size = grid.at_most(_NODES), min(states, _MAX_POLES)
        stretches, found = even_stretches(part), np.nan_to_num(delays)
        first: Array = -grid.frequency * np.geomspace(0.3, 3, size)

        def fitted(trial: Array, poles: list[Array], relocations: int) -> tuple[float, list[_Response]]:
            u = [stretch.inputs(part, trial) for stretch in stretches]
            each = [_relocated(stretches, u, i, own, relocations) for i, own in enumerate(poles)]
            return float(np.mean([np.log(response.variance) for response in each])), each

        misfit, best = fitted(found, [first] * len(grid.y_scale), _RELOCATIONS)
        for j in np.flatnonzero(np.isnan(delays)):
            least, latest = misfit + np.log(_WORTH_A_DELAY), best
            for delay in _trial_delays(part, stretches):
                trial = np.where(np.arange(len(found)) == j, delay, found)
                value, latest = fitted(trial, [each.poles for each in latest], _RELOCATIONS_PER_DELAY)
                if value < least:
                    least, misfit, found, best = value, value, trial, latest
        return cls(grid, found, tuple(fitted(found, [each.poles for each in best], _RELOCATIONS)[1]))

    @property
    def errors(self) -> Array:
        return np.sqrt([response.variance for response in self.outputs])

    def states(self, order: int) -> Array:
        """`(nodes, order × outputs)`: the signals, then their rates without what the inputs add directly."""
        grid = self.grid
        guess = np.zeros((len(grid.t), order, len(self.outputs)))
        for segment, stretch in zip(grid.segments, even_stretches(grid, least=1), strict=True):
            if len(stretch.t) > 1:
                u = stretch.inputs(grid, self.delays)
                for i, response in enumerate(self.outputs):
                    rates = self._rates(stretch, u, i, response, order).T
                    guess[segment, :, i] = np.transpose(
                        [np.interp(grid.axis[segment], stretch.t, rate) for rate in rates]
                    )
        guess *= grid.y_scale
        guess[:, 0] = grid.signals
        return guess.reshape(len(grid.t), -1)

    def _rates(self, stretch: Stretch, u: Array, i: int, response: _Response, order: int) -> Array:
        poles, step = response.poles, stretch.step
        modes = np.einsum("tkj,kj->tk", filtered(u, poles, step), response.residues)
        free, left = stretch.free_response(poles), stretch.y[:, i] - response.constant - modes.sum(axis=1)
        modes += free * np.linalg.lstsq(free, left, rcond=1e-6)[0]
        powers = poles[:, None] ** np.arange(order)
        rates = (modes @ powers).real
        # In x' = next + b u, the next state also holds the mean that was taken out of u.
        rates[:, 1:] -= (powers[:, :-1].T @ response.residues).real @ self.grid.u_mean
        if order > 1 and len(stretch.t) > 4:
            widest = _RADIANS_PER_WINDOW / (self.grid.frequency * step)
            rates[:, 1] += smooth((stretch.y[:, i] - rates[:, 0])[:, None], stretch.t, widest=widest)[1][:, 0]
        return rates


def _trial_delays(grid: ShootingGrid, stretches: list[Stretch]) -> Array:
    """Further apart as they grow."""
    longest = _LONGEST_DELAY * max(t[-1] - t[0] for t, _ in stretches)
    first = max(grid.radians_per_step, _RADIANS_PER_DELAY) / grid.frequency
    counts = np.arange(1, _DELAYS + 1)
    delays = first * (counts + (counts / 6) ** 3)
    return delays[delays < longest]


def _relocated(stretches: list[Stretch], u: list[Array], i: int, poles: Array, times: int) -> _Response:
    y = np.concatenate([stretch.y[:, i] for stretch in stretches])
    step, duration = min(stretch.step for stretch in stretches), max(t[-1] - t[0] for t, _ in stretches)
    for left in range(times, -1, -1):
        blocks = []
        for stretch, means in zip(stretches, u, strict=True):
            own = (stretch.y[1:, i] + stretch.y[:-1, i]) / 2
            modes = filtered(np.column_stack([means, -own]), poles, stretch.step)
            blocks.append(modes[:, :, : None if left else -1])
        forced = np.concatenate(blocks)
        starts = block_diag(*(stretch.free_response(poles) for stretch in stretches))
        design = np.column_stack([forced.reshape(len(y), -1), starts, np.ones(len(y))])
        norms = np.linalg.norm(design, axis=0) + 1e-300
        solution = np.linalg.lstsq(design / norms, y, rcond=1e-10)[0] / norms
        residues = solution[: forced[0].size].reshape(forced.shape[1:])
        if left:
            # The polynomial is real up to rounding, which keeps the poles in pairs.
            moved = np.roots(np.poly(np.diag(poles) - residues[:, -1]).real).astype(complex)
            decay = np.abs(moved.real).clip(_SLOWEST / duration, _FASTEST / step)
            # Equal poles would give equal columns.
            poles = -decay * (1 + 1e-3 * np.argsort(np.argsort(decay)) * (moved.imag == 0))
            poles = poles + 1j * moved.imag.clip(-_FASTEST / step, _FASTEST / step)
    variance = float(np.mean(np.abs(y - design @ solution) ** 2)) + 1e-300
    return _Response(poles, residues, float(solution[-1].real), variance)
