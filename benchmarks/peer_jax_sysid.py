"""jax-sysid for the peers benchmark: a linear state-space model plus shallow networks.

The model, the spread of its first weights, the scaling and the training follow the section on nonlinear
models in its README, and the activation its RNN example. The output also sees the present input.
"""

from itertools import product

import jax
import numpy as np
from jax_sysid.models import Model
from jax_sysid.utils import standard_scale

from .peer_runner import MOST_TRIED, Fitted, serve

# The README's counts for a new model, and the examples' count of L-BFGS-B evaluations to go on from one.
ADAM, LBFGS, LBFGS_WARM = 1000, 1000, 2000


def grid(samples, known):
    """Few enough settings to keep a record's training within about 150 CPU seconds."""
    if samples > MOST_TRIED:
        # Each trial is dear on a long record, and a long record needs little penalty.
        cases = list(product((2, 4), [8], (1e-6, 1e-8), [0]))
    else:
        cases = [*product((2, 4), [0], [1e-6], [0]), *product((2, 4), [8], (1e-4, 1e-6), (0, 1))]
    return [dict(zip(("states", "neurons", "penalty", "seed"), case, strict=True)) for case in cases]


def layer(x, u, weights):
    """An affine map of the state and input, plus one hidden layer."""
    from_state, from_input, offset, hidden_state, hidden_input, hidden_offset, from_hidden = weights
    hidden = jax.nn.swish(hidden_state @ x + hidden_input @ u + hidden_offset)
    return from_state @ x + from_input @ u + offset + from_hidden @ hidden


def first_weights(states, neurons, seed):
    normal = np.random.default_rng(seed).normal

    def weights(from_state, from_input):
        rows = len(from_state)
        hidden = [normal(0, 0.1, (neurons, states)), normal(0, 0.5, (neurons, 1)), np.zeros(neurons)]
        return [from_state, from_input, np.zeros(rows), *hidden, normal(0, 0.5, (rows, neurons))]

    update = weights(0.5 * np.eye(states), normal(0, 0.1, (states, 1)))
    return update + weights(normal(0, 0.1, (1, states)), np.zeros((1, 1)))


def fit(runs, states, neurons, penalty, seed, start=None):
    # A warm start's weights hold only for the scaling that they were trained in.
    weights, mean, gain = start or (
        first_weights(states, neurons, seed),
        *standard_scale(np.hstack(runs).T)[1:],
    )

    def scaled(signal, column):
        return (signal[:, None] - mean[column]) * gain[column]

    half = len(weights) // 2
    model = Model(
        states,
        1,
        1,
        state_fcn=lambda x, u, params: layer(x, u, params[:half]),
        output_fcn=lambda x, u, params: layer(x, u, params[half:]),
    )
    model.init(params=weights)
    model.loss(rho_x0=penalty, rho_th=penalty)
    adam, lbfgs = (0, LBFGS_WARM) if start else (ADAM, LBFGS)
    model.optimization(adam_epochs=adam, lbfgs_epochs=lbfgs, iprint=-1)
    model.fit([scaled(y, 0) for y, _ in runs], [scaled(u, 1) for _, u in runs])

    def simulate(run, y, u, known):
        y, u = scaled(y, 0), scaled(u, 1)
        x0 = model.learn_x0(
            u[: len(y)], y, rho_x0=1e-4, RTS_epochs=10, LBFGS_refinement=True, verbosity=False
        )
        return np.ravel(model.predict(x0, u)[0]) / gain[0] + mean[0]

    return Fitted(simulate, sum(np.size(w) for w in model.params), [model.params, mean, gain])


if __name__ == "__main__":
    serve(fit, grid)
