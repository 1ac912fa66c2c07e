"""How a `Model` prints: its equations, and only those claims that are proved for them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np
import sympy

from . import claims, printing
from .core.checks import Box
from .core.decimals import exact
from .core.expressions import show
from .core.names import names_from_labels, unused
from .core.units import Signal, unit_of
from .layout import Layout
from .proof.check.containment import bounds_on_target
from .proof.check.region import Region, is_proved_for
from .quantities import Response
from .report import Report
from .validation.prediction import Subject


class ModelText:
    """The attributes are those of `Model`."""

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
        """What to call the outputs."""
        taken, numbered = [x.name for x in self.states], [f"y{k + 1}" for k in range(len(self.outputs))]
        names = names_from_labels(self.labels if len(self.labels) == len(self.outputs) else numbered)
        own = [unused(f"{name}_measured", taken) if name in taken else name for name in names]
        return tuple(y.name if y in self.states else name for y, name in zip(self.outputs, own, strict=True))

    @property
    def _output_bounds(self) -> Box | None:
        region = self._proved_region
        return None if region is None else bounds_on_target(region, self.outputs)

    @property
    def _printed(self) -> printing.Equations:
        measured = {
            name: y for name, y in zip(self._signals, self.outputs, strict=True) if y not in self.states
        }
        return printing.Equations(
            self.states, self.f, self.V, measured, self.report.symbols, self.equilibrium
        )

    @property
    def _proved_region(self) -> Region | None:
        return self.region if is_proved_for(self.region, self.f, self.states) else None

    def _sentence(self, region: Region) -> str:
        same_V = self.V is not None and exact(self.V) == exact(region.V)
        return claims.region_sentence(region, None if same_V else region.V, self.f)

    @property
    def _response(self) -> Response:
        region, equilibrium = self._proved_region, self.equilibrium
        if region is not None and region._wide_target is None and not self.inputs:
            equilibrium = region.equilibrium
        return Response(
            cast(Subject, self),
            _with_units(self._signals, self.labels),
            _with_units([u.name for u in self.inputs], self.report.input_labels),
            equilibrium,
        )

    def _equilibrium_lines(self, region: Region | None) -> list[str]:
        if region is not None and region._wide_target is None:
            return [f"Equilibrium: {region._shown_equilibrium}"]
        if self.equilibrium is None:
            return []
        # Without a region, the box from the first start to the equilibrium sets the digits.
        box = np.sort([self.equilibrium, *self.report.starts[:1]], axis=0).T
        return [f"Equilibrium: {show(self.equilibrium, box if self.report.starts else None)}"]

    def _proof_lines(self, signals: Sequence[Signal]) -> claims.ProofLines:
        """With the equilibrium, and with how the inputs act."""
        region = self._proved_region
        setting = printing.input_lines(self.inputs, self.hold, self.delays, self.report.input_means)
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
        response = self._response
        quantities = response.quantities()
        equations, long_V = self._printed.with_long_V_apart()
        proof = self._proof_lines([*response.outputs, *response.inputs])
        findings = [claims.as_claim(line) if self._loaded else line for line in self.report.findings]
        return Layout(
            equations,
            errors=printing.error_lines(self.report, response.outputs),
            quantities=quantities,
            conditions=[*response.conditions(), *printing.error_bar_lines(quantities)],
            verdict=[*proof.brief, *findings],
            warnings=proof.warnings,
            proof=[*long_V, *proof.full],
        )

    def __repr__(self) -> str:
        return self._layout.text()

    def _summary(self) -> str:
        details = printing.report_lines(self.report, loaded=self._loaded, with_time=True)
        return replace(self._layout, details=details).text()

    def _repr_markdown_(self) -> str:
        # Without the time taken, a notebook that is run again shows the same.
        details = printing.report_lines(self.report, loaded=self._loaded, with_time=False)
        return replace(self._layout, details=details).markdown()

    def _repr_latex_(self) -> str:
        return f"$${self._layout.latex()}$$"


def _with_units(names: Sequence[str], labels: Sequence[str]) -> list[Signal]:
    units = map(unit_of, labels) if len(labels) == len(names) else [""] * len(names)
    return [Signal(name, unit) for name, unit in zip(names, units, strict=True)]
