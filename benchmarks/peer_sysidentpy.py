"""SysIdentPy for the peers benchmark: polynomial NARX models by FROLS and least squares.

The method and the range of settings are those of its tutorials on the Silverbox and the electric drives.
"""

from itertools import product
from math import comb

import numpy as np
from sysidentpy.basis_function import Polynomial
from sysidentpy.model_structure_selection import FROLS
from sysidentpy.parameter_estimation import LeastSquares

from .peer_runner import Fitted, serve

# Samples times candidate terms. FROLS keeps several copies of this matrix, and rewrites it for each term.
MOST_ENTRIES = 6e7


def grid(samples, known):
    settings = []
    for degree, lags in product((1, 2, 3), (2, 4, 7, 9, 14)):
        candidates = comb(2 * lags + 1 + degree, degree)
        if lags < known and samples * candidates <= MOST_ENTRIES:
            sizes = sorted({min(terms, candidates) for terms in (5, 10, 20, 40)})
            settings += [{"lags": lags, "degree": degree, "terms": terms} for terms in sizes]
    return settings


def advanced(u):
    """Its input lags begin at 1. One sample ahead, they take in the present input, as the others do."""
    return np.append(u[1:], u[-1])[:, None]


def fit(runs, lags, degree, terms):
    # It takes one run at a time, so each run gets a model of its own, as in the tutorial on the drives.
    models = [
        FROLS(
            ylag=lags,
            xlag=lags + 1,
            n_terms=terms,
            order_selection=False,
            basis_function=Polynomial(degree),
            estimator=LeastSquares(),
        ).fit(X=advanced(u), y=y[:, None])
        for y, u in runs
    ]

    def simulate(run, y, u, known):
        model = models[run]
        first = max(known - model.max_lag, 0)
        free = model.predict(X=advanced(u)[first:], y=y[first : first + model.max_lag, None])
        return np.append(y[:first], free)

    return Fitted(simulate, sum(len(model.final_model) for model in models))


if __name__ == "__main__":
    serve(fit, grid)
