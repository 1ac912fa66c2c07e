"""Backward elimination for least squares. Unlike forward selection, it finds terms that help in pairs."""

from collections.abc import Iterator

import numpy as np

from ..core.checks import Array


def backward_elimination(design: Array, target: Array, *, ridge: float) -> Iterator[list[int]]:
    """Ever fewer columns of `design`, from all to none. The one whose loss raises the squares least goes.

    `ridge` is relative to the columns' lengths, and lets them be collinear.
    """
    lengths = np.linalg.norm(design, axis=0)
    design = design / np.where(lengths > 0, lengths, 1.0)
    kept = list(range(design.shape[1]))
    q, r = np.linalg.qr(np.vstack([design, ridge * np.eye(len(kept))]))
    # The coefficients are root @ projected. Their covariance root @ root.T is too ill-conditioned to use.
    root, projected = np.linalg.inv(r), q[: len(target)].T @ target
    while kept:
        yield list(kept)
        directions = root / np.linalg.norm(root, axis=1, keepdims=True)
        # Holding coefficient k at zero raises the sum of squares by c_k² / var(c_k).
        k = int(np.argmin(np.abs(directions @ projected)))
        root = np.delete(root - np.outer(root @ directions[k], directions[k]), k, axis=0)
        del kept[k]
    yield []
