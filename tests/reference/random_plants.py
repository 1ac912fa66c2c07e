"""A seeded generator of records from random plants, with the flaws that real records have."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.signal import lfilter

from .plant_families import FAMILIES, Plant, lag_of

INTEGRATING = {"level", "carriage"}
OSCILLATING = {"resonance", "pendulum"}
DRIVEN = set(FAMILIES)
SETTLING = DRIVEN - INTEGRATING
FREE = SETTLING - {"dead time"}

# For each flaw, the driven families and the free families in which it makes sense. An integrator would make
# drift or a load look like its own motion, and in a plain decay a drift looks like one more lag. Constant
# inputs cannot show how an input reaches a hidden state.
FLAWS = {
    "drift": (SETTLING, OSCILLATING),
    "offsets": (SETTLING, FREE),
    "constant inputs": ({"one lag", "tank", "reactor"}, set()),
    "hum": (DRIVEN, FREE),
    "load": (SETTLING, set()),
    "outliers": (DRIVEN, FREE),
    "feedback": (DRIVEN - OSCILLATING - {"dead time", "two reactions"}, set()),
    "coloured noise": (DRIVEN, FREE),
    "process noise": (DRIVEN, FREE - {"tank", "two tanks"}),
    "growing noise": (DRIVEN, FREE),
    "running start": (DRIVEN - {"level"}, set()),
    "lost rows": (DRIVEN, set()),
    "wait": (set(), FREE),
    "braking": (set(), {"one lag"}),
}
# These pairs contradict each other, or leave too little in the record to tell the plant from the flaw.
EXCLUDED_PAIRS = [
    {"constant inputs", "drift"},
    {"constant inputs", "offsets"},
    {"constant inputs", "load"},
    {"constant inputs", "feedback"},
    {"constant inputs", "running start"},
    {"constant inputs", "lost rows"},
    {"feedback", "load"},
    {"feedback", "lost rows"},
    {"braking", "offsets"},
]
FLAWS_THAT_HIDE_THE_ZERO = {"drift", "offsets", "load", "feedback"}


@dataclass(frozen=True)
class Run:
    """Outputs `(samples, outputs)`, their times, and the input, which is None for a free plant."""

    y: np.ndarray
    t: np.ndarray
    u: np.ndarray | None


@dataclass(frozen=True)
class Units:
    """A recorded signal is its offset plus its scale times the plant's signal."""

    step: float
    y_scale: float
    y_offset: float
    u_scale: float
    u_offset: float

    def run(self, y, samples, u):
        recorded_u = None if u is None else self.u_offset + self.u_scale * u
        return Run(self.y_offset + self.y_scale * y, self.step * samples, recorded_u)


@dataclass(frozen=True)
class Record:
    """What `fit` is given, and the truth.

    `y`, `t` and `u` are lists with one entry for each run, and `u` is None for a free plant. `clean` has
    the outputs before the sensor's flaws. `test` is the true response to a new input or from a new start.
    """

    seed: int
    family: str
    flaws: tuple
    y: list
    t: list
    u: list | None
    clean: list
    test: Run
    noise: float
    plant: Plant
    units: Units

    @property
    def driven(self):
        return self.u is not None

    @property
    def states(self):
        return len(self.plant.start)

    @property
    def integrates(self):
        return self.plant.integrates

    @property
    def dead_time(self):
        return self.plant.dead_time * self.units.step

    @property
    def zero_is_unknown(self):
        return bool(FLAWS_THAT_HIDE_THE_ZERO.intersection(self.flaws))


def draw(seed, imperfect=False):
    """The record of this seed. An `imperfect` one also has small errors that no short equation holds."""
    random = np.random.default_rng([seed, 0])
    driven = bool(random.random() < 2 / 3)
    count = random.choice([0, 1, 2], p=[1 / 6, 1 / 2, 1 / 3])
    # The flaws come first, so that those which suit few families are not rare.
    families = DRIVEN if driven else FREE
    flaws = []
    for _ in range(count):
        possible = [flaw for flaw in FLAWS if families & suited(flaw, driven) and can_join(flaw, flaws)]
        flaws.append(str(random.choice(possible)))
        families = families & suited(flaws[-1], driven)
    family = str(random.choice(sorted(families)))
    return build(seed, family, driven, tuple(sorted(flaws)), imperfect=imperfect)


def suited(flaw, driven):
    driven_families, free_families = FLAWS[flaw]
    return driven_families if driven else free_families


def can_join(flaw, others):
    return all(flaw != other and {flaw, other} not in EXCLUDED_PAIRS for other in others)


def build(seed, family, driven, flaws=(), offsets=True, imperfect=False):
    """A record of a chosen kind. With `offsets=False`, the signals keep the plant's own zero."""
    random = np.random.default_rng([seed, 1])
    runs = count_runs(random, flaws)
    # Each of several runs must still be long enough to show the plant.
    total = int(random.integers(300 if runs == 1 else 600, 1001))
    samples = total // runs
    waiting = int(samples * random.uniform(0.1, 0.25)) if "wait" in flaws else 0
    if "braking" in flaws:
        # The brake would not show if the coast had already ended.
        plant = lag_of((samples - waiting) * random.uniform(0.5, 0.8))
    else:
        plant = FAMILIES[family](random, samples - waiting, driven)
    # The imperfections have a stream of their own, so that the record is otherwise the same.
    other_random = np.random.default_rng([seed, 2])
    if imperfect:
        plant = with_small_nonlinearity(other_random, plant, samples - waiting, driven)
    read = imperfect_sensor(other_random) if imperfect else lambda y, pooled: y
    units = draw_units(random, plant, offsets)
    noise = float(np.exp(random.uniform(np.log(0.005), np.log(0.03))))
    sensor = Sensor(noise, hum_period=random.uniform(4, 12))

    if "constant inputs" in flaws:
        experiments = constant_input_runs(random, plant, samples, flaws)
    elif "feedback" in flaws:
        experiments = [closed_loop_run(random, plant, samples, flaws, sensor) for _ in range(runs)]
    elif driven:
        experiments = [open_loop_run(random, plant, samples, flaws) for _ in range(runs)]
    else:
        experiments = [free_run(random, plant, samples, waiting, flaws, index) for index in range(runs)]

    pooled = np.vstack([experiment.y for experiment in experiments])
    recorded = []
    clean = []
    for index, experiment in enumerate(experiments):
        errors = experiment.sensor_errors
        if errors is None:
            errors = sensor_errors(random, experiment.y, pooled, flaws, sensor, driven)
        y = read(experiment.y + errors, pooled) + logging_errors(random, experiment.y, pooled, flaws, index)
        kept = kept_rows(random, experiment.u, samples, flaws)
        u = experiment.u[kept] if driven else None
        recorded.append(units.run(y[kept], kept, u))
        clean.append(units.run(experiment.y[kept], kept, u).y)

    if driven:
        test_y, test_u = driven_test(random, plant, total, pooled)
    else:
        test_y, test_u = free_test(random, plant, samples - waiting, flaws), None
    return Record(
        seed=seed,
        family=family,
        flaws=tuple(flaws),
        y=[run.y for run in recorded],
        t=[run.t for run in recorded],
        u=[run.u for run in recorded] if driven else None,
        clean=clean,
        test=units.run(test_y, np.arange(len(test_y)), test_u),
        noise=noise,
        plant=plant,
        units=units,
    )


def with_small_nonlinearity(random, plant, samples, driven):
    """The plant with one rate that varies a little with a state or the input.

    The rate is multiplied by a wave, which keeps the equilibria where they are. That moves the output by
    0.5 to 2% of its deviation.
    """
    wavenumber, phase = random.uniform(1, 3), random.uniform(0, 2 * np.pi)
    # An integrator's position has no bound, so its wave is in the input.
    cause = len(plant.start) if plant.integrates else int(random.integers(len(plant.start) + driven))

    def bent(size):
        def rate(x, u):
            rates = plant.rate(x, u)
            rates[plant.disturbed] *= 1 + size * np.sin(wavenumber * [*x, u][cause] + phase)
            return rates

        return replace(plant, rate=rate)

    u = open_loop_input(random, plant, samples) if driven else np.zeros(samples)
    start = plant.rest(u[0]) if driven else plant.start
    exact, trial = plant.respond(start, u), 1e-4
    share = ((bent(trial).respond(start, u) - exact).std(axis=0) / exact.std(axis=0)).max()
    return bent(min(trial * random.uniform(0.005, 0.02) / share, 0.2))


def imperfect_sensor(random):
    """A sensor whose scale is off by 0.1 to 0.5% of the span, with a converter of 8 to 12 bits."""
    error, half_waves, phase = (
        random.uniform(0.001, 0.005),
        random.uniform(1, 3),
        random.uniform(0, 2 * np.pi),
    )
    levels = 2 ** int(random.integers(8, 13))

    def read(y, pooled):
        span = np.ptp(pooled, axis=0)
        bent = y + error * span * np.sin(np.pi * half_waves * (y - pooled.min(axis=0)) / span + phase)
        return np.rint(bent / span * levels) * span / levels

    return read


def count_runs(random, flaws):
    if "constant inputs" in flaws:
        return 3
    if "offsets" in flaws:
        return int(random.integers(2, 4))
    return 1


def draw_units(random, plant, offsets):
    step = float(f"{10 ** random.uniform(-3, 2):.2g}")
    y_scale = 10 ** random.uniform(-2, 3)
    u_scale = 10 ** random.uniform(-1, 2)
    if plant.quantity == "angle":
        y_scale = 1.0 if random.random() < 0.75 else 180 / np.pi
    # Amounts and angles are more often logged from their own zero than other signals are.
    chance_of_offset = 0.75 if plant.quantity == "any" else 0.3
    y_offset = 0.0
    u_offset = 0.0
    if offsets and random.random() < chance_of_offset:
        y_offset = y_scale * random.uniform(-2, 8)
    if offsets and random.random() < chance_of_offset:
        u_offset = u_scale * random.uniform(0, 4)
    return Units(step, y_scale, y_offset, u_scale, u_offset)


@dataclass(frozen=True)
class Sensor:
    """What all runs share: the noise over the signal's deviation, and the period of any hum in samples."""

    noise: float
    hum_period: float


@dataclass(frozen=True)
class Experiment:
    """One run in the plant's own units. A closed loop has its sensor's errors already, as it fed on them."""

    y: np.ndarray
    u: np.ndarray | None
    sensor_errors: np.ndarray | None = None


def steps(random, plant, samples):
    """Values between -1 and 1, each held for about two of the plant's lags."""
    # A short run gets a faster input, so that it holds eight steps or more.
    dwell = min(2 * plant.lag, samples / 10)
    lengths = np.rint(dwell * random.uniform(0.5, 1.5, samples)).astype(int)
    count = np.searchsorted(np.cumsum(lengths), samples) + 1
    # The levels are spread evenly and then shuffled, so that every record covers the range.
    levels = random.permutation(np.linspace(-1, 1, count))
    return np.repeat(levels, lengths[:count])[:samples]


def open_loop_input(random, plant, samples):
    low, high = plant.input_range
    shape = steps(random, plant, samples)
    if plant.integrates:
        # An operator keeps an integrator within its travel.
        shape = shape - shape.mean()
    return (low + high) / 2 + (high - low) / 2 * shape


def correlated(random, shape, correlation):
    """Stationary noise of variance one, with this correlation between neighbouring samples."""
    white = random.standard_normal(shape)
    white[0] /= np.sqrt(1 - correlation**2)
    return lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], white, axis=0)


def process_noise(random, plant, start, u, flaws):
    """White pushes on one state, of a size that moves the output by 1.5 to 4% of its deviation."""
    if "process noise" not in flaws:
        return np.zeros(len(u))
    trial = 1e-4 * random.standard_normal(len(u))
    if plant.integrates:
        # No method could tell the pushes' mean from a constant in the equations.
        trial -= trial.mean()
    undisturbed = plant.respond(start, u)
    effect = plant.respond(start, u, trial) - undisturbed
    share = (effect.std(axis=0) / undisturbed.std(axis=0)).max()
    return trial * random.uniform(0.015, 0.04) / share


def lead_in(plant, flaws):
    """The number of samples for which the plant runs before the log begins."""
    return int(plant.dead_time + 5 * plant.lag) if "running start" in flaws else 0


def open_loop_run(random, plant, samples, flaws):
    unlogged = lead_in(plant, flaws)
    u = open_loop_input(random, plant, unlogged + samples)
    acting = u
    if "load" in flaws:
        correlation = np.exp(-1 / random.uniform(20, 60))
        acting = u + random.uniform(0.04, 0.1) * u.std() * correlated(random, len(u), correlation)
    start = plant.rest(acting[0])
    y = plant.respond(start, acting, process_noise(random, plant, start, acting, flaws))
    return Experiment(y[unlogged:], u[unlogged:])


def constant_input_runs(random, plant, samples, flaws):
    """Each run starts far from its own rest, so that the runs together cover the plant's range."""
    low, high = plant.input_range
    middle = low + (high - low) * random.uniform(0.4, 0.6)
    experiments = []
    for value, earlier_value in [(low, high), (middle, low), (high, low)]:
        u = np.full(samples, value)
        start = plant.rest(earlier_value)
        y = plant.respond(start, u, process_noise(random, plant, start, u, flaws))
        experiments.append(Experiment(y, u))
    return experiments


def closed_loop_run(random, plant, samples, flaws, sensor):
    """A PI controller follows steps of its setpoint, against a load that wanders."""
    unlogged = lead_in(plant, flaws)
    length = unlogged + samples
    low, high = plant.input_range
    middle = (low + high) / 2
    x = plant.rest(middle)
    output = plant.measured[0]
    if plant.integrates:
        lowest, highest = -1.0, 1.0
        proportional = random.uniform(0.5, 0.9)
        integral_time = 10 * plant.lag
    else:
        lowest, highest = plant.rest(low)[output], plant.rest(high)[output]
        proportional = random.uniform(1, 2.5) * (high - low) / (highest - lowest)
        integral_time = plant.lag * random.uniform(0.8, 1.3)
    setpoint = (lowest + highest) / 2 + (highest - lowest) / 2 * steps(random, plant, length)
    load = random.uniform(0.03, 0.06) * (high - low) * correlated(random, length, 0.9)
    if plant.integrates:
        # No method could tell the load's mean from a constant in the equations.
        load -= load[unlogged:].mean()
    pushes = process_noise(random, plant, x, open_loop_input(random, plant, length), flaws)
    # The output is not known yet, so the setpoint stands in for it in sizing the sensor's errors.
    errors = sensor_errors(random, setpoint[:, None], setpoint[:, None], flaws, sensor, driven=True)
    # A pump cannot run backwards.
    least_input = low / 2 if plant.quantity == "amount" else -np.inf

    integral = middle
    y = np.empty((length, 1))
    u = np.empty(length)
    for sample in range(length):
        y[sample] = x[output]
        correction = proportional * (setpoint[sample] - x[output] - errors[sample, 0])
        u[sample] = max(integral + correction, least_input)
        if u[sample] > least_input:
            integral += correction / integral_time
        x = plant.advance(x, u[sample] + load[sample], pushes[sample])
    return Experiment(y[unlogged:], u[unlogged:], errors[unlogged:])


def free_run(random, plant, samples, waiting, flaws, index):
    start = np.array(plant.start)
    if index > 0:
        start = start * random.uniform(0.6, 1.0)
    no_input = np.zeros(samples - waiting)
    y = plant.respond(start, no_input, process_noise(random, plant, start, no_input, flaws))
    if "braking" in flaws:
        first = int(len(y) * random.uniform(0.78, 0.88))
        y[first:] = np.linspace(y[first], 0, len(y) - first)
    return Experiment(np.vstack([np.tile(y[0], (waiting, 1)), y]), None)


def sensor_errors(random, y, pooled, flaws, sensor, driven):
    """The noise and the hum on one run. `pooled` holds the outputs of all runs, and sets their size."""
    errors = random.standard_normal(y.shape)
    if "coloured noise" in flaws:
        share = random.uniform(0.2, 0.8)
        slow = correlated(random, y.shape, random.uniform(0.8, 0.95))
        errors = np.sqrt(1 - share) * errors + np.sqrt(share) * slow
    if "growing noise" in flaws:
        size = y - pooled.min(axis=0) if driven else np.abs(y)
        growth = 0.1 + size / size.max(axis=0)
        errors *= growth / np.sqrt(np.mean(growth**2, axis=0))
    errors *= sensor.noise * pooled.std(axis=0)
    if "hum" in flaws:
        phase = 2 * np.pi * (np.arange(len(y)) / sensor.hum_period + random.random())
        errors += random.uniform(0.01, 0.03) * np.ptp(pooled, axis=0) * np.sin(phase)[:, None]
    return errors


def logging_errors(random, y, pooled, flaws, index):
    """Drift, the run's offset and outliers. A controller does not see these."""
    span = np.ptp(pooled, axis=0)
    errors = np.zeros(y.shape)
    if "drift" in flaws:
        rise = random.choice([-1, 1]) * random.uniform(0.01, 0.03)
        errors += np.outer(np.linspace(0, rise, len(y)), span)
    if "offsets" in flaws and index > 0:
        errors += (-1) ** index * random.uniform(0.03, 0.1) * span
    if "outliers" in flaws:
        is_wild = random.random(y.shape) < random.uniform(0.05, 0.2)
        errors -= is_wild * random.uniform(0.2, 0.6, y.shape) * span
    return errors


def kept_rows(random, u, samples, flaws):
    """The rows that reach the file. A gap hides one of the input's steps."""
    rows = np.arange(samples)
    if "lost rows" not in flaws:
        return rows
    changes = np.flatnonzero(np.diff(u)) + 1
    change = random.choice(changes[(changes > 40) & (changes < samples - 40)])
    lost = int(random.integers(15, 31))
    first = change - int(random.integers(3, lost - 3))
    return np.delete(rows, slice(first, first + lost))


def driven_test(random, plant, samples, pooled):
    """The response to a new input, which is made smaller until the outputs stay in the data's range."""
    middle = np.mean(plant.input_range)
    swing = open_loop_input(random, plant, samples) - middle
    for share in 0.9 ** np.arange(1, 30):
        u = middle + share * swing
        # It starts from the rest of another input, since flat samples give `initial_state` no scale.
        y = plant.respond(plant.rest(u[-1]), u)
        if plant.integrates:
            # An integrator can begin anywhere, so its travel is centred on that of the data.
            y += (pooled.min() + pooled.max() - y.min() - y.max()) / 2
        if np.all(y >= pooled.min(axis=0)) and np.all(y <= pooled.max(axis=0)):
            break
    return y, u


def free_test(random, plant, samples, flaws):
    start = np.array(plant.start) * random.uniform(0.6, 0.9, len(plant.start))
    if "braking" in flaws:
        # The data never showed the slow end of the coast.
        samples //= 2
    return plant.respond(start, np.zeros(samples))
