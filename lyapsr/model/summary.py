"""A model's summary: what it says, and in which order, as plain text, in a notebook and as LaTeX.

`ModelText` gathers the parts of a `Model`'s summary into a `Layout`, which renders them. The equations come
from `printing`, the gains and time constants from `quantities`, and what is proved from `claims`.

A region's `_wide_target` is the box that trajectories approach where they need not converge to one point, as
under varying inputs. It is None where they converge to the equilibrium.
"""

import html
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import sympy

from ..core.checks import Box
from ..core.decimals import exact, rounded
from ..core.dynamics import Dynamics
from ..core.expressions import show
from ..core.names import names_from_labels, unused
from ..core.units import Signal, percentage, unit_of, with_unit
from ..proof.check.region import Region, bounds_on_target, is_proved_for
from ..report import Report, listed
from ..validation.prediction import Subject
from . import claims, printing
from .quantities import Quantity, SmallSignalResponse, quantity_text, resting_state

_PROOF_TITLE = "Stability in detail"
_DETAILS_TITLE = "The fit in detail"
_WARNING_STYLE = "border-left: 4px solid #E69F00; background: #E69F0022; padding: 2px 8px"
_CELL_STYLE = "text-align: left; line-height: 1.4; padding: 2px 12px 2px 4px"
_FOLDED_STYLE = "white-space: pre-wrap; word-break: normal; margin: 4px 0 8px 16px"


@dataclass(frozen=True)
class Layout:
    """What the user came for stands first. The `proof` and the `details` go last, or fold away.

    All but the equations and the quantities are lines of plain text.
    """

    equations: printing.Equations
    errors: Sequence[str]
    quantities: Sequence[Quantity]
    conditions: Sequence[str]  # under which the quantities hold
    verdict: Sequence[str]
    warnings: Sequence[str]
    proof: Sequence[str]
    details: Sequence[str] = ()

    def text(self) -> str:
        """The summary in paragraphs of plain text, for a terminal."""
        width = max((len(quantity.name) for quantity in self.quantities), default=0)
        table = [f"{quantity.name:<{width}}  {quantity_text(quantity)}" for quantity in self.quantities]
        paragraphs = [
            [*self.equations.lines(), *self.errors],
            [*table, *self._conditions],
            [*self.verdict, *self.warnings],
            *([f"{title}:", *lines] for title, lines in self._appendices),
        ]
        return "\n\n".join("\n".join(lines) for lines in paragraphs if lines)

    def markdown(self) -> str:
        """More notebook viewers typeset formulas in Markdown than in HTML. The rest is one block of HTML."""
        return f"$$\n{self.equations.latex()}\n$$\n\n{self.html_of_words()}\n"

    def html_of_words(self) -> str:
        """All but the equations, on one line."""
        parts = [f"<p>{_escaped(line)}</p>" for line in self.errors]
        if self.quantities:
            parts.append(_table(self.quantities))
        parts += [f"<p>{_escaped(line)}</p>" for line in (*self._conditions, *self.verdict)]
        parts += [f'<p style="{_WARNING_STYLE}">{_escaped(line)}</p>' for line in self.warnings]
        for title, lines in self._appendices:
            folded = f'<pre style="{_FOLDED_STYLE}">{"<br>".join(map(_escaped, lines))}</pre>'
            parts.append(f"<details><summary>{title}</summary>{folded}</details>")
        return f"<div>{''.join(parts)}</div>"

    def latex(self) -> str:
        """The summary as one LaTeX environment, for viewers that show no Markdown."""
        table = [f"{quantity.name}: {quantity_text(quantity)}" for quantity in self.quantities]
        words = [*self.errors, *table, *self._conditions, *self.verdict, *self.warnings]
        for title, lines in self._appendices:
            words += [f"{title}:", *lines]
        return self.equations.latex(words)

    @property
    def _conditions(self) -> list[str]:
        """The conditions joined into one line, or no line if there are none."""
        return [" ".join(self.conditions)] if self.conditions else []

    @property
    def _appendices(self) -> list[tuple[str, Sequence[str]]]:
        """The title and the lines of each closing section that has anything to say."""
        parts = [(_PROOF_TITLE, self.proof), (_DETAILS_TITLE, self.details)]
        return [(title, lines) for title, lines in parts if lines]


def _table(quantities: Sequence[Quantity]) -> str:
    """The quantities as an HTML table of names and values."""
    rows = []
    for quantity in quantities:
        cells = (quantity.name, quantity_text(quantity).replace("+/-", "±"))
        rows.append("".join(f'<td style="{_CELL_STYLE}">{_escaped(cell)}</td>' for cell in cells))
    return f'<table style="margin: 0 0 8px">{"".join(f"<tr>{row}</tr>" for row in rows)}</table>'


def _escaped(text: str) -> str:
    """Text that stays text in HTML, in Markdown and under MathJax.

    A line break could end Markdown's block of HTML. What could open a formula stands in an element of its
    own, since MathJax finds no delimiter across elements.
    """
    one_line = html.escape(" ".join(text.splitlines()), quote=False)
    return re.sub(r"[$\\`@]", lambda found: f"<span>&#{ord(found[0])};</span>", one_line)


class ModelText:
    """The part of `Model` that prints it. Its attributes are those of `Model`."""

    states: tuple[sympy.Symbol, ...]
    f: tuple[sympy.Expr, ...]
    V: sympy.Expr | None
    equilibrium: tuple[float, ...] | None
    region: Region | None
    report: Report
    labels: tuple[str, ...]
    outputs: tuple[sympy.Expr, ...]
    inputs: tuple[sympy.Symbol, ...]
    hold: str | None
    delays: tuple[float, ...]
    _loaded: bool

    @property
    def _signals(self) -> tuple[str, ...]:
        """The outputs' names: a state's own, or else one from the label that no state has."""
        taken, numbered = [x.name for x in self.states], [f"y{k + 1}" for k in range(len(self.outputs))]
        names = names_from_labels(self.labels if len(self.labels) == len(self.outputs) else numbered)
        own = [unused(f"{name}_measured", taken) if name in taken else name for name in names]
        return tuple(y.name if y in self.states else name for y, name in zip(self.outputs, own, strict=True))

    @property
    def _output_bounds(self) -> Box | None:
        """Each output's `(low, high)` in the proved target, or None where no target is proved."""
        region = self._proved_region
        return None if region is None else bounds_on_target(region, self.outputs)

    @property
    def _printed(self) -> printing.Equations:
        """The equations for reading. An output that is just a state needs no line of its own."""
        measured = {
            name: y for name, y in zip(self._signals, self.outputs, strict=True) if y not in self.states
        }
        return printing.Equations(
            self.states, self.f, self.V, measured, self.report.symbols, self.equilibrium
        )

    @property
    def _proved_region(self) -> Region | None:
        """The region, if a proof in this process covers these very equations."""
        return self.region if is_proved_for(self.region, self.f, self.states) else None

    @property
    def _true_equilibrium(self) -> tuple[float, ...] | None:
        """The model's equilibrium, unless its equations were changed and no longer vanish there."""
        if self.equilibrium is None or not claims.is_outdated(self.report):
            return self.equilibrium
        dynamics = Dynamics(self.states, tuple(self.f), inputs=self.inputs)
        found = resting_state(dynamics, self.equilibrium, self.report.input_means)
        return found if found == tuple(self.equilibrium) else None

    def _sentence(self, region: Region) -> str:
        """The region's claim in full, which names its V if that is not the model's."""
        same_V = self.V is not None and exact(self.V) == exact(region.V)
        return claims.region_sentence(region, None if same_V else region.V, self.f)

    @property
    def _response(self) -> SmallSignalResponse:
        """The source of the gains and time constants. It prefers a proved equilibrium to the stored one."""
        region, equilibrium = self._proved_region, self._true_equilibrium
        if region is not None and region._wide_target is None and not self.inputs:
            equilibrium = region.equilibrium
        return SmallSignalResponse(
            cast(Subject, self),
            _with_units(self._signals, self.labels),
            _with_units([u.name for u in self.inputs], self.report.input_labels),
            equilibrium,
        )

    def _equilibrium_lines(self, region: Region | None) -> list[str]:
        """A line with the proved equilibrium, or else with the model's own, if that still holds."""
        if region is not None and region._wide_target is None:
            return [f"Equilibrium: {region._shown_equilibrium}"]
        if self._true_equilibrium is None or self.equilibrium is None:
            return []
        # Without a region, the box from the first start to the equilibrium sets the digits.
        box = np.sort([self.equilibrium, *self.report.starts[:1]], axis=0).T
        return [f"Equilibrium: {show(self.equilibrium, box if self.report.starts else None)}"]

    def _proof_lines(self, signals: Sequence[Signal]) -> claims.ProofLines:
        """What is proved, together with the equilibrium and with how the inputs act."""
        region = self._proved_region
        setting = _input_lines(self)
        equilibrium = self._equilibrium_lines(region)
        if region is None:
            lines = claims.without_region(self.report, loaded=self._loaded)
            return lines._replace(brief=[*equilibrium, *lines.brief, *setting])
        outputs = dict(zip(self._signals, self.outputs, strict=True))
        plain = claims.plain_sentence(region, outputs, {signal.name: signal.unit for signal in signals})
        lines = claims.with_region(self.report, region, plain, self._sentence(region), loaded=self._loaded)
        if self.inputs and self._printed.outputs and (bounds := self._output_bounds):
            lines.full.insert(1, claims.output_sentence(self._signals, bounds, region))
        if self.hold == "smooth" and region.uncertain:
            setting.append("A spline can overshoot its samples, and is covered only within the range.")
        return lines._replace(full=[*equilibrium, *lines.full, *setting])

    @property
    def _layout(self) -> Layout:
        """All parts of the summary but the fit's details, which only the longer forms add."""
        response = self._response
        quantities = response.quantities()
        equations, long_V = self._printed.with_long_V_apart()
        proof = self._proof_lines([*response.outputs, *response.inputs])
        conditions = response.conditions()
        if any("+/-" in quantity_text(quantity) for quantity in quantities):
            conditions.append("Error bars are one standard error.")
        findings = [claims.as_claim(line) if self._loaded else line for line in self.report.findings]
        return Layout(
            equations,
            errors=_error_lines(self.report, response.outputs),
            quantities=quantities,
            conditions=conditions,
            verdict=[*proof.brief, *findings],
            warnings=proof.warnings,
            proof=[*long_V, *proof.full],
        )

    def __repr__(self) -> str:
        return self._layout.text()

    def _summary(self) -> str:
        details = report_lines(self.report, loaded=self._loaded, with_time=True)
        return replace(self._layout, details=details).text()

    def _repr_markdown_(self) -> str:
        # Without the time taken, a notebook that is run again shows the same.
        details = report_lines(self.report, loaded=self._loaded, with_time=False)
        return replace(self._layout, details=details).markdown()

    def _repr_latex_(self) -> str:
        return f"$${self._layout.latex()}$$"


def _with_units(names: Sequence[str], labels: Sequence[str]) -> list[Signal]:
    """Each signal with the unit in its label. Without a label for each, none gets a unit."""
    units = map(unit_of, labels) if len(labels) == len(names) else [""] * len(names)
    return [Signal(name, unit) for name, unit in zip(names, units, strict=True)]


def _error_lines(report: Report, signals: Sequence[Signal]) -> list[str]:
    """The error of the free simulation, for each signal."""
    if not report.error:
        return []
    parts, has_several = [percentage(error) for error in report.error], len(report.error) > 1
    for k, (signal, noise) in enumerate(zip(signals[: len(parts)], report.noise, strict=False)):
        size = f"{noise:.2g}" if noise < 10 else f"{rounded(noise, 2):g}"
        place = f"in {signal.name}" if has_several else "of the standard deviation"
        parts[k] += f" {place} (RMS {with_unit(size, signal.unit)})"
    when = ", before the model was changed" if claims.is_outdated(report) else ""
    basis = ", each over its standard deviation" if has_several else ""
    return [f"Error of a free simulation{when}: {', '.join(parts)}{basis}"]


def _input_lines(model: ModelText) -> list[str]:
    """How the inputs act: their dead times, their course between samples, and their means."""
    names = [u.name for u in model.inputs]
    if not names:
        return []
    delays = zip(names, model.delays, strict=False)
    sentences = [f"{name} acts after a dead time of {delay:.12g}." for name, delay in delays if delay]
    course = {"linear": "a line", "smooth": "a cubic spline"}.get(model.hold or "", "constant")
    sentences.append(f"Between samples, {listed(names)} {'are' if len(names) > 1 else 'is'} {course}.")
    means = [f"{name} = {mean:.6g}" for name, mean in zip(names, model.report.input_means, strict=False)]
    if means:
        sentences.append(f"The mean input is {', '.join(means)}.")
    return [" ".join(sentences)]


def report_lines(report: Report, *, loaded: bool, with_time: bool) -> list[str]:
    """What `Model.summary` adds: how well the numbers are known, and then the search's records."""
    lines = [*_estimate_lines(report), *report.notes, *_search_lines(report, with_time=with_time)]
    if claims.is_outdated(report):
        lines.insert(0, "All of this is from before the model was changed.")
    return [claims.as_claim(line) if loaded else line for line in lines]


def _estimate_lines(report: Report) -> list[str]:
    """The table of standard errors, and the rivals."""
    lines = []
    if estimates := [e for e in (*report.parameters, *report.estimates) if e.standard_error is not None]:
        lines.append(
            f"{'Fitted numbers' if report.parameters else 'Coefficients'} and their standard errors:"
        )
        places = [f"{e.state}': {e.term}" if e.state else e.term for e in estimates]
        width = max(map(len, places))
        for place, e in zip(places, estimates, strict=True):
            lines.append(f"  {place:<{width}}  {e.value:>12.6g} +/- {e.standard_error:.2g}")
    if report.noise and not report.error:
        lines.append(f"Residual standard deviation: {', '.join(f'{value:.3g}' for value in report.noise)}")
    if report.rivals:
        lines.append("Other terms that fit about as well (information criterion above this model's):")
        lines += [f"  {rival.excess:+.1f}: {'; '.join(rival.equations)}" for rival in report.rivals]
    return lines


def _search_lines(report: Report, *, with_time: bool) -> list[str]:
    """How the search ended, its libraries, and the rounds of any repair."""
    facts = [f"{report.method}: {report.status}"]
    if report.objective is not None:
        facts.append(f"objective {report.objective:.6g}")
    if report.gap is not None:
        facts.append(f"gap {report.gap:.2%}")
    if report.solver not in ("", "none needed"):
        facts.append(f"solver {report.solver}")
    if with_time:
        facts.append(f"{report.time:.2f} s")
    lines = [", ".join(facts)]
    if report.library:
        lines.append(f"Library: {report.library}")
    if report.lyapunov_library:
        lines.append(f"Lyapunov library: {report.lyapunov_library}")
    if report.sampled_decay_rate is not None:
        lines.append(f"Decay rate of V at the samples (sampled, not proved): {report.sampled_decay_rate:.3g}")
    if report.stability_cost is not None:
        lines.append(f"Cost in fit of imposing stability: {report.stability_cost:.3g}")
    for number, step in enumerate(report.rounds, start=1):
        lines.append(f"Round {number}: V = {step.V} is {step.verdict}. {step.action}".rstrip())
    return lines
