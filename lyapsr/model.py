"""The result of a fit."""

import os
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import sympy
from numpy.typing import ArrayLike

from . import printing
from .core.checks import Array, by_name, point, real_array
from .core.data import as_data, check_times
from .core.derivatives import differentiate
from .core.expressions import numeric
from .core.simulation import integrate, ode_function
from .errors import InputError, LyapSRWarning
from .proof.check.region import Region, is_proved
from .report import Report


@dataclass(frozen=True, repr=False)
class Model:
    """Learned equations x' = f(x), with a Lyapunov function and the region in which they converge.

    Attributes
    ----------
    states
        The states, as SymPy symbols.
    f
        One expression per state.
    V
        The Lyapunov function, or None where there is none, as for a baseline.
    equilibrium
        The state at which the model rests, or None where none is known.
    region
        Where the model is proved to converge, or None; the summary then says why.
    report
        How the model was found.
    labels
        What the measured states were called at their source.
    order
        2 where only positions were measured. The second half of the states is then their rates.
    """

    states: tuple[sympy.Symbol, ...]
    f: tuple[sympy.Expr, ...]
    V: sympy.Expr | None
    equilibrium: tuple[float, ...] | None
    region: Region | None
    report: Report
    labels: tuple[str, ...] = ()
    order: int = 1
    _loaded: bool = field(default=False, compare=False, kw_only=True)

    @property
    def names(self) -> tuple[str, ...]:
        """The states' names."""
        return tuple(state.name for state in self.states)

    def predict(self, x: Any) -> Any:
        """The derivatives f(x), shaped like `x`.

        Parameters
        ----------
        x
            One state, an array `(samples, states)`, or a list of such arrays.
        """
        if isinstance(x, list | tuple) and x and getattr(x[0], "ndim", 0) == 2:
            return [self.predict(run) for run in x]
        points, size = real_array(self._in_order(x), "x"), len(self.states)
        if size > 1 and points.shape[-1:] != (size,) or points.ndim > 1 and points.shape[-1] != size:
            raise InputError(
                f"x has shape {points.shape}. Give one column for each of {', '.join(self.names)}."
            )
        return numeric(self.f, self.states)(points.reshape(-1, size)).reshape(points.shape)

    def simulate(self, x0: Any, t: Any) -> Array:
        """The trajectory `(times, states)`. If it diverges, a warning says when, and the rest is NaN.

        Parameters
        ----------
        x0
            The state at the first time.
        t
            Rising times.
        """
        start = point(self._in_order(x0), self.states, f"x0 ({', '.join(self.names)})")
        x, failure = integrate(self.f, self.states, start, check_times(t, "t"))
        if failure:
            warnings.warn(f"The simulation {failure}. Later states are NaN.", LyapSRWarning, stacklevel=2)
        return x

    def score(self, x: Any, t: Any = None, *, x_dot: Any = None) -> float:
        """R² of the predicted derivatives, averaged over the states, as in PySINDy.

        Noise in `x` lowers the score of even the true model; compare `simulate` with such data instead.

        Parameters
        ----------
        x, t
            Trajectories, as for `fit`. A model of order 2 also takes positions alone.
        x_dot
            Their derivatives. By default they are differenced.
        """
        data = as_data(self._in_order(x), t, x_dot=self._in_order(x_dot))
        runs, rates = list(data.x), data.x_dot
        if self.order == 2 and 2 * len(data.names) == len(self.states):
            speeds = rates or [differentiate(run, times) for run, times in zip(runs, data.t, strict=True)]
            runs, rates = [np.hstack(pair) for pair in zip(runs, speeds, strict=True)], None
        measured = np.vstack(
            rates or [differentiate(r, times) for r, times in zip(runs, data.t, strict=True)]
        )
        error = np.mean((measured - self.predict(np.vstack(runs))) ** 2, axis=0)
        spread = measured.var(axis=0)
        return float(np.mean(1 - np.divide(error, spread, out=1.0 * (error > 0), where=spread > 0)))

    def to_function(self) -> Callable[[float, Any], Array]:
        """A plain `fun(t, x)` for `scipy.integrate.solve_ivp`."""
        return ode_function(self.f, self.states)

    def to_latex(self) -> str:
        """The equations and V as a LaTeX `aligned` environment, for use in math mode."""
        return printing.latex_equations(self.states, self.f, self.V)

    def summary(self) -> str:
        """The equations, what was proved, and how far to trust the fit."""
        return "\n".join([str(self), *printing.report_lines(self.report, loaded=self._loaded)])

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model as JSON, for `lyapsr.load`.

        Parameters
        ----------
        path
            The file. It is replaced whole or not at all.
        """
        from .io.storage import save

        save(self, path)

    def _in_order(self, x: Any) -> Any:
        """A DataFrame or Series that bears the states' names or labels, in the states' order."""
        if isinstance(x, list | tuple) and x and hasattr(x[0], "columns"):
            return [self._in_order(run) for run in x]
        return by_name(x, self.names, "x", self.labels) if hasattr(x, "axes") else x

    def _verdict(self) -> list[str]:
        return printing.verdict_lines(self.report, proved=is_proved(self.region, self.f))

    def __repr__(self) -> str:
        box: ArrayLike | None = self.region.box if self.region else None
        if box is None and self.equilibrium and self.report.starts:
            box = np.sort([self.equilibrium, self.report.starts[0]], axis=0).T
        lines = printing.equation_lines(self.states, self.f, self.V, self.equilibrium, box)
        return "\n".join(lines + self._verdict())

    def _repr_latex_(self) -> str:
        return f"$${printing.latex_equations(self.states, self.f, self.V, self._verdict())}$$"
