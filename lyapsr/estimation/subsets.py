"""The few best subsets of a linear regression's columns, by an information criterion."""

import heapq
from collections.abc import Iterable

import numpy as np
from scipy.linalg import qr

from ..core.checks import Array
from .basis import Support

_NEIGHBOURS = 12


def triangular_factor(table: Array) -> Array:
    """A square R with the same column products as `table`: all that a regression needs of its rows."""
    factor = np.zeros((table.shape[1],) * 2)
    factor[: len(table)] = qr(table, mode="raw", check_finite=False)[1]
    return factor


def best_subsets(
    design: Array,
    target: Array,
    rest: float,
    *,
    samples: float,
    penalty: Array,
    most: int,
    seeds: Iterable[Support] = (),
    visits: int = 60,
) -> list[tuple[float, Support]]:
    """Subsets of at most `most` columns, best first by samples * log(squares) + their penalties.

    A best-first walk adds, drops or swaps one column at a time. It starts from the seeds, from nothing,
    and from the best subset on the way down from all columns. It is a heuristic, and proves nothing.
    """
    sizes = np.linalg.norm(design, axis=0)
    design = design / np.where(sizes > 0, sizes, 1.0)
    scores: dict[Support, float] = {}
    starts = dict.fromkeys([*seeds, _pruned(design, target, rest, samples, penalty, most), ()])
    for start in starts:
        queue: list[tuple[float, Support]] = [(0.0, start)]
        left = visits // len(starts) + 1
        while queue and left > 0:
            _, support = heapq.heappop(queue)
            if support in scores:
                continue
            scores[support], around = _neighbours(design, target, rest, support, samples, penalty, most)
            # Going downhill is free, so that a long way to a large subset is not cut short.
            left -= not around or around[0][0] >= scores[support] or around[0][1] in scores
            for entry in around:
                heapq.heappush(queue, entry)
    return sorted((score, support) for support, score in scores.items() if len(support) <= most)


def _neighbours(
    design: Array, target: Array, rest: float, support: Support, samples: float, penalty: Array, most: int
) -> tuple[float, list[tuple[float, Support]]]:
    """A subset's score, and its best neighbours, all scored from one factorisation."""
    chosen = list(support)
    q, r = np.linalg.qr(design[:, chosen])
    if len(r) < len(chosen) or (chosen and np.abs(np.diag(r)).min() < 1e-12):
        return np.inf, []
    inverse, along = np.linalg.inv(r), q.T @ design
    across, error = design - q @ along, target - q @ (q.T @ target)
    squares, cost = error @ error, penalty[chosen].sum()
    # Row i frees column i of the subset; the last row frees none. The last column adds none.
    lengths = np.linalg.norm(inverse, axis=1)
    freed = np.append(inverse @ (q.T @ target) / lengths, 0.0)[:, None]
    share = np.vstack([inverse @ along / lengths[:, None], np.zeros(design.shape[1])])
    room = np.einsum("ij,ij->j", across, across) + share**2
    gain = np.where(room > 1e-22, (error @ across + share * freed) ** 2 / np.maximum(room, 1e-22), 0.0)
    left = np.maximum(squares + freed**2 - np.column_stack([gain, np.zeros(len(gain))]), 0.0)
    table = (
        samples * np.log(left + rest) + cost + np.append(penalty, 0) - np.append(penalty[chosen], 0)[:, None]
    )
    score = float(table[-1, -1])
    table[:, chosen] = table[-1, -1] = np.inf
    if len(chosen) >= most:
        table[-1] = np.inf
    if len(chosen) > most:
        table[:, :-1] = np.inf
    around = []
    for flat in np.argsort(table, axis=None, kind="stable")[:_NEIGHBOURS]:
        i, j = divmod(int(flat), table.shape[1])
        if np.isfinite(table[i, j]):
            kept = chosen[:i] + chosen[i + 1 :] + [j] * (j < len(penalty))
            around.append((float(table[i, j]), tuple(sorted(kept))))
    return score, around


def _pruned(design: Array, target: Array, rest: float, samples: float, penalty: Array, most: int) -> Support:
    """Backward elimination, which finds terms that help only together."""
    ridge = 1e-7
    _, values, right = np.linalg.svd(design)
    values = np.append(values, np.zeros(len(right) - len(values)))
    covariance = right.T / (values**2 + ridge**2) @ right
    c = np.linalg.lstsq(np.vstack([design, ridge * np.eye(len(right))]), np.append(target, 0 * values))[0]
    squares = rest + np.sum((design @ c - target) ** 2)
    alive = np.arange(len(c))
    best: tuple[float, Support] = (np.inf, ())
    while len(alive):
        if len(alive) <= most:
            best = min(best, (samples * np.log(squares) + penalty[alive].sum(), tuple(alive.tolist())))
        pivots = np.maximum(np.diag(covariance), 1.0)
        i = int(np.argmin(samples * np.log(squares + c**2 / pivots) - penalty[alive]))
        squares += c[i] ** 2 / pivots[i]
        keep = np.arange(len(alive)) != i
        column = covariance[keep, i] / pivots[i]
        c, alive = c[keep] - column * c[i], alive[keep]
        covariance = covariance[keep][:, keep] - np.outer(column, covariance[i, keep])
    return best[1]
