"""What a fit's report says of its stability."""

from collections.abc import Iterator

import numpy as np

from ...core import sampling
from ...core.decimals import shortest
from ..stability.assess import AssessedFit
from ..stability.operating_range import OperatingRange

# The reach is sought up to this multiple of the data's extent, in this number of directions.
_FARTHEST = 10.0
_DIRECTIONS = 100
# The proved share of a box is sampled at this number of points.
_VOLUME_POINTS = 4_000


def reach(chosen: AssessedFit) -> float | None:
    """The factor by which the fitted motion could be stretched, and still lie in the region. Sampled."""
    region, equilibrium = chosen.region, chosen.long_run.equilibrium
    if region is None or equilibrium is None or chosen.held < 1 or region.conserved:
        return None
    offsets = chosen.fit.states - equilibrium
    z = offsets[:: 1 + len(offsets) // 20_000] / (np.abs(offsets).max(axis=0) + 1e-300)
    outermost = np.unique((z @ sampling.directions(z.shape[1], _DIRECTIONS)).argmax(axis=0))
    rays = _FARTHEST * np.abs(offsets).max(axis=0) * z[outermost]
    # Noise carries a motion a little past the edge of a root, where no region goes.
    rays = rays[np.abs(z[outermost]).max(axis=1) > 0.1].T
    shares = sampling.reach(lambda x: np.asarray(region.contains(equilibrium + x.T)), rays, 1 / _FARTHEST)
    return float(np.floor(10 * _FARTHEST * shares.min() + 1e-9) / 10)


def stability_findings(chosen: AssessedFit) -> Iterator[str]:
    if chosen.escape is not None and chosen.escape.is_a_turn:
        yield f"Whole turns are other equilibria: the model {chosen.escape}."


def stability_warnings(
    free: AssessedFit, chosen: AssessedFit, stable_on: OperatingRange | None, coverage: float | None
) -> Iterator[str]:
    longer, is_driven = "Record until the motion has died down.", chosen.long_run.is_driven
    longer = "Record a stretch in which it settles." if is_driven else longer
    if chosen.long_run.integrates:
        return
    if stable_on is not None and chosen.covered < 1:
        share = (
            0.0
            if chosen.region is None
            else np.mean(chosen.region.contains(stable_on.filled(_VOLUME_POINTS)))
        )
        fate = f" The model {chosen.escape}." if chosen.escape else ""
        yield (
            f"Only {min(int(100 * share), 99)}% of stable_on is proved (a sampled share).{fate} Shrink the "
            "box, raise time_limit, or pass a lyapunov_library with more terms."
        )
    if fault := free.long_run.fault:
        imposed = " Stability was imposed, and the data do not show it." if chosen is not free else ""
        yield f"The model that fits best {fault}.{imposed} {longer}"
    elif chosen is not free and free.region is None and stable_on is None:
        yield f"The model that fits best has no proved region, so stability was imposed. {longer}"
    elif chosen.region is None and is_driven:
        yield "No bound was proved for the inputs' whole range. region_of_attraction can try a narrower one."
    elif chosen.region is None and not chosen.long_run.is_continuum:
        yield "No region of attraction was proved, so the model may not be stable. Simulate it before use."
    escape, wanted = chosen.escape, chosen.operating_range
    if (
        stable_on is None
        and wanted is not None
        and escape
        and not escape.is_a_turn
        and not chosen.long_run.others
    ):
        pads = 0.02 * (wanted.high - wanted.low)
        box = [
            (shortest(low, pad), shortest(high, pad))
            for (low, high), pad in zip(wanted.box, pads, strict=True)
        ]
        yield (
            f"The model {escape}, which is within twice the data's extent. If the plant is stable there, "
            f"pass stable_on={box}."
        )
    if coverage is not None and coverage < 0.5 and not chosen.long_run.others:
        yield (
            "Most samples lie outside the proved region, and nothing is proved about them. "
            "region_of_attraction searches longer."
        )
