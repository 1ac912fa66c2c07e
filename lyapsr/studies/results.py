"""What a study returns: its cells, and tables of them."""

import math
from collections import Counter
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from ..errors import InputError
from ..metrics import coefficient_error, coefficients, has_true_terms
from ..model import Model
from .runner import Answer

if TYPE_CHECKING:
    from pandas import DataFrame


@dataclass(frozen=True)
class Cell:
    """One fit of a study.

    Attributes
    ----------
    settings
        What sets this fit apart from the others, by name.
    outcome
        "true" or "wrong" terms, or "fitted" where the truth is not known. Without a model: "infeasible",
        "not stable", "failed" or "not run".
    model, message
        The model, or why there is none.
    truth
        What the model is compared with, if anything.
    error
        Its relative coefficient error, or NaN.
    cached
        Whether the fit came from the disk cache.
    """

    settings: dict[str, Any]
    outcome: str
    model: Model | None
    message: str
    truth: Any
    error: float
    cached: bool


def judged(settings: dict[str, Any], answer: Answer, truth: Any) -> Cell:
    """A cell, with its model compared with the truth."""
    outcome, error = answer.outcome, math.nan
    if answer.model is not None and truth is not None:
        outcome = "true" if has_true_terms(answer.model, truth) else "wrong"
        error = coefficient_error(answer.model, truth)
    return Cell(settings, outcome, answer.model, answer.message, truth, error, answer.cached)


@dataclass(frozen=True, repr=False)
class Study:
    """Cells, in the order of their settings."""

    cells: tuple[Cell, ...]

    def __getitem__(self, settings: tuple[Any, ...]) -> Cell:
        for cell in self.cells:
            if tuple(cell.settings.values()) == settings:
                return cell
        raise InputError(
            f"The study has no cell {settings!r}. Index it by {', '.join(self.cells[0].settings)}."
        )

    def values(self, setting: str) -> list[Any]:
        """The values that one setting takes.

        Parameters
        ----------
        setting
            Its name, as in `Cell.settings`.
        """
        return list(dict.fromkeys(cell.settings[setting] for cell in self.cells))

    def table(self) -> "DataFrame":
        """One row per cell: settings, outcome, error, loss, terms in f and V, and whether it has a region."""
        from pandas import DataFrame

        return DataFrame([_row(cell) for cell in self.cells])

    def __repr__(self) -> str:
        outcomes = Counter(cell.outcome for cell in self.cells)
        head = ", ".join(f"{number} {outcome}" for outcome, number in sorted(outcomes.items()))
        if cached := sum(cell.cached for cell in self.cells):
            head += f" ({cached} from the cache)"
        failures = dict.fromkeys(cell.message for cell in self.cells if cell.outcome == "failed")
        return "\n  ".join([f"{len(self.cells)} cells: {head}", *failures])


class NoiseStudy(Study):
    """The result of `noise_study`. `study[method, noise, seed]` is one `Cell`, and `cells` holds all."""

    def summary(self) -> "DataFrame":
        """By method and noise: the median error, and how many fits gave a model, the true terms, a region."""
        table = self.table().assign(true=lambda rows: rows["outcome"] == "true")
        return table.groupby(["method", "noise"], sort=False).agg(
            median_error=("error", "median"),
            models=("terms", "count"),
            true_terms=("true", "sum"),
            proved=("proved", "sum"),
        )


class ComplexitySweep(Study):
    """The result of `complexity_sweep`. `study[max_terms, max_lyapunov_terms]` is one `Cell`."""

    def front(self) -> "DataFrame":
        """The rows of `table` that no model beats with as few terms, in f and V together."""
        table = self.table().dropna(subset="loss")
        table = table.assign(size=table["terms"] + table["lyapunov_terms"])
        # Losses that differ by rounding alone are ties, which the cell with the tightest limits wins.
        tie = 1e-4 * table["loss"].max()
        kept, best = [], math.inf
        for _, rows in table.groupby("size"):
            if (least := rows["loss"].min()) < best - tie:
                kept.append(rows.index[rows["loss"] <= least + tie][0])
                best = least
        return table.loc[kept]


def _row(cell: Cell) -> dict[str, Any]:
    row = {**cell.settings, "outcome": cell.outcome, "error": cell.error}
    row |= {"loss": math.nan, "terms": math.nan, "lyapunov_terms": math.nan, "proved": False}
    if (model := cell.model) is not None:
        row["loss"] = math.nan if model.report.loss is None else model.report.loss
        row["terms"] = len(model.report.estimates or coefficients(model.f, model.states))
        row["lyapunov_terms"] = 0 if model.V is None else len(model.V.as_ordered_terms())
        row["proved"] = model.region is not None
    return row | {"message": cell.message}
