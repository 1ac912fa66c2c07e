"""All that a record holds besides the plant's response. Each disturbance is a Gaussian process.

A disturbance is a random amplitude times a known shape in time. It is added either to a measured signal or,
as a load, to the rate of a state. The amplitude is white, or it is an Ornstein-Uhlenbeck process that forgets
its past at some rate. At a rate of zero it is a constant of each run.

A new kind is one more class here, and one more line in `KINDS`. Saved models hold the classes' names, so
those must not change. The search tries each kind from a few `guesses`, and keeps it if it gains more in
-2 log-likelihood than its `cost`.

The record's `frequency` is in radians per unit of time, and a time in radians is a time multiplied by it.
`record.smooth` is the signals with less noise, and `record.intervals` the time from each sample's
predecessor. A segment is a run, or a part of one.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import numpy as np
from scipy.fft import rfft

from ..core.checks import Array
from ..core.data import Data
from ..core.names import NameAndUnit, quotient, unit_of, with_unit
from .record import MAX_DECAY_RATE_PER_STEP, SIGNIFICANT_DEVIATIONS, Record

# -2 log of the prior probability that a record holds a given kind. White noise then passes for a kind with
# one parameter in about one record of three hundred.
_KIND_COST = 7.5
# Each further parameter of a kind costs a little more than the 2 of Akaike's criterion.
_PARAMETER_COST = 2.5
# A longer memory than this multiple of the record's duration cannot be told from a constant.
_MAX_MEMORY_IN_DURATIONS = 10
# Trial memories reach from this, which can just be told from white noise, to half of a run.
_MIN_TRIAL_MEMORY_IN_STEPS = 2.5
# Three trials are enough for a fit to find any memory in that span.
_TRIAL_MEMORY_COUNT = 3
# A load that replaces white process noise has a short memory, and is tried with these.
_SHORT_MEMORIES_IN_STEPS = (1, 4, 16)
# A hum makes at least this number of cycles in a run. Anything slower is a drift.
_MIN_HUM_CYCLES = 8
# Zeros pad a spectrum to this multiple of its length, which locates a peak to a small part of a cycle.
_SPECTRUM_PADDING_FACTOR = 8
# A first guess at a dead time is off by about this much.
_DELAY_ERROR_IN_RADIANS = 0.2


class PredictionErrors(NamedTuple):
    """What a model fails to predict of one signal or state. A new disturbance is guessed from it."""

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
    # A fit starts from the best of these multiples of the prediction errors' variance. A kind needs large
    # ones if the errors show only a small part of it, since the plant's numbers have absorbed most.
    trial_factors: ClassVar[tuple[float, ...]] = (1,)

    @classmethod
    def guesses(cls, target: int, residual: PredictionErrors, record: Record) -> Iterator[Self]:
        """Yield a few starting values to try, or none where the record cannot hold this kind."""
        for factor in cls.trial_factors:
            yield cls(target, factor * residual.variance)

    def shapes(self, record: Record) -> Array:
        """Return `(samples, amplitudes)`: what each amplitude is multiplied by at each sample."""
        return np.ones((len(record.t), 1))

    def limits(self, name: str, record: Record) -> tuple[float, float]:
        """Return the `(low, high)` of a fitted field. A decay rate stays where the record can show it."""
        if name == "rate":
            return 1 / _MAX_MEMORY_IN_DURATIONS / record.duration, MAX_DECAY_RATE_PER_STEP / record.step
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
        """Return 1 for a single reading, and less for a value that is the mean of several."""
        return _relative_deviations(record, self.target)

    def limits(self, name: str, record: Record) -> tuple[float, float]:
        """The variance is at least that of rounding to the last digit, even if the rounded values hide it."""
        return record.rounding_variance[self.target], np.inf

    def cost(self, record: Record) -> float:
        return 0.0


class GrowingNoise(Disturbance):
    """White measurement noise in proportion to the signal."""

    is_white = True
    trial_factors = (1, 30)
    proportional_to: ClassVar[str] = "value"  # the summary's word for the signal's distance from `zero`

    @classmethod
    def zero(cls, target: int, record: Record) -> float:
        """Return the value of the signal at which this noise vanishes."""
        return 0.0

    @classmethod
    def guesses(cls, target: int, residual: PredictionErrors, record: Record) -> Iterator[Self]:
        """Yield noise whose variance, averaged over the record, is a multiple of the errors' own."""
        mean_square = np.mean((record.smooth[:, target] - cls.zero(target, record)) ** 2)
        for factor in cls.trial_factors:
            yield cls(target, factor * residual.variance / mean_square)

    def shapes(self, record: Record) -> Array:
        """Return the signal's distance from `zero`, as free of its own noise as it can be."""
        zero = self.zero(self.target, record)
        y, smooth = record.y[:, self.target] - zero, record.smooth[:, self.target] - zero
        # Near zero, a smoothed value would give away the error of its own sample. The mean of the two
        # neighbours does not.
        neighbours = (np.roll(y, 1) + np.roll(y, -1)) / 2
        is_above_noise = np.abs(neighbours) > SIGNIFICANT_DEVIATIONS * record.noise[self.target]
        lacks_a_neighbour = record.starts_segment | np.roll(record.starts_segment, -1)
        distance = np.where(is_above_noise | lacks_a_neighbour, smooth, neighbours)
        return distance[:, None] * _relative_deviations(record, self.target)

    def describe(self, signal: NameAndUnit, time_unit: str) -> str:
        percent = 100 * self.variance**0.5
        return f"noise that grows with {signal.name}, at {percent:.2g}% of its {self.proportional_to}"


class NoiseOfMotion(GrowingNoise):
    """White measurement noise in proportion to the signal's distance from its level at rest."""

    proportional_to = "excursion"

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


class ColouredNoise(Disturbance):
    """Autocorrelated measurement noise. With a long memory, it is a sensor's wandering zero."""

    may_be_model_error = True
    fitted = ("variance", "rate")

    @classmethod
    def guesses(cls, target: int, residual: PredictionErrors, record: Record) -> Iterator[Self]:
        """Yield noise with half of the errors' variance, beside the white noise, for each trial memory."""
        for decay_rate in _trial_decay_rates(record):
            yield cls(target, residual.variance / 2, decay_rate)

    def describe(self, signal: NameAndUnit, time_unit: str) -> str:
        deviation, memory = _amount(self.variance**0.5, signal.unit), _amount(1 / self.rate, time_unit)
        return f"coloured noise of {deviation} on {signal.name}, with a memory of {memory}"


class Offset(Disturbance):
    """A constant that is added to a signal, and that differs between runs."""

    is_stochastic = False
    trial_factors = (10,)

    @classmethod
    def guesses(cls, target: int, residual: PredictionErrors, record: Record) -> Iterator[Self]:
        """Yield none for a single run, in which an offset is only a constant of the model."""
        if len(record.runs) > 1:
            yield from super().guesses(target, residual, record)

    def describe(self, signal: NameAndUnit, time_unit: str) -> str:
        deviation = _amount(self.variance**0.5, signal.unit)
        return f"an offset of {signal.name} that differs between runs by about {deviation}"


class Drift(Disturbance):
    """A ramp that is added to a signal, from zero at the start of each run."""

    is_stochastic = False
    trial_factors = (100,)  # for the square of the ramp's height at the end of a run

    @classmethod
    def guesses(cls, target: int, residual: PredictionErrors, record: Record) -> Iterator[Self]:
        for factor in cls.trial_factors:
            yield cls(target, factor * residual.variance / record.duration**2)

    def shapes(self, record: Record) -> Array:
        """Return the time since the segment began, so that the amplitude is the ramp's slope."""
        return record.elapsed[:, None]

    def describe(self, signal: NameAndUnit, time_unit: str) -> str:
        deviation = _amount(self.variance**0.5, signal.unit)
        return f"a drift of {signal.name} by about {deviation} per {time_unit or 'unit of time'}"


class Hum(Disturbance):
    """A sine that is added to a signal, with its own amplitude and phase in each run."""

    is_stochastic = False
    fitted = ("variance", "frequency")

    @classmethod
    def guesses(cls, target: int, residual: PredictionErrors, record: Record) -> Iterator[Self]:
        """Yield a hum at the highest peak of the errors' spectrum in the longest segment."""
        rows = record.longest_segment
        t = record.t[rows]
        times = np.linspace(t[0], t[-1], record.even_interval_count(t) + 1)
        padded_length = _SPECTRUM_PADDING_FACTOR * len(times)
        spectrum = np.abs(rfft(np.interp(times, t, residual.errors[rows]), padded_length))
        spectrum[: _SPECTRUM_PADDING_FACTOR * _MIN_HUM_CYCLES] = 0.0
        if spectrum.any():
            cycles_per_step = spectrum.argmax() / padded_length
            frequency = 2 * np.pi * cycles_per_step / (times[1] - times[0])
            yield cls(target, residual.variance, frequency=frequency)

    def shapes(self, record: Record) -> Array:
        """Return a cosine and a sine, whose two random amplitudes give the hum any phase."""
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
        """Return the signal's rate, so that the amplitude is the shift in time."""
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
    trial_factors: ClassVar[tuple[float, ...]] = (0.003, 0.1, 3)  # for the variance that it adds in a radian

    @classmethod
    def guesses(cls, target: int, residual: PredictionErrors, record: Record) -> Iterator[Self]:
        for factor in cls.trial_factors:
            yield cls(target, factor * residual.variance * record.frequency)

    def shapes(self, record: Record) -> Array:
        """Return the level of a load that is constant in each interval, and adds variance as time passes."""
        return record.intervals[:, None] ** -0.5

    def with_memory(self, record: Record) -> Iterator["Load"]:
        """Yield loads with memories of a few steps, which move the state as far in the long run."""
        for memory_in_steps in _SHORT_MEMORIES_IN_STEPS:
            decay_rate = 1 / (memory_in_steps * record.step)
            # In the long run, a load of variance s adds 2 s / decay_rate to the state's per unit of time.
            yield Load(self.target, self.variance * decay_rate / 2, decay_rate)

    def describe(self, signal: NameAndUnit, time_unit: str) -> str:
        return f"process noise, which moves {self._effect(signal, time_unit)}"

    def _effect(self, state: NameAndUnit, time_unit: str) -> str:
        """Say how far the state is moved, as in: T by 0.1 K in 1 s."""
        time = f"1 {time_unit}" if time_unit else "one unit of time"
        return f"{state.name} by {_amount(self.variance**0.5, state.unit)} in {time}"


class FadingNoise(ProcessNoise):
    """Process noise that dies down with a free response, as the effect of a missing term does."""

    trial_factors = (0.3, 10)

    @classmethod
    def guesses(cls, target: int, residual: PredictionErrors, record: Record) -> Iterator[Self]:
        """Yield none for a driven record, whose motion does not die down."""
        if not record.is_driven:
            yield from super().guesses(target, residual, record)

    def shapes(self, record: Record) -> Array:
        """Return the shape of plain process noise, times the share of the motion that is still to come."""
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
        """Yield a load that moves the state by one typical error in a radian, for each trial memory."""
        for decay_rate in _trial_decay_rates(record):
            yield cls(target, residual.variance * record.frequency**2, decay_rate)

    def describe(self, signal: NameAndUnit, time_unit: str) -> str:
        deviation = _amount(self.variance**0.5, quotient(signal.unit, time_unit))
        memory = _amount(1 / self.rate, time_unit)
        return (
            f"an unmeasured load of about {deviation} on the rate of {signal.name}, with a memory of {memory}"
        )


@dataclass(frozen=True)
class UnknownInput(Disturbance):
    """Process noise only at the times when the input that acts on the plant was not logged.

    That is so for one dead time at the start of a run, and one dead time after each gap in the log.
    """

    delay: float = 0.0

    is_load = True
    is_white = True
    trial_factors = (30,)  # for the variance that it adds in a radian

    @classmethod
    def guesses(cls, target: int, residual: PredictionErrors, record: Record) -> Iterator[Self]:
        """Yield none if the log holds the input for all times at which it acted."""
        for factor in cls.trial_factors:
            guess = cls(target, factor * residual.variance * record.frequency, delay=residual.delay)
            if record.is_driven and guess.shapes(record).any():
                yield guess

    def shapes(self, record: Record) -> Array:
        """Return the shape of plain process noise where the input is unknown, and zero elsewhere."""
        # The dead time is only a guess, so the stretches reach a little beyond it.
        padding = record.step + _DELAY_ERROR_IN_RADIANS / record.frequency if self.delay else 0.0
        half_step = record.step / 2
        is_early = record.elapsed - record.intervals < self.delay + padding - half_step
        # Each sample stands for the interval that ends at it. That meets a delayed gap if more gaps begin
        # before its end than end before its beginning.
        begins, ends = record.input_times - record.intervals, record.input_times
        gaps_begun = np.searchsorted(begins[record.follows_gap] + self.delay - padding, ends - half_step)
        gaps_ended = np.searchsorted(ends[record.follows_gap] + self.delay + padding, begins + half_step)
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
    """Return the summary's phrase for each disturbance but the sensors' white noise, in the data's units."""
    units = dict(zip(data.names, map(unit_of, data.labels), strict=True))
    phrases = []
    for each in disturbances:
        if not isinstance(each, SensorNoise):
            name = (states if each.is_load else data.names)[each.target]
            phrases.append(each.describe(NameAndUnit(name, units.get(name, "")), data.time_unit))
    return phrases


def _amount(value: float, unit: str) -> str:
    """Write a number for the summary, to two digits, with its unit if that is known."""
    return with_unit(f"{value:.2g}", unit)


def _relative_deviations(record: Record, signal: int) -> Array:
    """Return `(samples, 1)`: the standard deviation of each value, over that of one reading.

    A mean of several readings has less noise. A frozen value gets zero, since it says nothing about the
    noise.
    """
    return ~record.is_frozen[:, [signal]] / np.sqrt(np.maximum(record.reading_counts[:, [signal]], 1))


def _trial_decay_rates(record: Record) -> list[float]:
    """Return starting values for how fast a disturbance forgets, from a few steps to half of the run."""
    fastest, slowest = 1 / _MIN_TRIAL_MEMORY_IN_STEPS / record.step, 2 / record.duration
    return np.geomspace(fastest, slowest, _TRIAL_MEMORY_COUNT).tolist()
