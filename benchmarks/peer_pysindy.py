"""PySINDy with control for the peers benchmark: STLSQ on a polynomial library.

It needs the whole state, so one is built from the output: its derivative for `SINDy`, or its past samples
for `DiscreteSINDy`. Time is counted in samples.
"""

from itertools import product

import numpy as np
import pysindy
from numpy.lib.stride_tricks import sliding_window_view
from scipy.integrate import odeint
from scipy.interpolate import CubicSpline
from scipy.optimize import least_squares

from .peer_runner import Fitted, serve

DIFFERENCES = {
    "plain": pysindy.FiniteDifference(axis=-2),
    "sixth-order": pysindy.FiniteDifference(order=6, axis=-2),
    "smoothed": pysindy.SmoothedFiniteDifference(axis=-2),
}
# The default, 0.05, is meant for columns that are not normalised.
RIDGE = 1e-8
# The residual that stands for a simulation that failed.
DIVERGED = 1e6


def grid(samples, known):
    derivatives = [(1, "plain"), (2, "sixth-order"), (2, "smoothed")]
    degrees, thresholds = (1, 2, 3), (0.1, 0.01, 0.001)
    # The last sample explains nearly all of the next, so the other terms of a discrete model are small.
    return [
        {"order": order, "differences": name, "degree": degree, "threshold": threshold}
        for (order, name), degree, threshold in product(derivatives, degrees, thresholds)
    ] + [
        {"lags": lags, "degree": degree, "threshold": threshold}
        for lags, degree, threshold in product((2, 4, 7), degrees, (*thresholds, 0.0001))
    ]


def regress(kind, x, u, target, degree, threshold):
    """The fitted polynomial of the state and input side by side, and its number of terms.

    PySINDy's own `simulate` checks its arguments at each step, which would take many minutes on the
    Silverbox. So the polynomial is evaluated here, and compared with `predict`.
    """
    size = np.linalg.norm(np.vstack(target))
    optimizer = pysindy.STLSQ(threshold * size, alpha=RIDGE, normalize_columns=True)
    model = kind(optimizer, pysindy.PolynomialLibrary(degree)).fit(x, 1.0, target, u=u)
    kept = np.flatnonzero(model.coefficients()[0])
    coefficients, powers = np.array(model.coefficients()[0, kept]), model.feature_library.powers_[kept]

    def polynomial(point):
        return (point**powers).prod(axis=1) @ coefficients

    ours = [polynomial(point) for point in np.hstack([x[0], u[0]])[:10]]
    np.testing.assert_allclose(ours, np.ravel(model.predict(x[0][:10], u[0][:10])), atol=1e-6 * size)
    return polynomial, len(kept)


def discrete(runs, lags, **sparsity):
    """y[k] from y[k - lags : k] and u[k - lags : k + 1]."""
    x = [sliding_window_view(y[:-1], lags) for y, _ in runs]
    inputs = [sliding_window_view(u, lags + 1) for _, u in runs]
    following, terms = regress(
        pysindy.DiscreteSINDy, x, inputs, [y[lags:, None] for y, _ in runs], **sparsity
    )

    def simulate(y, u, known):
        y = np.resize(y, len(u))
        for k in range(max(known, lags), len(u)):
            y[k] = following(np.concatenate([y[k - lags : k], u[k - lags : k + 1]]))
        return y

    return simulate, terms


def continuous(runs, order, differences, **sparsity):
    """The output's derivative of this order, from the lower ones and the input."""
    derivatives = [[y[:, None]] for y, _ in runs]
    for columns, _ in product(derivatives, range(order)):
        columns.append(np.asarray(DIFFERENCES[differences](columns[-1], 1.0)))
    x, target = [np.hstack(columns[:-1]) for columns in derivatives], [columns[-1] for columns in derivatives]
    highest, terms = regress(pysindy.SINDy, x, [u[:, None] for _, u in runs], target, **sparsity)

    def simulate(y, u, known):
        drive = CubicSpline(np.arange(len(u)), u)  # as PySINDy's `simulate` does

        def rates(state, t):
            return *state[1:], highest(np.array([*state, drive(t)]))

        def output(start, samples):
            states, report = odeint(rates, start, np.arange(samples), rtol=1e-6, full_output=True)
            return states[:, 0] if "successful" in report["message"] else np.full(samples, np.nan)

        def misfit(start):
            return np.nan_to_num(output(start, len(y)) - y, nan=DIVERGED)

        # The first state is fitted to the given outputs, as the other state-space models' is.
        guess = [y[0], np.polyfit(range(4), y[:4], 1)[0]][:order]
        return output(least_squares(misfit, guess, diff_step=1e-2, max_nfev=5).x, len(u))

    return simulate, terms


def fit(runs, **settings):
    y_mean, u_mean = np.hstack(runs).mean(axis=1)
    centred = [(y - y_mean, u - u_mean) for y, u in runs]
    simulate, terms = (discrete if "lags" in settings else continuous)(centred, **settings)
    return Fitted(lambda run, y, u, known: y_mean + simulate(y - y_mean, u - u_mean, known), terms)


if __name__ == "__main__":
    serve(fit, grid)
