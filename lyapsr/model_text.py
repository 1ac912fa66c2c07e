"""How a `Model` prints: its equations, and only those claims that are proved for them."""

import numpy as np
import sympy

from . import claims, printing
from .core.checks import Box
from .core.decimals import exact
from .core.expressions import show
from .core.names import names_from_labels, unused
from .proof.check.containment import bounds_on_target
from .proof.check.region import Region, is_proved_for
from .report import Report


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

    def _verdict(self) -> list[str]:
        region = self._proved_region
        findings = printing.input_lines(self.inputs, self.hold, self.delays, self.report.input_means)
        findings += [claims.as_claim(line) if self._loaded else line for line in self.report.findings]
        sentence = None if region is None else self._sentence(region)
        if region is not None and self.inputs and self._printed.outputs and (bounds := self._output_bounds):
            findings.append(claims.output_sentence(self._signals, bounds, region))
        return findings + claims.verdict_lines(self.report, sentence, region, loaded=self._loaded)

    def __repr__(self) -> str:
        lines = self._printed.lines()
        if (region := self._proved_region) and region._wide_target is None:
            lines.append(f"Equilibrium: {region._shown_equilibrium}")
        elif self.equilibrium is not None:
            # Without a region, the box from the first start to the equilibrium sets the digits.
            box = np.sort([self.equilibrium, *self.report.starts[:1]], axis=0).T
            lines.append(f"Equilibrium: {show(self.equilibrium, box if self.report.starts else None)}")
        return "\n".join(lines + self._verdict())

    def _repr_latex_(self) -> str:
        return f"$${self._printed.latex(self._verdict())}$$"
