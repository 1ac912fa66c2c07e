"""Whether a fitted model is right about a random plant. Only the model's public interface is used."""

from dataclasses import dataclass

import numpy as np
import sympy

import lyapsr

from .driven_records import observe

RIGHT = "right"
WARNED = "wrong but warned"
SILENT = "wrong in silence"
VERDICTS = (RIGHT, WARNED, SILENT)

MAX_ERROR_IN_DEVIATIONS = 0.1
KNOWN_SAMPLES = 30
# A mode counts as an integrator if it changes by less than this share during a whole record.
MAX_LEAK_PER_RECORD = 1e-4
SETTLING_TIME_IN_RECORDS = 10
PIECES_PER_RECORD = 20
# A model is at rest as soon as it moves less than this during one piece.
MOTION_AT_REST_IN_DEVIATIONS = 1e-4
# A slow tail, such as that of a second-order reaction, need only be this small in the last piece.
MOTION_IN_A_TAIL_IN_DEVIATIONS = 0.005
FUNCTION_NAMES = {sympy.sin: "sine", sympy.cos: "sine"}


@dataclass(frozen=True)
class Judgement:
    """`error` is that of the worst output, and `behaviour` is "settles", "integrates" or "neither"."""

    verdict: str
    error: float
    behaviour: str


def verdict_of(is_right, model):
    if is_right:
        return RIGHT
    return WARNED if model.report.warnings else SILENT


def judge(model, record):
    """Compare the model with the truth of a record from `random_plants`."""
    test = record.test
    try:
        states, error = follow(model, test, record.zero_is_unknown)
        found = behaviour(model, states, test.t, test.u)
    except lyapsr.LyapSRError:
        # A model that cannot be simulated is wrong, and only the fit's own warnings can excuse it.
        error, found = np.inf, "neither"
    expected = "integrates" if record.integrates else "settles"
    is_right = len(model.states) == record.states and found == expected and error <= MAX_ERROR_IN_DEVIATIONS
    return Judgement(verdict_of(is_right, model), error, found)


def laws_of(model):
    """The names of what is nonlinear in the model. Every power and product counts as "polynomial"."""
    variables = (*model.states, *model.inputs)
    found = set()
    for rate in model.f:
        found |= {FUNCTION_NAMES.get(type(node), type(node).__name__) for node in rate.atoms(sympy.Function)}
        for power in rate.atoms(sympy.Pow):
            if power.base.has(*variables) and not (power.exp.is_Integer and power.exp > 0):
                # Torricelli's law divides by the state where that is a tank's outflow.
                found.add("root" if power.exp > 0 or power.base.is_Symbol else "ratio")
        for term in sympy.Add.make_args(rate):
            if term.is_polynomial(*variables) and sympy.total_degree(term, *variables) > 1:
                found.add("polynomial")
    return found


def judge_laws(model, record):
    """Whether the model has a law that the plant lacks, and whether it has the plant's (None without one).

    A polynomial claims no law. But where it is all that a model has, it is the law of mass action.
    """
    found, law = laws_of(model), record.plant.law
    has_true_law = found == {"polynomial"} if law == "mass action" else law in found
    return {
        "has_false_law": bool(found - {law, "polynomial"}),
        "has_true_law": has_true_law if law else None,
        "is_linear": not found,
    }


def follow(model, test, zero_is_unknown):
    """The model's states on the test, and its RMS error over the true response's standard deviation."""
    opening = slice(KNOWN_SAMPLES)
    opening_u = None if test.u is None else test.u[opening]
    shift = np.zeros(test.y.shape[1])
    # A model with another zero would start with a false transient. Later passes start it from its own zero.
    for _ in range(3 if zero_is_unknown else 1):
        start = model.initial_state(test.y[opening] + shift, test.t[opening], u=opening_u)
        states = model.simulate(start, test.t, u=test.u)
        if not np.isfinite(states).all():
            return states, np.inf
        difference = observe(model, states, test.u) - test.y
        if zero_is_unknown:
            shift = difference.mean(axis=0)
    errors = np.sqrt(np.mean((difference - shift) ** 2, axis=0)) / test.y.std(axis=0)
    return states, float(errors.max())


def behaviour(model, states, t, u):
    """What the model does in the long run, judged near a trajectory of it. A proof is not required."""
    if not np.isfinite(states).all():
        return "neither"
    if has_integrator(model, states, t, u):
        return "integrates"
    if comes_to_rest(model, states, t, u):
        return "settles"
    return "neither"


def has_integrator(model, states, t, u):
    """True if the Jacobian has an eigenvalue of zero all along the trajectory."""
    nudges = np.diag(1e-5 * np.maximum(np.ptp(states, axis=0), 1e-12))
    for sample in np.linspace(0, len(t) - 1, 12).astype(int):
        inputs = None if u is None else np.tile(u[sample], (len(nudges), 1))
        above = model.predict(states[sample] + nudges, inputs)
        below = model.predict(states[sample] - nudges, inputs)
        jacobian = (above - below).T / (2 * nudges.diagonal())
        if not np.isfinite(jacobian).all():
            continue
        slowest_rate = np.abs(np.linalg.eigvals(jacobian)).min()
        if slowest_rate * (t[-1] - t[0]) > MAX_LEAK_PER_RECORD:
            return False
    return True


def comes_to_rest(model, states, t, u):
    """True if the outputs all but stop within several records' time, under the mean input.

    The simulation goes piece by piece and ends early, because a solver can crawl once it has reached rest.
    """
    times = np.linspace(0, (t[-1] - t[0]) / PIECES_PER_RECORD, 20)
    inputs = None if u is None else np.tile(np.mean(u, axis=0), (len(times), 1))
    deviation = observe(model, states, u).std(axis=0)
    # A first state often has a rate of nearly zero, which would give the solver too fine a tolerance.
    start = states[len(states) // PIECES_PER_RECORD]
    for _ in range(SETTLING_TIME_IN_RECORDS * PIECES_PER_RECORD):
        piece = model.simulate(start, times, u=inputs)
        if not np.isfinite(piece).all():
            return False
        motion = np.ptp(observe(model, piece, inputs), axis=0)
        if np.all(motion <= MOTION_AT_REST_IN_DEVIATIONS * deviation):
            return True
        start = piece[-1]
    return bool(np.all(motion <= MOTION_IN_A_TAIL_IN_DEVIATIONS * deviation))


def is_two_lags(model):
    """True if the model has two states, and both poles at its equilibrium are real and stable."""
    if len(model.states) != 2 or model.equilibrium is None:
        return False
    poles = np.linalg.eigvals(model.linearize(pade=0).A)
    # Rounding can split two equal lags into a pair that is barely complex.
    return bool(np.all(np.abs(poles.imag) < -0.1 * poles.real))
