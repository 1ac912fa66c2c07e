"""The few best subsets of a linear regression's columns, by an information criterion."""

import heapq
from collections.abc import Iterable

import numpy as np
from scipy.linalg import qr

from ..core.checks import Array, Mask
from ..core.dynamics import Support

# This number of a subset's best neighbours join the queue.
_NEIGHBOURS = 12


def triangular_factor(table: Array) -> Array:
    """A square R with the same column products as `table`: all that a regression needs of its rows."""
    factor = np.zeros((table.shape[1],) * 2)
    factor[: len(table)] = qr(table, mode="raw", check_finite=False)[1]
    return factor


def best_subsets(
    design: Array,
    target: Array,
    unexplained: float,
    *,
    samples: float,
    penalty: Array,
    most: int,
    group: Mask,
    group_penalty: Array,
    seeds: Iterable[Support] = (),
    visits: int = 60,
) -> list[tuple[float, Support]]:
    """Subsets of at most `most` columns, best first by samples * log(squares) + their penalties.

    A subset with k columns of the `group` is also charged `group_penalty[k]`.

    A best-first walk adds, drops or swaps one column at a time. It starts from each seed, and from nothing.
    It is a heuristic, and proves nothing. `unexplained` is the part of the squares that no column can reach.
    """
    sizes = np.linalg.norm(design, axis=0)
    design = design / np.where(sizes > 0, sizes, 1.0)
    scores: dict[Support, float] = {}
    starts = dict.fromkeys([*seeds, ()])
    for start in starts:
        queue: list[tuple[float, Support]] = [(0.0, start)]
        left = visits // len(starts) + 1
        while queue and left > 0:
            _, support = heapq.heappop(queue)
            if support in scores:
                continue
            scores[support], neighbours = _neighbours(
                design, target, unexplained, support, samples, penalty, most, group, group_penalty
            )
            # Going downhill is free, so that a long way to a large subset is not cut short.
            left -= not neighbours or neighbours[0][0] >= scores[support] or neighbours[0][1] in scores
            for entry in neighbours:
                heapq.heappush(queue, entry)
    return sorted((score, support) for support, score in scores.items() if len(support) <= most)


def _neighbours(
    design: Array,
    target: Array,
    unexplained: float,
    support: Support,
    samples: float,
    penalty: Array,
    most: int,
    group: Mask,
    group_penalty: Array,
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
        samples * np.log(left + unexplained)
        + cost
        + np.append(penalty, 0)
        - np.append(penalty[chosen], 0)[:, None]
    )
    members = group[chosen].sum() + np.append(group, 0) - np.append(group[chosen], 0)[:, None]
    table += group_penalty[members]
    score = float(table[-1, -1])
    table[:, chosen] = table[-1, -1] = np.inf
    if len(chosen) >= most:
        table[-1] = np.inf
    if len(chosen) > most:
        table[:, :-1] = np.inf
    neighbours = []
    for flat in np.argsort(table, axis=None, kind="stable")[:_NEIGHBOURS]:
        i, j = divmod(int(flat), table.shape[1])
        if np.isfinite(table[i, j]):
            kept = chosen[:i] + chosen[i + 1 :] + [j] * (j < len(penalty))
            neighbours.append((float(table[i, j]), tuple(sorted(kept))))
    return score, neighbours
