"""What a study returns: its cells, and tables of them.

A study runs many fits, and each is one cell. Its settings, such as the method and the noise level, set it
apart from the others. The truth is what its model is compared with. A model has the equations f, and may have
a Lyapunov function V and a proved region of attraction.
"""

import math
from collections import Counter
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from ..errors import InputError
from ..metrics import Truth, coefficient_error, expanded_coefficients, has_true_terms
from ..miqcp.program import OPTIMAL_GAP
from ..model import Model
from ..proof.check.region import is_proved_for

if TYPE_CHECKING:
    from pandas import DataFrame

SettingValue = str | float


@dataclass(frozen=True)
class Cell:
    """One fit of a study.

    Attributes
    ----------
    settings : dict
        What sets this fit apart from the others, by name.
    outcome : str
        "true" or "wrong" terms, or "fitted" where the truth is not known. Without a model: "infeasible",
        "not stable", "failed" or "not run".
    model : Model or None
        The model.
    message : str
        Why there is no model.
    truth : System, Model, list of str or None
        What the model is compared with.
    error : float
        Its relative coefficient error, or NaN.
    cached : bool
        Whether the fit came from the disk cache.

    Examples
    --------
    >>> from lyapsr import fit, studies, systems
    >>> decay = systems.System(["-2*x1"], start=[1], samples=50)
    >>> study = studies.noise_study(decay, noise=[0.001], seeds=2, methods={"fit": fit}, n_jobs=1, cache=None)
    >>> study.cells[1].settings, study.cells[1].outcome
    ({'method': 'fit', 'noise': 0.001, 'seed': 1}, 'true')
    """

    settings: dict[str, SettingValue]
    outcome: str
    model: Model | None = None
    message: str = ""
    truth: Truth | None = None
    error: float = math.nan
    cached: bool = False


def scored(cell: Cell, truth: Truth | None) -> Cell:
    """Return the cell with the truth, and with the outcome and the error of its model if it has both."""
    if cell.model is None or truth is None:
        return replace(cell, truth=truth)
    try:
        outcome = "true" if has_true_terms(cell.model, truth) else "wrong"
    except InputError as error:  # The fit chose other states, which must not cost the study its other cells.
        return replace(cell, outcome="wrong", truth=truth, message=str(error))
    return replace(cell, outcome=outcome, truth=truth, error=coefficient_error(cell.model, truth))


@dataclass(frozen=True, repr=False)
class Study:
    """What both kinds of study share: their cells, in the order of their settings."""

    cells: tuple[Cell, ...]

    def __getitem__(self, settings: tuple[SettingValue, ...]) -> Cell:
        """Return the cell whose settings have these values, as in `study["fit", 0.01, 0]`."""
        for cell in self.cells:
            if tuple(cell.settings.values()) == settings:
                return cell
        raise InputError(
            f"The study has no cell {settings!r}. Index it by {', '.join(self.cells[0].settings)}."
        )

    def values(self, setting: str) -> list[SettingValue]:
        """The values that one setting takes.

        Parameters
        ----------
        setting : str
            Its name, as in `Cell.settings`.

        Returns
        -------
        list
            Each value once, in the order of the cells.
        """
        return list(dict.fromkeys(cell.settings[setting] for cell in self.cells))

    def table(self) -> "DataFrame":
        """The cells as a table.

        Returns
        -------
        pandas.DataFrame
            A row per cell: settings, outcome, error, loss, terms in f and V, and whether it has a region.
        """
        from pandas import DataFrame

        return DataFrame([_table_row(cell) for cell in self.cells])

    def __repr__(self) -> str:
        """Count the cells of each outcome, and list each distinct failure once."""
        outcomes = Counter(cell.outcome for cell in self.cells)
        counts = ", ".join(f"{number} {outcome}" for outcome, number in sorted(outcomes.items()))
        if cached := sum(cell.cached for cell in self.cells):
            counts += f" ({cached} from the cache)"
        failures = dict.fromkeys(cell.message for cell in self.cells if cell.outcome == "failed")
        return "\n  ".join([f"{len(self.cells)} cells: {counts}", *failures])


class NoiseStudy(Study):
    """The result of `noise_study`. ``study[method, noise, seed]`` is one `Cell`, and `cells` holds all.

    Examples
    --------
    >>> from lyapsr import fit, studies, systems
    >>> decay = systems.System(["-2*x1"], start=[1], samples=50)
    >>> study = studies.noise_study(decay, noise=[0.001], seeds=2, methods={"fit": fit}, n_jobs=1, cache=None)
    >>> study["fit", 0.001, 0].outcome, study.summary()["true_terms"].tolist()
    ('true', [2])
    """

    def summary(self) -> "DataFrame":
        """The results over the seeds.

        Returns
        -------
        pandas.DataFrame
            By method and noise: the median error, and how many fits gave a model, the true terms, a region.
        """
        table = self.table().assign(true=lambda rows: rows["outcome"] == "true")
        return table.groupby(["method", "noise"], sort=False).agg(
            median_error=("error", "median"),
            models=("terms", "count"),
            true_terms=("true", "sum"),
            proved=("proved", "sum"),
        )


class ComplexitySweep(Study):
    """The result of `complexity_sweep`. ``sweep[max_terms, max_lyapunov_terms]`` is one `Cell`.

    Examples
    --------
    >>> from lyapsr import studies, systems
    >>> cubic = systems.System(["-x1 - x1**3"], start=[2], samples=40)
    >>> data = systems.generate(cubic, derivatives="exact")
    >>> options = {"library": ["x1", "x1**3"], "prove": False}
    >>> sweep = studies.complexity_sweep(
    ...     data, max_terms=[1, 2], max_lyapunov_terms=[1], options=options, truth=cubic, n_jobs=1, cache=None
    ... )
    >>> sweep[2, 1].outcome, sweep.front()["size"].tolist()
    ('true', [2, 3])
    """

    def front(self) -> "DataFrame":
        """The Pareto front of loss against size.

        Returns
        -------
        pandas.DataFrame
            The rows of `table` that no model beats with as few terms, in f and V together.
        """
        table = self.table().dropna(subset="loss")
        table = table.assign(size=table["terms"] + table["lyapunov_terms"])
        # Each fit is only optimal within this gap, so losses that are closer than it tie.
        tie = OPTIMAL_GAP * table["loss"].max()
        kept = []
        least_of_smaller = math.inf
        for _, rows in table.groupby("size"):
            least = rows["loss"].min()
            if least < least_of_smaller - tie:
                # Of the cells that tie, the first has the tightest limits.
                kept.append(rows.index[rows["loss"] <= least + tie][0])
                least_of_smaller = least
        return table.loc[kept]


def _table_row(cell: Cell) -> dict[str, object]:
    """Return a cell's row of `Study.table`. The entries about its model are NaN if it has none."""
    row: dict[str, object] = {**cell.settings, "outcome": cell.outcome, "error": cell.error}
    row |= {"loss": math.nan, "terms": math.nan, "lyapunov_terms": math.nan, "proved": False}
    if (model := cell.model) is not None:
        row["loss"] = math.nan if model.report.loss is None else model.report.loss
        # A fit lists an estimate for each term. A model without any is counted from its equations.
        row["terms"] = len(
            model.report.estimates or expanded_coefficients(model.f, (*model.states, *model.inputs))
        )
        row["lyapunov_terms"] = 0 if model.V is None else len(model.V.as_ordered_terms())
        row["proved"] = is_proved_for(model.region, model.f, model.states)
    return row | {"message": cell.message}
