"""What was proved of a model, in words."""

import re
from collections.abc import Sequence
from dataclasses import replace

import sympy

from .core.checks import Box
from .core.decimals import exact
from .core.expressions import to_text
from .proof.check import wording
from .proof.check.containment import holds_box
from .proof.check.region import Region
from .proof.check.wording import in_full
from .report import Report

# The word, after any of the phrases with which lyapsr denies a proof or only refers to one.
_PROVED = re.compile(
    r"(?i)(\b(?:nothing (?:is|was)|no (?:region|bound) (?:of attraction was|could be|was)"
    r"|not|not be|no|outside the) )?(proved)"
)
_AROUND = " around the equilibrium converges to it."


def region_sentence(region: Region, other_V: sympy.Expr | None, f: Sequence[sympy.Expr] | None = None) -> str:
    """What a model's region says. `other_V` is the region's function, where that is not the model's own.

    The region's equations are spelt out where they are not the model's `f`, as with an added disturbance.
    """
    # The level set may go on beyond the region, as below an empty tank or in a pendulum's next well.
    if region._may_touch_box:
        goal = (
            "stays in it and approaches the target" if region._wide_target else "converges to the equilibrium"
        )
        claim = f"<= {in_full(region.level)}, within {region._shown_domain}, {goal}."
    else:
        claim = f"<= {region.level!r}{_AROUND}"
    start = "Proved: every start in the region V"
    if other_V is not None:
        start = f"Proved with another function, W = {to_text(other_V)}: every start in the region W"
    own = f is None or list(map(exact, f)) == list(map(exact, region.equations or ()))
    return " ".join([start, claim, *region._details(None if own else region.equations)])


def before_sentence(report: Report, sentence: str) -> str | None:
    """What the report says before this sentence. None if it is the report of another region."""
    # Version 0.1 had a second wording.
    released = re.sub(rf"(\.0)?{re.escape(_AROUND)}$", " converges to the equilibrium.", sentence)
    ends = (end for end in (sentence, released) if report.proof.endswith(end))
    return next(map(report.proof.removesuffix, ends), None)


def outdated(report: Report) -> Report:
    """The report of a model whose states, equations or V have been replaced."""
    return replace(report, proof="Nothing is proved by the fit: the model was changed after it.")


def output_sentence(names: Sequence[str], bounds: Box, region: Region) -> str:
    sides = (f"{low!r} <= {name} <= {high!r}" for name, (low, high) in zip(names, bounds, strict=True))
    caveat = " The outputs' own numbers are taken as fitted, without their error bars."
    return f"Within the target, {', '.join(sides)}.{caveat * (region.covariance is not None)}"


def as_claim(text: str) -> str:
    """Text that no proof in this process stands behind, with "claimed" for "proved" unless it is denied.

    Like an escape for HTML, this only changes how text shows. Nothing is decided by it.
    """
    return _PROVED.sub(
        lambda found: found[0] if found[1] else "Claimed" if found[2][0] == "P" else "claimed", text
    )


def verdict_lines(report: Report, sentence: str | None, region: Region | None, *, loaded: bool) -> list[str]:
    """What must stand beside the equations. `sentence` is the region's, if that is proved for them."""
    # The report may be of the region that the model was fitted with, and not of this one.
    before = None if sentence is None else before_sentence(report, sentence)
    is_reported = before is not None
    if sentence is None or region is None:
        # A verdict on a box stays. A sentence on a region that is gone, or that is another model's, does not.
        lines = [report.proof.replace("Proved", "Claimed")] if report.proof else []
    else:
        lines = [(before or "") + sentence]
        if report.coverage is not None and is_reported:
            # Round down: 99.96% is not all of them.
            lines.append(f"The region holds {int(report.coverage * 1000 + 1e-9) / 10:g}% of the samples.")
        if report.reach is not None and report.reach > 1 and is_reported:
            lines.append(f"It reaches {report.reach:g} times as far from the equilibrium as the data.")
        # The report only says which box was asked for. That the region holds it is proved here.
        if len(box := report.stable_on) == len(region.states) and holds_box(
            region, tuple((a, b) for a, b in box)
        ):
            sides = (
                f"{in_full(a)} <= {x} <= {in_full(b)}" for x, (a, b) in zip(region.states, box, strict=True)
            )
            lines.append(f"Proved: the region holds all of {', '.join(sides)}.")
        lines.append(wording.scope(region._uncertainty, "the learned model"))
    is_stale = loaded or (report.coverage is not None and not is_reported)
    return lines + [f"Warning: {as_claim(warning) if is_stale else warning}" for warning in report.warnings]
