"""All that a record holds besides the plant's response. Each disturbance is a Gaussian process.

A disturbance is a random amplitude times a known shape in time. It is added either to a measured signal or,
as a load, to the rate of a state. The amplitude is white, or it is an Ornstein-Uhlenbeck process that forgets
its past at some rate. At a rate of zero it is a constant of each run.

A new kind is one more class here, and one more line in `KINDS`. Saved models hold the classes' names, so
those must not change. The record's `frequency` is in radians per unit of time, and a time in radians is a
time multiplied by it.

The factors in each `guesses` are tuned, and only set where the fit of that disturbance starts.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import numpy as np
from scipy.fft import rfft

from ..core.checks import Array
from ..core.data import Data
from ..core.names import NameAndUnit, quotient, unit_of, with_unit
from .record import SIGNIFICANT_DEVIATIONS, Record

# -2 log of the prior probability that a record holds a given kind, and what each further parameter of it
# costs. White noise passes for a kind with one parameter in about one record of three hundred.
_KIND_COST = 7.5
_PARAMETER_COST = 2.5
# A hum makes at least this number of cycles in a run. Anything slower is a drift.
_MIN_HUM_CYCLES = 8
# A first guess at a dead time is off by about this much.
_DELAY_ERROR_IN_RADIANS = 0.2


class PredictionErrors(NamedTuple):
    """What a model fails to predict of one signal or state. A new disturbance's size is guessed from it."""

    errors: Array  # (samples,), in the unit of that signal or state
    delay: float  # the model's longest dead time

    @property
    def variance(self) -> float:
        return float(np.mean(self.errors**2))


@dataclass(frozen=True)
class Disturbance:
    """One disturbance of one signal or state. Each kind is a subclass."""

    target: int  # the number of the signal that it is added to, or for a load that of the state
    variance: float  # of the amplitude
    rate: float = 0.0  # at which the amplitude forgets its past, per unit of time
    frequency: float = 0.0  # of a hum, in radians per unit of time

    is_load: ClassVar[bool] = False  # whether it drives a state, instead of being added to a signal
    is_white: ClassVar[bool] = False  # whether the amplitude is drawn anew at each sample
    is_stochastic: ClassVar[bool] = True  # False where a few numbers describe a whole run, as for an offset
    may_be_model_error: ClassVar[bool] = False  # whether a missing term or state would look the same
    fitted: ClassVar[tuple[str, ...]] = ("variance",)  # the fields that are estimated

    @classmethod
    def guesses(cls, target: int, residual: PredictionErrors, record: Record) -> Iterator[Self]:
        """Yield a few starting values to try, or none where the record cannot hold this kind."""
        yield cls(target, residual.variance)

    def shapes(self, record: Record) -> Array:
        """Return `(samples, amplitudes)`: what each amplitude is multiplied by at each sample."""
        return np.ones((len(record.t), 1))

    def limits(self, name: str, record: Record) -> tuple[float, float]:
        """Return the `(low, high)` of the fitted field with this name."""
        if name == "rate":
            # No record shows a memory of more than ten times its length, or of less than half a step.
            return 0.1 / record.duration, 2 / record.step
        return 0.0, np.inf

    def cost(self, record: Record) -> float:
        """Return -2 log of the prior probability that the record holds this disturbance."""
        return _KIND_COST + _PARAMETER_COST * (len(self.fitted) - 1)

    def describe(self, signal: NameAndUnit, time_unit: str) -> str:
        """Return a phrase for the summary. `signal` is the signal or the state that it acts on."""
        raise NotImplementedError

    def scaled(self, factor: float) -> Self:
        """Return the same disturbance with its variance multiplied by `factor`."""
        return replace(self, variance=factor * self.variance)


class SensorNoise(Disturbance):
    """White measurement noise. Every signal has it, so it costs nothing."""

    is_white = True

    def shapes(self, record: Record) -> Array:
        return _sample_weights(record, self.target)

    def limits(self, name: str, record: Record) -> tuple[float, float]:
        """The variance is at least that of rounding to the last digit, however smooth the steps look."""
        return record.rounding_variance[self.target], np.inf

    def cost(self, record: Record) -> float:
        return 0.0


class GrowingNoise(Disturbance):
    """White measurement noise in proportion to the signal."""

    is_white = True

    @classmethod
    def zero(cls, target: int, record: Record) -> float:
        """Return the value of the signal at which this noise vanishes."""
        return 0.0

    @classmethod
    def guesses(cls, target: int, residual: PredictionErrors, record: Record) -> Iterator[Self]:
        mean_square = np.mean((record.smooth[:, target] - cls.zero(target, record)) ** 2)
        for share in (1, 30):
            yield cls(target, share * residual.variance / mean_square)

    def shapes(self, record: Record) -> Array:
        zero = self.zero(self.target, record)
        y, smooth = record.y[:, self.target] - zero, record.smooth[:, self.target] - zero
        # Near zero, a smoothed value would give away the error of its own sample. The mean of the two
        # neighbours does not.
        neighbours = (np.roll(y, 1) + np.roll(y, -1)) / 2
        is_above_noise = np.abs(neighbours) > SIGNIFICANT_DEVIATIONS * record.noise[self.target]
        lacks_a_neighbour = record.starts_segment | np.roll(record.starts_segment, -1)
        size = np.where(is_above_noise | lacks_a_neighbour, smooth, neighbours)
        return size[:, None] * _sample_weights(record, self.target)

    def describe(self, signal: NameAndUnit, time_unit: str) -> str:
        return f"noise that grows with {signal.name}, at {100 * self.variance**0.5:.2g}% of its value"


class NoiseOfMotion(GrowingNoise):
    """White measurement noise in proportion to the signal's distance from its level at rest."""

    @classmethod
    def zero(cls, target: int, record: Record) -> float:
        """Return the level at which a free response ends, or a driven signal's lowest value."""
        if record.is_driven:
            return float(record.smooth[:, target].min())
        return float(np.median([record.smooth[rows[-1], target] for rows in record.runs]))

    @classmethod
    def guesses(cls, target: int, residual: PredictionErrors, record: Record) -> Iterator[Self]:
        """Yield none if the level at rest is near zero, where this is the same as `GrowingNoise`."""
        if abs(cls.zero(target, record)) > record.y_scale[target]:
            yield from super().guesses(target, residual, record)

    def describe(self, signal: NameAndUnit, time_unit: str) -> str:
        return f"noise that grows with {signal.name}, at {100 * self.variance**0.5:.2g}% of its excursion"


class ColouredNoise(Disturbance):
    """Autocorrelated measurement noise. With a long memory, it is a sensor's wandering zero."""

    may_be_model_error = True
    fitted = ("variance", "rate")

    @classmethod
    def guesses(cls, target: int, residual: PredictionErrors, record: Record) -> Iterator[Self]:
        for rate in _trial_rates(record):
            yield cls(target, residual.variance / 2, rate)

    def describe(self, signal: NameAndUnit, time_unit: str) -> str:
        size, memory = _amount(self.variance**0.5, signal.unit), _amount(1 / self.rate, time_unit)
        return f"coloured noise of {size} on {signal.name}, with a memory of {memory}"


class Offset(Disturbance):
    """A constant that is added to a signal, and that differs between runs."""

    is_stochastic = False

    @classmethod
    def guesses(cls, target: int, residual: PredictionErrors, record: Record) -> Iterator[Self]:
        if len(record.runs) > 1:
            yield cls(target, 10 * residual.variance)

    def describe(self, signal: NameAndUnit, time_unit: str) -> str:
        size = _amount(self.variance**0.5, signal.unit)
        return f"an offset of {signal.name} that differs between runs by about {size}"


class Drift(Disturbance):
    """A ramp that is added to a signal, from zero at the start of each run."""

    is_stochastic = False

    @classmethod
    def guesses(cls, target: int, residual: PredictionErrors, record: Record) -> Iterator[Self]:
        yield cls(target, 100 * residual.variance / record.duration**2)

    def shapes(self, record: Record) -> Array:
        return record.elapsed[:, None]

    def describe(self, signal: NameAndUnit, time_unit: str) -> str:
        size = _amount(self.variance**0.5, signal.unit)
        return f"a drift of {signal.name} by about {size} per {time_unit or 'unit of time'}"


class Hum(Disturbance):
    """A sine that is added to a signal, with its own amplitude and phase in each run."""

    is_stochastic = False
    fitted = ("variance", "frequency")

    @classmethod
    def guesses(cls, target: int, residual: PredictionErrors, record: Record) -> Iterator[Self]:
        """Yield a hum at the highest peak of the errors' spectrum in the longest segment."""
        rows = record.longest_segment
        t = record.t[rows]
        # Even times at the usual step. A long gap must not make them more than four times as many.
        times = np.linspace(t[0], t[-1], min(round((t[-1] - t[0]) / record.step), 4 * len(t)) + 1)
        # Padding with zeros places the peak more finely than one cycle in the whole segment.
        padding = 8
        spectrum = np.abs(rfft(np.interp(times, t, residual.errors[rows]), padding * len(times)))
        spectrum[: padding * _MIN_HUM_CYCLES] = 0.0
        if spectrum.any():
            cycles_per_step = spectrum.argmax() / (padding * len(times))
            frequency = 2 * np.pi * cycles_per_step / (times[1] - times[0])
            yield cls(target, residual.variance, frequency=frequency)

    def shapes(self, record: Record) -> Array:
        phase = self.frequency * record.elapsed
        return np.column_stack([np.cos(phase), np.sin(phase)])

    def cost(self, record: Record) -> float:
        """A hum costs more, since its frequency is picked among all that the record can tell apart."""
        return super().cost(record) + 2 * np.log(record.duration / record.step)

    def describe(self, signal: NameAndUnit, time_unit: str) -> str:
        amplitude = _amount((2 * self.variance) ** 0.5, signal.unit)
        period = with_unit(f"{2 * np.pi / self.frequency:.4g}", time_unit)
        return f"a hum on {signal.name}, with an amplitude of {amplitude} and a period of {period}"


class Skew(Disturbance):
    """A shift in time of one signal against the first, as a speed from differences of positions has.

    To first order, the shift adds a multiple of the signal's rate to it.
    """

    is_stochastic = False

    def shapes(self, record: Record) -> Array:
        return record.slopes[:, [self.target]]

    def limits(self, name: str, record: Record) -> tuple[float, float]:
        """The shift is at most about one step. A longer one would be a lag of the plant."""
        return 0.0, record.step**2

    def describe(self, signal: NameAndUnit, time_unit: str) -> str:
        shift = _amount(self.variance**0.5, time_unit)
        return f"a shift in time of {signal.name} against the other signals, by about {shift}"


class ProcessNoise(Disturbance):
    """White noise that drives a state. `variance` is what it adds to the state's in one unit of time."""

    is_load = True
    is_white = True
    may_be_model_error = True
    # The starting values add these multiples of the prediction errors' variance in one radian.
    trial_sizes: ClassVar[tuple[float, ...]] = (0.003, 0.1, 3)

    @classmethod
    def guesses(cls, target: int, residual: PredictionErrors, record: Record) -> Iterator[Self]:
        for size in cls.trial_sizes:
            yield cls(target, size * residual.variance * record.frequency)

    def shapes(self, record: Record) -> Array:
        return record.intervals[:, None] ** -0.5

    def with_memory(self, record: Record) -> Iterator["Load"]:
        """Yield loads with memories of a few steps, which move the state as far in the long run."""
        for steps in (1, 4, 16):
            rate = 1 / (steps * record.step)
            # Over a long time, a load of variance s adds 2 s / rate to the state's in each unit of time.
            yield Load(self.target, self.variance * rate / 2, rate)

    def describe(self, signal: NameAndUnit, time_unit: str) -> str:
        return f"process noise, which moves {self._effect(signal, time_unit)}"

    def _effect(self, state: NameAndUnit, time_unit: str) -> str:
        """Say how far the state is moved, as in: T by 0.1 K in 1 s."""
        time = f"1 {time_unit}" if time_unit else "one unit of time"
        return f"{state.name} by {_amount(self.variance**0.5, state.unit)} in {time}"


class FadingNoise(ProcessNoise):
    """Process noise that dies down with a free response, as the effect of a missing term does."""

    trial_sizes = (0.3, 10)

    @classmethod
    def guesses(cls, target: int, residual: PredictionErrors, record: Record) -> Iterator[Self]:
        if not record.is_driven:
            yield from super().guesses(target, residual, record)

    def shapes(self, record: Record) -> Array:
        return (record.remaining_motion / np.sqrt(record.intervals))[:, None]

    def describe(self, signal: NameAndUnit, time_unit: str) -> str:
        return f"process noise that dies down, and at first moves {self._effect(signal, time_unit)}"


class Load(Disturbance):
    """A load disturbance: an input that was not measured, and that changes slowly."""

    is_load = True
    may_be_model_error = True
    fitted = ("variance", "rate")

    @classmethod
    def guesses(cls, target: int, residual: PredictionErrors, record: Record) -> Iterator[Self]:
        for rate in _trial_rates(record):
            yield cls(target, residual.variance * record.frequency**2, rate)

    def describe(self, signal: NameAndUnit, time_unit: str) -> str:
        size = _amount(self.variance**0.5, quotient(signal.unit, time_unit))
        memory = _amount(1 / self.rate, time_unit)
        return f"an unmeasured load of about {size} on the rate of {signal.name}, with a memory of {memory}"


@dataclass(frozen=True)
class UnknownInput(Disturbance):
    """Process noise only at the times when the input that acts on the plant was not logged.

    That is so for one dead time at the start of a run, and one dead time after each gap in the log.
    """

    delay: float = 0.0

    is_load = True
    is_white = True

    @classmethod
    def guesses(cls, target: int, residual: PredictionErrors, record: Record) -> Iterator[Self]:
        guess = cls(target, 30 * residual.variance * record.frequency, delay=residual.delay)
        if record.is_driven and guess.shapes(record).any():
            yield guess

    def shapes(self, record: Record) -> Array:
        # The dead time is only a guess, so the stretches reach a little beyond it.
        margin = record.step + _DELAY_ERROR_IN_RADIANS / record.frequency if self.delay else 0.0
        half_step = record.step / 2
        is_early = record.elapsed - record.intervals < self.delay + margin - half_step
        # Each sample stands for the interval that ends at it.
        begins, ends = record.input_times - record.intervals, record.input_times
        gaps_begun = np.searchsorted(begins[record.follows_gap] + self.delay - margin, ends - half_step)
        gaps_ended = np.searchsorted(ends[record.follows_gap] + self.delay + margin, begins + half_step)
        is_unknown = (is_early & ~record.starts_segment) | (gaps_begun > gaps_ended)
        return (is_unknown * record.intervals**-0.5)[:, None]

    def describe(self, signal: NameAndUnit, time_unit: str) -> str:
        return f"an input that acted on {signal.name} where none was logged, in a gap or before a run"


KINDS = (
    GrowingNoise,
    NoiseOfMotion,
    ColouredNoise,
    Offset,
    Drift,
    Hum,
    ProcessNoise,
    FadingNoise,
    Load,
    UnknownInput,
)
"""The kinds that the search tries on each signal or state."""


def descriptions(disturbances: Sequence[Disturbance], states: Sequence[str], data: Data) -> list[str]:
    """Return a phrase for each disturbance but the sensors' white noise, in the data's units."""
    units = dict(zip(data.names, map(unit_of, data.labels), strict=True))
    phrases = []
    for each in disturbances:
        if not isinstance(each, SensorNoise):
            name = (states if each.is_load else data.names)[each.target]
            phrases.append(each.describe(NameAndUnit(name, units.get(name, "")), data.time_unit))
    return phrases


def _amount(value: float, unit: str) -> str:
    """Write a disturbance's size to two digits, with its unit if that is known."""
    return with_unit(f"{value:.2g}", unit)


def _sample_weights(record: Record, signal: int) -> Array:
    """Return `(samples, 1)`: the standard deviation of each value, over that of one reading.

    A mean of several readings has less noise. A frozen value gets zero, since it says nothing about the
    noise.
    """
    return ~record.is_frozen[:, [signal]] / np.sqrt(np.maximum(record.reading_counts[:, [signal]], 1))


def _trial_rates(record: Record) -> list[float]:
    """Return three rates of forgetting, for memories from a few steps to half of the run."""
    return np.geomspace(0.4 / record.step, 2 / record.duration, 3).tolist()
