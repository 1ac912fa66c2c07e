"""How a model was found, and how far to trust it. Plain values only, so that a report saves as it is."""

from collections.abc import Sequence
from dataclasses import dataclass, field


def listed(parts: Sequence[str]) -> str:
    """Join words for a sentence of the report, as in "a, b and c"."""
    if len(parts) < 2:
        return "".join(parts)
    return f"{', '.join(parts[:-1])} and {parts[-1]}"


@dataclass(frozen=True)
class Estimate:
    """The coefficient of one term in a state's equation, or else the value of the parameter `term`."""

    state: str
    term: str
    value: float
    standard_error: float | None = None


@dataclass(frozen=True)
class Covariance:
    """The joint uncertainty of the fitted numbers, given the terms and the noise model.

    `f` is the model with one of `names` in place of each such number, and `values` give the model back.
    `labels` say what each number is. `freedom` is the number of degrees of freedom, which are the independent
    residuals behind `matrix`.
    """

    f: tuple[str, ...]
    names: tuple[str, ...]
    labels: tuple[str, ...]
    values: tuple[float, ...]
    matrix: tuple[tuple[float, ...], ...]
    freedom: float


@dataclass(frozen=True)
class NoisePart:
    """One kind of noise on a signal, or of load on a state's rate. `target` is the index of that one.

    `variance` is that of its amplitude. The amplitude's correlation decays exponentially at the `rate`, per
    unit of time. A hum also has a `frequency`, in radians per unit of time.
    """

    kind: str
    target: int
    variance: float
    rate: float = 0.0
    frequency: float = 0.0


@dataclass(frozen=True)
class NoiseModel:
    """All that the fitted record held besides the plant's response.

    `blur` has an entry for each signal: the standard deviation of further white noise that the fit assumed,
    because the record was very exact.
    `freedom` is the number of degrees of freedom: the independent residuals of one signal behind the parts.
    """

    parts: tuple[NoisePart, ...]
    blur: tuple[float, ...]
    freedom: float


@dataclass(frozen=True)
class Rival:
    """Other terms that fit about as well. `excess` is their information criterion above the model's.

    `covariance` is that of their own fitted numbers. Older files have none.
    """

    equations: tuple[str, ...]
    excess: float
    covariance: Covariance | None = None


@dataclass(frozen=True)
class Round:
    """One round of a repair: a candidate f and V, the prover's verdict, and what was done about that."""

    f: tuple[str, ...]
    V: str
    objective: float
    verdict: str
    counterexample: tuple[float, ...] | None
    action: str


@dataclass(frozen=True)
class DeadTime:
    """A dead time inside a loop. In the equations, the name `gap` stands for s(t - duration) - s(t).

    `signal` is s, in terms of the states. `covariance_signal` is the same with the covariance's names for its
    fitted numbers, and `covariance_name` is the duration's name there. Either is "" where there is none.
    """

    duration: float
    gap: str
    signal: str
    covariance_signal: str = ""
    covariance_name: str = ""


@dataclass(frozen=True)
class Wiring:
    """How `feedback` closed a loop: the `law` sets the plant's `input`, to control its `output`.

    `setpoint` holds one number, the two ends of a range, or nothing. `limits` are infinite where none is set.
    """

    input: str
    law: str
    output: str
    setpoint: tuple[float, ...]
    limits: tuple[float, ...]
    dead_time: DeadTime | None = None


@dataclass(frozen=True)
class Report:
    """How a model was found.

    Attributes
    ----------
    method
        The function or baseline that made the model.
    status
        "optimal" only where a solver proved it. Otherwise why the search ended.
    objective, gap
        The value minimised, and its relative distance from the best lower bound, where there is one.
    solver, time
        The solver used, and the seconds taken.
    loss
        The part of the objective that measures misfit.
    library, lyapunov_library
        The candidate terms of f and of V.
    estimates
        The coefficients of f.
    sampled_decay_rate
        The least -V̇/V over the samples. It is sampled, not proved.
    coverage
        The share of the samples that lie in the proved region.
    stability_cost
        How much the Lyapunov conditions raised the misfit, in the units of the objective.
    noise
        The standard deviation of each measured state's residuals.
    starts
        The fitted state of each run, at the first time that was used.
    rivals
        Other term sets that fit about as well, each with its own covariance.
    rounds
        The history of a repair.
    proof
        What was proved, or why nothing was.
    notes, warnings
        Remarks on the fit, and reasons to doubt it.
    covariance
        The joint uncertainty of the fitted numbers.
    extent
        The `(low, high)` of each state along the fitted trajectories.
    parameters
        The fitted numbers that are no coefficients, such as those of a `System`. Each `term` is a name.
    error
        For each signal, the root mean square error of a free simulation of the fitted stretches, over its
        standard deviation.
    fitted
        The first and the last time of each run that was used.
    findings
        What the fit found besides the equations, such as a release, a disturbance or a conserved sum.
    symbols
        Short names under which the states print, where their headers are long.
    reach
        How many times as far from the equilibrium as the data the region extends. It is sampled.
    stable_on
        The `(low, high)` of each state that the region was asked to hold.
    input_ranges, input_means, input_labels
        Each input's `(low, high)` and mean in the data, and what it was called at its source.
    covariance_outputs, covariance_delays
        The outputs with the covariance's names in place of their fitted numbers; and for each input, the
        name of its dead time there, or "" if that was not fitted.
    noise_model
        The fitted noise and disturbances, against which `Model.validate` judges another record.
    time_unit
        The unit of time, where the source stated one.
    wiring
        For a loop from `feedback`: its control law, set point, limits and dead time.
    """

    method: str
    status: str
    objective: float | None = None
    gap: float | None = None
    solver: str = ""
    time: float = field(default=0.0, compare=False)
    loss: float | None = None
    library: str = ""
    lyapunov_library: str = ""
    estimates: tuple[Estimate, ...] = ()
    sampled_decay_rate: float | None = None
    coverage: float | None = None
    stability_cost: float | None = None
    noise: tuple[float, ...] = ()
    starts: tuple[tuple[float, ...], ...] = ()
    rivals: tuple[Rival, ...] = ()
    rounds: tuple[Round, ...] = ()
    proof: str = field(default="", compare=False)
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    covariance: Covariance | None = None
    extent: tuple[tuple[float, ...], ...] = ()
    parameters: tuple[Estimate, ...] = ()
    error: tuple[float, ...] = ()
    fitted: tuple[tuple[float, ...], ...] = ()
    findings: tuple[str, ...] = ()
    symbols: tuple[str, ...] = ()
    reach: float | None = None
    stable_on: tuple[tuple[float, ...], ...] = ()
    input_ranges: tuple[tuple[float, ...], ...] = ()
    input_means: tuple[float, ...] = ()
    input_labels: tuple[str, ...] = ()
    covariance_outputs: tuple[str, ...] = ()
    covariance_delays: tuple[str, ...] = ()
    noise_model: NoiseModel | None = None
    time_unit: str = ""
    wiring: Wiring | None = None
