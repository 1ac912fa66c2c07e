"""What was proved of a model, in words."""

import re
from collections.abc import Sequence

import sympy

from .core.checks import Box
from .core.decimals import exact
from .core.expressions import to_text
from .proof.check import wording
from .proof.check.containment import holds_box
from .proof.check.region import Region
from .report import Report

# The word, after any of the phrases with which lyapsr denies a proof or only refers to one.
_PROVED = re.compile(
    r"(?i)(\b(?:nothing (?:is|was)|no region (?:of attraction was|could be|was)|not|not be|no|outside the) )?"
    r"(proved)"
)


def in_full(number: float) -> str:
    """A number in a claim keeps every digit, since rounding it could claim more."""
    return repr(float(number)).removesuffix(".0")


def region_sentence(
    method: str, region: Region, other_V: sympy.Expr | None, f: Sequence[sympy.Expr] | None = None
) -> str:
    """What a model's region says. `other_V` is the region's function, where that is not the model's own.

    The region's equations are spelt out where they are not the model's `f`, as with an added disturbance.
    """
    level = in_full(region.level)
    if region._may_touch_box:
        # The level set may go on beyond the box, as below an empty tank, where nothing is claimed.
        goal = (
            "stays in it and approaches the target" if region._wide_target else "converges to the equilibrium"
        )
        claim = f"<= {level}, within {region._shown_box}, {goal}."
    elif method == "fit" and other_V is None:
        claim = f"<= {region.level!r} around the equilibrium converges to it."
    else:
        claim = f"<= {level} converges to the equilibrium."
    start = "Proved: every start in the region V"
    if other_V is not None:
        start = f"Proved with another function, W = {to_text(other_V)}: every start in the region W"
    own = f is None or list(map(exact, f)) == list(map(exact, region.equations or ()))
    return " ".join([start, claim, *region._details(None if own else region.equations)])


def output_sentence(names: Sequence[str], bounds: Box) -> str:
    sides = (f"{low!r} <= {name} <= {high!r}" for name, (low, high) in zip(names, bounds, strict=True))
    return f"Within the target, {', '.join(sides)}."


def as_claim(text: str) -> str:
    """Text that no proof in this process stands behind, with "claimed" for "proved" unless it is denied.

    Like an escape for HTML, this only changes how text shows. Nothing is decided by it.
    """
    return _PROVED.sub(
        lambda found: found[0] if found[1] else "Claimed" if found[2][0] == "P" else "claimed", text
    )


def verdict_lines(report: Report, sentence: str | None, region: Region | None, *, loaded: bool) -> list[str]:
    """What must stand beside the equations. `sentence` is the region's, if that is proved for them."""
    if sentence is None or region is None:
        # A verdict on a box stays. A sentence on a region that is gone, or that is another model's, does not.
        lines = [report.proof.replace("Proved", "Claimed")] if report.proof else []
    else:
        # The report may be of the region that the model was fitted with, and not of this one.
        is_reported = report.proof.endswith(sentence)
        lines = [report.proof if is_reported else sentence]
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
    return lines + [f"Warning: {as_claim(warning) if loaded else warning}" for warning in report.warnings]
