"""What was proved of a model, in words.

A report's text is only a record: it may come from a file, or from before the model was changed. So a sentence
says "Proved" only if it is made from a region that this process has proved for these very equations. Other
text says "Claimed".

A `Region` is the set V <= `level`. Its `wide_target` is the box that trajectories approach where they need
not converge to one point, as under varying inputs, and is otherwise None. `uncertain` has the range that the
proof allows each input or disturbance, and `conserved` the sums of states that never change. With a
`confidence`, the proof covers all fitted numbers within that ellipsoid of their `covariance`.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from decimal import ROUND_DOWN, Decimal, localcontext
from typing import NamedTuple

import sympy

from ..core.checks import Box
from ..core.exact_numbers import exact, shortened_range
from ..core.expressions import to_text
from ..core.names import with_unit
from ..proof.check.claim_text import describe_scope, in_full, inequalities
from ..proof.check.conditions import Verdict
from ..proof.check.dead_time import covers_dead_time
from ..proof.check.region import (
    Region,
    bounds_on_target,
    describe_box,
    describe_details,
    describe_equilibrium,
    holds_box,
    is_proved_for,
    may_touch_box,
    uncertainty_of,
    wide_target,
)
from ..report import Report, listed
from ..validation.prediction import ModelLike

# How a `region_sentence` ends if the region is a whole level set around an equilibrium.
_USUAL_ENDING = " around the equilibrium converges to it."


def proved_region(model: ModelLike) -> Region | None:
    """The model's region, if a proof in this process covers these very equations.

    A closed loop may have a dead time inside, which the proof must then cover too. Its equations hold a
    symbol for what the dead time adds, the gap. Only where that is an input is there nothing more to cover.
    """
    dead_time = model.report.wiring.dead_time if model.report.wiring else None
    if dead_time is not None:
        is_gap_an_input = sympy.Symbol(dead_time.gap) in model.inputs
        if not (is_gap_an_input or covers_dead_time(model.region, dead_time)):
            return None
    return model.region if is_proved_for(model.region, model.f, model.states) else None


# The lines of a summary


class ProofLines(NamedTuple):
    """What a model's summary says of its proof."""

    brief: list[str]  # what a user must see
    full: list[str]  # the claim with V and every digit
    warnings: list[str]


def lines_without_region(report: Report, *, is_loaded: bool) -> ProofLines:
    """The lines of a model that has no proved region. `is_loaded` says that its report is only a claim.

    A verdict on a box stays. A sentence on a region that is gone, or that is another model's, is a claim.
    """
    brief = [report.proof.replace("Proved", "Claimed")] if report.proof else []
    return ProofLines(brief, [], _warning_lines(report, is_loaded=is_loaded, describes_region=False))


def lines_with_region(model: ModelLike, region: Region, plain: str, *, is_loaded: bool) -> ProofLines:
    """The lines of a model for which this region is proved. `plain` is the region's `plain_sentence`.

    The report's figures on the region are only shown if they are of this one. They may be of the region that
    the model was fitted with, which the user has since replaced.
    """
    report, sentence = model.report, sentence_for(model, region)
    opening = text_before(report, sentence)  # such as a verdict on a box
    describes_region = opening is not None
    brief = [opening.strip(), plain] if opening else [plain]
    full = [sentence]
    if describes_region and report.coverage is not None:
        with localcontext(rounding=ROUND_DOWN):  # 99.96% is not all of them.
            percent = f"{_as_percent(report.coverage):.1f}".removesuffix(".0")
        brief.append(f"The region holds {percent}% of the samples.")
    if describes_region and report.reach is not None and report.reach > 1:
        full.append(f"The region reaches {report.reach:g} times as far from the equilibrium as the data.")
    # The report only says on which box the user stated the plant to be stable. That the region holds this box
    # is proved here.
    box = tuple((low, high) for low, high in report.stable_on)
    if len(box) == len(region.states) and holds_box(region, box):
        sides = (f"{in_full(a)} <= {x} <= {in_full(b)}" for x, (a, b) in zip(region.states, box, strict=True))
        brief.append(f"Proved: the region holds all of {', '.join(sides)}.")
    full.append(describe_scope(uncertainty_of(region), "the learned model"))
    warning_lines = _warning_lines(report, is_loaded=is_loaded, describes_region=describes_region)
    return ProofLines(brief, full, warning_lines)


def _warning_lines(report: Report, *, is_loaded: bool, describes_region: bool) -> list[str]:
    """The report's warnings as lines of the summary, with "claimed" for a "proved" that nothing backs.

    That is so if the report `is_loaded` from a file, or if it was written for a region that is gone.
    `describes_region` says that it was written for the very region that the model has now.
    """
    had_region = report.coverage is not None  # This is the share of the samples that a region held.
    is_only_claimed = is_loaded or (had_region and not describes_region)
    texts = map(as_claim, report.warnings) if is_only_claimed else report.warnings
    return [f"Warning: {text}" for text in texts]


def _as_percent(share: float) -> Decimal:
    """A share in per cent, without the rounding error that multiplying a float by 100 would add."""
    return Decimal(in_full(share)).scaleb(2)


# A region's claim in full


def sentence_for(model: ModelLike, region: Region) -> str:
    """The region's claim in full. It spells out its V and its equations where those are not the model's."""
    has_same_V = model.V is not None and exact(model.V) == exact(region.V)
    return region_sentence(region, None if has_same_V else region.V, model.f)


def region_sentence(
    region: Region, other_V: sympy.Expr | None = None, f: Sequence[sympy.Expr] | None = None
) -> str:
    """A region's claim with every digit. `other_V` is its function, where that is not the model's own V.

    The region's equations are spelt out where they are not the model's `f`, as with an added disturbance.
    """
    start = "Proved: every start in the region V"
    if other_V is not None:
        start = f"Proved with another function, W = {to_text(other_V)}: every start in the region W"
    claim = f"<= {region.level!r}{_USUAL_ENDING}"
    # The level set may go on beyond the region's box, as below an empty tank or in a pendulum's next well.
    if may_touch_box(region):
        goal = "converges to the equilibrium"
        if wide_target(region):
            goal = "stays in it and approaches the target"
        claim = f"<= {in_full(region.level)}, within {describe_box(region)}, {goal}."
    has_same_f = f is None or list(map(exact, f)) == list(map(exact, region.equations or ()))
    return " ".join([start, claim, *describe_details(region, None if has_same_f else region.equations)])


def text_before(report: Report, sentence: str) -> str | None:
    """What the report's text on the proof says before this `region_sentence`. None if it ends otherwise.

    This tells whether the report's figures, such as its coverage, belong to the region that is now shown.
    """
    # Files of version 0.1 have a second wording.
    older_wording = re.sub(rf"(\.0)?{re.escape(_USUAL_ENDING)}$", " converges to the equilibrium.", sentence)
    for wording in (sentence, older_wording):
        if report.proof.endswith(wording):
            return report.proof.removesuffix(wording)
    return None


def output_sentence(names: Sequence[str], bounds: Box, region: Region) -> str:
    """The bounds, with every digit, that these outputs keep while the state is in the region's target."""
    sentence = f"Within the target, {inequalities(names, bounds)}."
    if region.covariance is not None:
        sentence += " The outputs' own numbers are taken as fitted, without their error bars."
    return sentence


# A region's claim in brief


def plain_sentence(region: Region, outputs: Mapping[str, sympy.Expr], units: Mapping[str, str]) -> str:
    """What a proved region says of the measured signals, with no V. It claims no more than `region_sentence`.

    So bounds are rounded outwards, and the ranges that the proof assumes inwards. `outputs` has the model's
    by name, and `units` the unit of each of its outputs and inputs.
    """
    subject = "this model"
    if region.confidence is not None:
        subject = f"every model in the {_as_percent(region.confidence):f}% confidence ellipsoid"
    # What is uncertain and no input, so that `units` lacks it, is a disturbance that the user added.
    if disturbances := [name for name in region.uncertain if name not in units]:
        subject += f", with {listed(disturbances)} as given below"
    ranges = []
    for name, ends in region.uncertain.items():
        low, high = map(in_full, shortened_range(*ends, outwards=False))
        ranges.append(f"any {name} from {low} to {with_unit(high, units.get(name, ''))}")
    for_ranges = f" for {listed(ranges)}" if ranges else ""
    start = "from any start in the region given below"

    if wide_target(region) is None:
        equilibrium = _equilibrium_in_words(region, outputs, units)
        return f"Proved for {subject}: it settles to {equilibrium}{for_ranges}, {start}."
    if region.conserved and not uncertainty_of(region):
        sums = listed([to_text(total) for total in region.conserved])
        return f"Proved for {subject}: it settles to the equilibrium with its start's {sums}, {start}."
    bounds = _bounds_in_words(region, outputs, units)
    return f"Proved for {subject}: {bounds}{for_ranges}, after a transient {start}."


def _equilibrium_in_words(region: Region, outputs: Mapping[str, sympy.Expr], units: Mapping[str, str]) -> str:
    """Such as "the equilibrium T = 20 °C". Only the states that are measured are named."""
    values = describe_equilibrium(region).strip("()").split(", ")  # as text, with the digits that are proved
    measured = [
        f"{x} = {with_unit(value, units.get(x.name, ''))}"
        for x, value in zip(region.states, values, strict=True)
        if x in outputs.values()
    ]
    return f"the equilibrium {', '.join(measured)}" if measured else "the equilibrium"


def _bounds_in_words(region: Region, outputs: Mapping[str, sympy.Expr], units: Mapping[str, str]) -> str:
    """Such as "T stays between 20 and 92 °C". It bounds the states where the outputs cannot be bounded."""
    # A confidence ellipsoid covers the fitted numbers in f, and not those in an output.
    proof_includes_outputs = region.covariance is None or all(y in region.states for y in outputs.values())
    if proof_includes_outputs and (bounds := bounds_on_target(region, list(outputs.values()))):
        ends_by_name = dict(zip(outputs, bounds, strict=True))
    else:
        ends_by_name = dict(zip(map(str, region.states), region.target or (), strict=True))
    parts: list[str] = []
    for name, ends in ends_by_name.items():
        low, high = map(in_full, shortened_range(*ends, outwards=True))
        verb = "" if parts else " stays"
        parts.append(f"{name}{verb} between {low} and {with_unit(high, units.get(name, ''))}")
    return ", and ".join(parts)


# The verdict on a box, which `fit_miqcp` gives

# A `verdict_sentence` that claims something of V. Any text on a region may follow it.
_VERDICT = re.compile(
    r"On the box (?P<box>\[[^:]*\]), V is (?P<status>proved|weak): .*?"
    r"(?P<on_region> (?:Proved|This V holds|No region of attraction).*)?",
    re.DOTALL,
)


class SavedVerdict(NamedTuple):
    """What a report says of V on a box, and the text on the region that follows this."""

    box: Box
    status: str
    on_region: str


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
    return SavedVerdict(box, found["status"], (found["on_region"] or "").strip())


# Reports that no longer hold

_CHANGED = "Nothing is proved by the fit: the model was changed after it."
EDITED = "The file was edited after it was saved. Its report describes the model as it was fitted."
# The word "proved". The first group matches the phrases with which lyapsr denies a proof or refers to one.
_PROVED = re.compile(
    r"(?i)(\b(?:nothing (?:is|was)|no (?:region|bound) (?:of attraction was|could be|was)"
    r"|not|not be|no|outside the) )?(proved)"
)


def outdated(report: Report) -> Report:
    """The report of a model whose states, equations or V were replaced, without what may no longer hold."""
    return replace(report, proof=_CHANGED, findings=(), reach=None)


def edited(report: Report) -> Report:
    """The report of a file that was edited, with a warning and without what may no longer hold."""
    warnings = tuple(dict.fromkeys([*report.warnings, EDITED]))
    return replace(report, proof="", findings=(), reach=None, coverage=None, warnings=warnings)


def is_outdated(report: Report) -> bool:
    """Whether the report may describe other equations than the model now has."""
    return report.proof == _CHANGED or EDITED in report.warnings


def as_claim(text: str) -> str:
    """Reword text that no proof in this process backs: "proved" becomes "claimed", but "not proved" stays.

    A V that is "weak", which means proved not to rise, is only claimed to be so too. Like an escape for HTML,
    this only changes how text shows. Nothing is decided by it.
    """

    def reworded(found: re.Match[str]) -> str:
        denial, word = found.groups()
        if denial:
            return found[0]
        return "Claimed" if word.startswith("P") else "claimed"

    return _PROVED.sub(reworded, text).replace(" is weak", " is claimed to be weak")
