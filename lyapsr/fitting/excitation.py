"""Whether the inputs vary enough, and apart enough, for their effects to be learned."""

import numpy as np

from ..core.data import Data
from ..core.decimals import shortest
from ..errors import InputError

# Inputs are one if the others leave less than this share of one's variance.
_TOGETHER = 1e-6
# An input takes part in such a combination from this share on.
_TAKES_PART = 0.1
# An input's range is moved outwards by at most twice this share of its width, to short decimals.
_OUTWARDS = 2e-3


def require_excitation(data: Data) -> None:
    for name, values in zip(data.input_names, np.vstack(data.u).T if data.u else (), strict=True):
        if np.nanmax(values) - np.nanmin(values) <= 1e-14 * np.nanmax(np.abs(values)):
            raise InputError(
                f"The input {name} never varies, so its effect cannot be told from a constant. Leave it out, "
                "or begin the record before its step."
            )
    if names := moving_together(data, _TOGETHER):
        raise InputError(
            f"The inputs {names} move together, so their effects cannot be told apart. Leave one out, or "
            "vary each on its own."
        )


def moving_together(data: Data, share: float) -> str | None:
    """The inputs of which one is a linear function of the others, up to this share of its variance."""
    if len(data.input_names) < 2 or not data.u:
        return None
    u = np.vstack(data.u)
    if len(u := u[np.isfinite(u).all(axis=1)]) <= u.shape[1] or not np.ptp(u, axis=0).all():
        return None
    variances, axes = np.linalg.eigh(np.corrcoef(u.T))
    names = [name for name, part in zip(data.input_names, axes[:, 0], strict=True) if abs(part) > _TAKES_PART]
    return f"{', '.join(names[:-1])} and {names[-1]}" if 2 * variances[0] < share else None


def input_ranges(data: Data) -> dict[str, tuple[float, float]]:
    """Short decimals that hold all samples."""
    ranges = {}
    for name, values in zip(data.input_names, np.vstack(data.u).T if data.u else (), strict=True):
        low, high = float(np.nanmin(values)), float(np.nanmax(values))
        pad = _OUTWARDS * (high - low)
        ranges[name] = (
            min(low, shortest(low - pad, 1.001 * pad)),
            max(high, shortest(high + pad, 1.001 * pad)),
        )
    return ranges
