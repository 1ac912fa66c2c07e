"""`Model.band`, as the plots of a simulation draw it."""

import warnings
from collections.abc import Sequence

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from ..core.checks import Array, PerState
from ..core.data import InputLike
from ..errors import InputError, LyapSRWarning
from ..model import Model
from .style import RED, subsample

_CONFIDENCE = 0.95
# A band takes hundreds of simulations of each run. Beyond these sizes, a picture would wait for seconds.
_MOST_SAMPLES = 20_000
_MOST_RUNS = 20


def can_afford_bands(times: Sequence[Array]) -> bool:
    return len(times) <= _MOST_RUNS and sum(map(len, times)) <= _MOST_SAMPLES


def band_for_picture(model: Model, x0: PerState, t: Array, u: InputLike | None) -> Array | None:
    """`(2, times, outputs)`, or None for a model without error bars, and for a run without a first state."""
    with warnings.catch_warnings():
        # The picture itself shows an input beyond its range, and a simulation that fails.
        warnings.simplefilter("ignore", LyapSRWarning)
        try:
            return np.array(model.band(x0, t, u, confidence=_CONFIDENCE))
        except InputError:
            return None


def draw_band(axes: Axes, t: Array, ends: Array) -> Artist:
    """`ends` `(2, times)` are cut off at the limits of the axes, which stay as they are."""
    limits, rows = axes.get_ylim(), subsample(np.arange(len(t)))
    low, high = np.clip(ends[:, rows], *limits)
    label = f"{_CONFIDENCE:.0%} band (sampled)"
    patch = axes.fill_between(t[rows], low, high, color=RED, alpha=0.3, linewidth=0, zorder=2.1, label=label)
    axes.set_ylim(limits)
    return patch
