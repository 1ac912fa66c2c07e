"""First models, from a regression on the integrated equations."""

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.ndimage import uniform_filter1d

from ..core.checks import Array
from .basis import Basis
from .prior import degree
from .record import Record
from .subsets import best_subsets, triangular_factor

_RADIANS_PER_WINDOW = 4.0


def first_models(basis: Basis, record: Record, most: int) -> list[Array]:
    """Coefficients of a few models, from short to long.

    Noise in the terms makes this regression's errors correlated, so it cannot tell how many terms are real.
    """
    table = _integrated(basis, record)
    size = len(basis.terms)
    factor = triangular_factor(table)
    design = factor[:size, :size]
    sizes = np.linalg.norm(design, axis=0)
    sizes[sizes == 0] = 1.0
    models = []
    for samples in (8, 25, 80, 400):
        c = np.zeros((basis.learned, size))
        for i, column in enumerate(factor.T[size:]):
            rest = column[size:] @ column[size:] + 1e-14 * (column @ column) + 1e-300
            ranked = best_subsets(
                design,
                column[:size],
                rest,
                samples=min(samples, len(table)),
                penalty=basis.prior.each(()).reshape(-1, size)[i] + 3,
                most=max(1, min(most // basis.learned, len(table) // 4, 15)),
                visits=6,
            )
            chosen = list(next((support for _, support in ranked if support), ()))
            c[i, chosen] = (
                np.linalg.lstsq(design[:, chosen] / sizes[chosen], column[:size])[0] / sizes[chosen]
            )
        models.append(c.ravel())
    simplest = np.flatnonzero([degree(term, basis.states) in (0, 1) for term in basis.terms])
    if 0 < len(simplest) * basis.learned <= most:
        c = np.zeros((basis.learned, size))
        c[:, simplest] = np.linalg.lstsq(design[:, simplest] / sizes[simplest], factor[:size, size:])[0].T
        models.append((c / sizes).ravel())
    return models


def _integrated(basis: Basis, record: Record) -> Array:
    """Columns ∫term dt, then the learned states, each less its moving mean, which removes the constant."""
    values, blocks = basis.values(record.guess), []
    for piece in record.pieces:
        t, states = record.t[piece], record.guess[piece, basis.known :]
        if len(t) < 4:
            continue
        steps = np.diff(t)
        integrals = CubicSpline(t, values[piece]).antiderivative()(t)
        increments = np.diff(np.hstack([integrals, states]), axis=0)
        # An interval that the samples do not resolve would spoil every window that holds it.
        chords = (values[piece][1:] + values[piece][:-1]) / 2 * steps[:, None]
        reach = np.abs(values).max(axis=0) / record.pace + 1e-300
        doubt = (np.abs(increments[:, : chords.shape[1]] - chords) / reach).max(axis=1)
        seen = (record.count[piece] > 0).all(axis=1)
        seen = uniform_filter1d(seen.astype(float), 7) > 0.3
        trusted = (seen[1:] & seen[:-1]) / (1 + (doubt / max(0.003, 5 * np.median(doubt))) ** 2)
        block = np.vstack([np.zeros(increments.shape[1]), np.cumsum(increments * trusted[:, None], axis=0)])
        window = int(np.clip(_RADIANS_PER_WINDOW / (record.pace * np.median(steps)), 5, max(5, len(t) // 3)))
        blocks.append(block - uniform_filter1d(block, window | 1, axis=0, mode="mirror"))
    return np.vstack(blocks)
