"""What was proved of a model, in words.

A report's text is only a record: it may come from a file, or from before the model was changed. So a sentence
says "Proved" only if it is made from a region that this process has proved for these very equations.

A `Region` is the set V <= `level`. Its `_wide_target` is the box that trajectories approach where they need
not converge to one point, as under varying inputs, and is otherwise None. `uncertain` has the ranges of the
signals that the proof allows, and `conserved` the sums of states that never change.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from decimal import Decimal
from typing import NamedTuple

import sympy

from ..core.checks import Box
from ..core.exact_numbers import exact, shortened_range
from ..core.expressions import to_text
from ..core.names import with_unit
from ..proof.check.claim_text import describe_scope, in_full, inequalities
from ..proof.check.conditions import Verdict
from ..proof.check.region import (
    Region,
    bounds_on_target,
    describe_box,
    describe_details,
    describe_equilibrium,
    holds_box,
    may_touch_box,
    uncertainty_of,
    wide_target,
)
from ..report import Report, listed

# The word "proved". The first group matches the phrases with which lyapsr denies a proof or refers to one.
_PROVED = re.compile(
    r"(?i)(\b(?:nothing (?:is|was)|no (?:region|bound) (?:of attraction was|could be|was)"
    r"|not|not be|no|outside the) )?(proved)"
)
_AROUND = " around the equilibrium converges to it."
_CHANGED = "Nothing is proved by the fit: the model was changed after it."
EDITED = "The file was edited after it was saved. Its report describes the model as it was fitted."
# A verdict on a box that says something of V. Any text on a region may follow it.
_VERDICT = re.compile(
    r"On the box (?P<box>\[[^:]*\]), V is (?P<status>proved|weak): .*?"
    r"(?P<rest> (?:Proved|This V holds|No region of attraction).*)?",
    re.DOTALL,
)


class SavedVerdict(NamedTuple):
    """What a report says of V on a box, and the text that follows."""

    box: Box
    status: str
    rest: str


def verdict_sentence(box: Box, verdict: Verdict) -> str:
    """Whether V is a Lyapunov function on the whole box, and why."""
    sides = " × ".join(f"[{in_full(low)}, {in_full(high)}]" for low, high in box)
    return f"On the box {sides}, V is {verdict.status}: {verdict.reason}"


def saved_verdict(report: Report) -> SavedVerdict | None:
    """Read a `verdict_sentence` back from a report, if it calls V proved or weak.

    A file keeps that verdict only as text, and `load` needs its box to decide it again.
    """
    if (found := _VERDICT.fullmatch(report.proof)) is None:
        return None
    try:
        sides = re.findall(r"\[([^,\]]*),([^,\]]*)\]", found["box"])
        box = tuple((float(low), float(high)) for low, high in sides)
    except ValueError:
        return None
    return SavedVerdict(box, found["status"], (found["rest"] or "").strip())


def region_sentence(region: Region, other_V: sympy.Expr | None, f: Sequence[sympy.Expr] | None = None) -> str:
    """What a model's region says. `other_V` is the region's function, where that is not the model's own.

    The region's equations are spelt out where they are not the model's `f`, as with an added disturbance.
    """
    # The level set may go on beyond the region, as below an empty tank or in a pendulum's next well.
    if may_touch_box(region):
        goal = (
            "stays in it and approaches the target" if wide_target(region) else "converges to the equilibrium"
        )
        claim = f"<= {in_full(region.level)}, within {describe_box(region)}, {goal}."
    else:
        claim = f"<= {region.level!r}{_AROUND}"
    start = "Proved: every start in the region V"
    if other_V is not None:
        start = f"Proved with another function, W = {to_text(other_V)}: every start in the region W"
    own = f is None or list(map(exact, f)) == list(map(exact, region.equations or ()))
    return " ".join([start, claim, *describe_details(region, None if own else region.equations)])


def before_sentence(report: Report, sentence: str) -> str | None:
    """What the report says before this sentence. None if it is the report of another region.

    This tells whether the report's figures, such as its coverage, belong to the region that is now shown.
    """
    # Version 0.1 had a second wording.
    released = re.sub(rf"(\.0)?{re.escape(_AROUND)}$", " converges to the equilibrium.", sentence)
    ends = (end for end in (sentence, released) if report.proof.endswith(end))
    return next(map(report.proof.removesuffix, ends), None)


def outdated(report: Report) -> Report:
    """The report of a model whose states, equations or V have been replaced."""
    return replace(report, proof=_CHANGED, findings=(), reach=None)


def edited(report: Report) -> Report:
    """The report of a file that was edited, without the statements that may no longer hold."""
    warnings = tuple(dict.fromkeys([*report.warnings, EDITED]))
    return replace(report, proof="", findings=(), reach=None, coverage=None, warnings=warnings)


def is_outdated(report: Report) -> bool:
    """Whether the report may describe other equations than the model now has."""
    return report.proof == _CHANGED or EDITED in report.warnings


def output_sentence(names: Sequence[str], bounds: Box, region: Region) -> str:
    """The outputs' bounds with every digit."""
    sentence = f"Within the target, {inequalities(names, bounds)}."
    if region.covariance is not None:
        sentence += " The outputs' own numbers are taken as fitted, without their error bars."
    return sentence


def as_claim(text: str) -> str:
    """Text that no proof in this process stands behind, with "claimed" for "proved" unless it is denied.

    Like an escape for HTML, this only changes how text shows. Nothing is decided by it.
    """

    def demoted(found: re.Match[str]) -> str:
        if found[1]:
            return found[0]
        return "Claimed" if found[2][0] == "P" else "claimed"

    return _PROVED.sub(demoted, text).replace(" is weak", " is claimed to be weak")


def plain_sentence(region: Region, outputs: Mapping[str, sympy.Expr], units: Mapping[str, str]) -> str:
    """What a proved region says of the measured signals, with no V. It claims no more than `region_sentence`.

    Bounds are rounded outwards, and the signals' ranges inwards. `units` has the model's outputs and inputs.
    """
    subject = "this model"
    if region.confidence is not None:
        subject = (
            f"every model in the {Decimal(in_full(region.confidence)).scaleb(2):f}% confidence ellipsoid"
        )
    if added := [name for name in region.uncertain if name not in units]:
        subject += f", with {listed(added)} as given below"
    ranges = []
    for name, ends in region.uncertain.items():
        low, high = map(in_full, shortened_range(*ends, outwards=False))
        ranges.append(f"any {name} from {low} to {with_unit(high, units.get(name, ''))}")
    signals = f" for {listed(ranges)}" if ranges else ""
    start = "from any start in the region given below"

    if wide_target(region) is None:
        return (
            f"Proved for {subject}: it settles to {_resting_place(region, outputs, units)}{signals}, {start}."
        )
    if region.conserved and not uncertainty_of(region):
        sums = listed([to_text(total) for total in region.conserved])
        return f"Proved for {subject}: it settles to the equilibrium with its start's {sums}, {start}."
    return f"Proved for {subject}: {_bounds(region, outputs, units)}{signals}, after a transient {start}."


def _resting_place(region: Region, outputs: Mapping[str, sympy.Expr], units: Mapping[str, str]) -> str:
    """The equilibrium in words, with the values of the measured states."""
    values = describe_equilibrium(region).strip("()").split(", ")
    measured = [
        f"{x} = {with_unit(value, units.get(x.name, ''))}"
        for x, value in zip(region.states, values, strict=True)
        if x in outputs.values()
    ]
    return f"the equilibrium {', '.join(measured)}" if measured else "the equilibrium"


def _bounds(region: Region, outputs: Mapping[str, sympy.Expr], units: Mapping[str, str]) -> str:
    """The bounds on the outputs in words, or on the states where the outputs cannot be bounded."""
    # A confidence ellipsoid covers the numbers in f, and not those in an output.
    is_covered = region.covariance is None or all(y in region.states for y in outputs.values())
    if is_covered and (bounds := bounds_on_target(region, list(outputs.values()))):
        sides = dict(zip(outputs, bounds, strict=True))
    else:
        sides = dict(zip(map(str, region.states), region.target or (), strict=True))
    parts: list[str] = []
    for name, ends in sides.items():
        low, high = map(in_full, shortened_range(*ends, outwards=True))
        verb = "" if parts else " stays"
        parts.append(f"{name}{verb} between {low} and {with_unit(high, units.get(name, ''))}")
    return ", and ".join(parts)


class ProofLines(NamedTuple):
    """What a model says of its proof."""

    brief: list[str]  # what a user must see
    full: list[str]  # the claim with V and every digit
    warnings: list[str]


def without_region(report: Report, *, loaded: bool) -> ProofLines:
    """The lines of a model that has no proved region.

    A verdict on a box stays. A sentence on a region that is gone, or that is another model's, is a claim.
    """
    brief = [report.proof.replace("Proved", "Claimed")] if report.proof else []
    return ProofLines(brief, [], _warnings(report, loaded=loaded, is_reported=False))


def with_region(report: Report, region: Region, plain: str, sentence: str, *, loaded: bool) -> ProofLines:
    """The region is proved for the model. `plain` and `sentence` say so, briefly and in full."""
    # The report may be of the region that the model was fitted with, and not of this one.
    before = before_sentence(report, sentence)
    is_reported = before is not None
    brief, full = [before.strip(), plain] if before else [plain], [sentence]
    if report.coverage is not None and is_reported:
        # Round down to a tenth of a per cent: 99.96% is not all of them. The 1e-9 makes up for float error.
        brief.append(f"The region holds {int(report.coverage * 1000 + 1e-9) / 10:g}% of the samples.")
    if report.reach is not None and report.reach > 1 and is_reported:
        full.append(f"The region reaches {report.reach:g} times as far from the equilibrium as the data.")
    # The report only says which box was asked for. That the region holds it is proved here.
    box = report.stable_on
    if len(box) == len(region.states) and holds_box(region, tuple((a, b) for a, b in box)):
        sides = (f"{in_full(a)} <= {x} <= {in_full(b)}" for x, (a, b) in zip(region.states, box, strict=True))
        brief.append(f"Proved: the region holds all of {', '.join(sides)}.")
    full.append(describe_scope(uncertainty_of(region), "the learned model"))
    return ProofLines(brief, full, _warnings(report, loaded=loaded, is_reported=is_reported))


def _warnings(report: Report, *, loaded: bool, is_reported: bool) -> list[str]:
    """The report's warnings. They may speak of a proof, which is only a claim if that region is gone."""
    is_stale = loaded or (report.coverage is not None and not is_reported)
    return [f"Warning: {as_claim(warning) if is_stale else warning}" for warning in report.warnings]
