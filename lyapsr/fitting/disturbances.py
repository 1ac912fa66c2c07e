"""All that a record holds besides the plant's response. Each disturbance is a Gaussian process.

A disturbance is a random amplitude times a known shape in time. It is added to a signal, or, as a load, to
the rate of a state. Its amplitude is either white, or it forgets itself at some rate (an Ornstein-Uhlenbeck
process), which may be zero. A new kind is one more class here, and one more line in `KINDS`.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import numpy as np
from scipy.fft import rfft

from ..core.checks import Array
from .record import Record
from .signals import SIGNIFICANT_DEVIATIONS

# -2 log of the prior probability that a record holds a given kind, and what each further number of it costs.
# White noise passes for a kind with one number in about one record of three hundred.
_KIND_COST = 7.5
_NUMBER_COST = 2.5
# A hum makes at least this number of cycles in a run. Anything slower is a drift.
_LEAST_CYCLES = 8
# A first guess at a dead time is off by about this much.
_DELAY_ERROR_IN_RADIANS = 0.2


class PredictionErrors(NamedTuple):
    """What a model leaves, as the basis for a guess at a disturbance of one signal or state."""

    errors: Array  # (nodes,): the prediction errors, in the unit of that signal or state
    delay: float  # the longest dead time

    @property
    def variance(self) -> float:
        return float(np.mean(self.errors**2))


@dataclass(frozen=True)
class Disturbance:
    """`target` is the number of a signal, or of a state for a load. `variance` is that of the amplitude."""

    target: int
    variance: float
    rate: float = 0.0
    frequency: float = 0.0

    is_load: ClassVar[bool] = False
    is_white: ClassVar[bool] = False
    is_stochastic: ClassVar[bool] = True  # False for what a few numbers describe in full, such as an offset
    may_be_model_error: ClassVar[bool] = False  # whether a missing term or state would look the same
    fitted: ClassVar[tuple[str, ...]] = ("variance",)

    @classmethod
    def guesses(cls, target: int, misfit: PredictionErrors, record: Record) -> Iterator[Self]:
        """A few sizes to try, or none where the record cannot hold this kind."""
        yield cls(target, misfit.variance)

    def shapes(self, record: Record) -> Array:
        """`(nodes, amplitudes)`."""
        return np.ones((len(record.t), 1))

    def limits(self, name: str, record: Record) -> tuple[float, float]:
        """Those of a fitted number. No record shows a memory far beyond its length, or within a step."""
        return (0.1 / record.duration, 2 / record.step) if name == "rate" else (0.0, np.inf)

    def cost(self, record: Record) -> float:
        return _KIND_COST + _NUMBER_COST * (len(self.fitted) - 1)

    def describe(self, name: str) -> str:
        """For the summary. `name` is that of the signal or state."""
        raise NotImplementedError

    def scaled(self, factor: float) -> Self:
        return replace(self, variance=factor * self.variance)


class SensorNoise(Disturbance):
    """White noise, which every signal has."""

    is_white = True

    def shapes(self, record: Record) -> Array:
        return _sample_weights(record, self.target)

    def limits(self, name: str, record: Record) -> tuple[float, float]:
        """Rounding to a last digit is noise too, however smooth its steps look."""
        return record.rounding_variance[self.target], np.inf

    def cost(self, record: Record) -> float:
        return 0.0


class GrowingNoise(Disturbance):
    """White noise in proportion to the signal."""

    is_white = True

    @classmethod
    def zero(cls, target: int, record: Record) -> float:
        return 0.0

    @classmethod
    def guesses(cls, target: int, misfit: PredictionErrors, record: Record) -> Iterator[Self]:
        mean_square = np.mean((record.smooth[:, target] - cls.zero(target, record)) ** 2)
        for share in (1, 30):
            yield cls(target, share * misfit.variance / mean_square)

    def shapes(self, record: Record) -> Array:
        zero = self.zero(self.target, record)
        y, smooth = record.y[:, self.target] - zero, record.smooth[:, self.target] - zero
        # Within the noise, a smoothed value would give away the error of its own sample.
        neighbours = (np.roll(y, 1) + np.roll(y, -1)) / 2
        is_clear = np.abs(neighbours) > SIGNIFICANT_DEVIATIONS * record.noise[self.target]
        is_at_an_end = record.starts_segment | np.roll(record.starts_segment, -1)
        size = np.where(is_clear | is_at_an_end, smooth, neighbours)
        return size[:, None] * _sample_weights(record, self.target)

    def describe(self, name: str) -> str:
        return f"noise that grows with {name}, at {100 * self.variance**0.5:.2g}% of its value"


class NoiseOfMotion(GrowingNoise):
    """The same about the level at which a free decay ends, or about a driven signal's lowest value."""

    @classmethod
    def zero(cls, target: int, record: Record) -> float:
        if record.is_driven:
            return float(record.smooth[:, target].min())
        return float(np.median([record.smooth[rows[-1], target] for rows in record.runs]))

    @classmethod
    def guesses(cls, target: int, misfit: PredictionErrors, record: Record) -> Iterator[Self]:
        if abs(cls.zero(target, record)) > record.y_scale[target]:
            yield from super().guesses(target, misfit, record)

    def describe(self, name: str) -> str:
        return f"noise that grows with {name}, at {100 * self.variance**0.5:.2g}% of its excursion"


class ColouredNoise(Disturbance):
    """Noise with a memory. With a long one, it is a sensor's wandering zero."""

    may_be_model_error = True
    fitted = ("variance", "rate")

    @classmethod
    def guesses(cls, target: int, misfit: PredictionErrors, record: Record) -> Iterator[Self]:
        for rate in _trial_rates(record):
            yield cls(target, misfit.variance / 2, rate)

    def describe(self, name: str) -> str:
        return f"coloured noise of {self.variance**0.5:.2g} on {name}, with a memory of {1 / self.rate:.2g}"


class Offset(Disturbance):
    """Another zero in each run."""

    is_stochastic = False

    @classmethod
    def guesses(cls, target: int, misfit: PredictionErrors, record: Record) -> Iterator[Self]:
        if len(record.runs) > 1:
            yield cls(target, 10 * misfit.variance)

    def describe(self, name: str) -> str:
        return f"an offset of {name} that differs between runs by about {self.variance**0.5:.2g}"


class Drift(Disturbance):
    """A zero that moves at a steady speed from the start of each run."""

    is_stochastic = False

    @classmethod
    def guesses(cls, target: int, misfit: PredictionErrors, record: Record) -> Iterator[Self]:
        yield cls(target, 100 * misfit.variance / record.duration**2)

    def shapes(self, record: Record) -> Array:
        return record.elapsed[:, None]

    def describe(self, name: str) -> str:
        return f"a drift of {name} by about {self.variance**0.5:.2g} per unit of time"


class Hum(Disturbance):
    """A steady sine, with its own amplitude and phase in each run."""

    is_stochastic = False
    fitted = ("variance", "frequency")

    @classmethod
    def guesses(cls, target: int, misfit: PredictionErrors, record: Record) -> Iterator[Self]:
        """At the highest peak of the errors' spectrum in the longest segment."""
        rows = max(record.segments, key=lambda segment: segment.stop - segment.start)
        t = record.t[rows]
        times = np.linspace(t[0], t[-1], min(round((t[-1] - t[0]) / record.step), 4 * len(t)) + 1)
        padding = 8
        power = np.abs(rfft(np.interp(times, t, misfit.errors[rows]), padding * len(times)))
        power[: padding * _LEAST_CYCLES] = 0.0
        if power.any():
            cycles_per_step = power.argmax() / (padding * len(times))
            yield cls(target, misfit.variance, frequency=2 * np.pi * cycles_per_step / (times[1] - times[0]))

    def shapes(self, record: Record) -> Array:
        phase = self.frequency * record.elapsed
        return np.column_stack([np.cos(phase), np.sin(phase)])

    def cost(self, record: Record) -> float:
        """The frequency is one among as many as the record can tell apart."""
        return super().cost(record) + 2 * np.log(record.duration / record.step)

    def describe(self, name: str) -> str:
        amplitude, period = (2 * self.variance) ** 0.5, 2 * np.pi / self.frequency
        return f"a hum on {name}, with an amplitude of {amplitude:.2g} and a period of {period:.4g}"


class Skew(Disturbance):
    """A signal that is logged a little before or after the first, as a rate from differences is."""

    is_stochastic = False

    def shapes(self, record: Record) -> Array:
        return record.slopes[:, [self.target]]

    def limits(self, name: str, record: Record) -> tuple[float, float]:
        """A longer shift is a lag of the plant."""
        return 0.0, record.step**2

    def describe(self, name: str) -> str:
        return f"a shift in time of {name} against the other signals, by about {self.variance**0.5:.2g}"


class ProcessNoise(Disturbance):
    """White noise that drives a state. `variance` is what it adds to the state's in one unit of time."""

    is_load = True
    is_white = True
    may_be_model_error = True

    @classmethod
    def guesses(cls, target: int, misfit: PredictionErrors, record: Record) -> Iterator[Self]:
        for share in (0.003, 0.1, 3):
            yield cls(target, share * misfit.variance * record.frequency)

    def shapes(self, record: Record) -> Array:
        return record.intervals[:, None] ** -0.5

    def with_memory(self, record: Record) -> Iterator["Load"]:
        """Loads that move the state as far in the long run."""
        for steps in (1, 4, 16):
            rate = 1 / (steps * record.step)
            yield Load(self.target, self.variance * rate / 2, rate)

    def describe(self, name: str) -> str:
        return f"process noise, which moves {name} by {self.variance**0.5:.2g} in one unit of time"


class FadingNoise(Disturbance):
    """Process noise that dies down with a free motion, as the effect of a missing term does."""

    is_load = True
    is_white = True
    may_be_model_error = True

    @classmethod
    def guesses(cls, target: int, misfit: PredictionErrors, record: Record) -> Iterator[Self]:
        for share in () if record.is_driven else (0.3, 10):
            yield cls(target, share * misfit.variance * record.frequency)

    def shapes(self, record: Record) -> Array:
        return (record.motion_to_come / np.sqrt(record.intervals))[:, None]

    def describe(self, name: str) -> str:
        size = self.variance**0.5
        return f"process noise that dies down, and at first moves {name} by {size:.2g} in one unit of time"


class Load(Disturbance):
    """An input that was not measured, and that changes slowly."""

    is_load = True
    may_be_model_error = True
    fitted = ("variance", "rate")

    @classmethod
    def guesses(cls, target: int, misfit: PredictionErrors, record: Record) -> Iterator[Self]:
        for rate in _trial_rates(record):
            yield cls(target, misfit.variance * record.frequency**2, rate)

    def describe(self, name: str) -> str:
        size, memory = self.variance**0.5, 1 / self.rate
        return f"an unmeasured load of about {size:.2g} on the rate of {name}, with a memory of {memory:.2g}"


@dataclass(frozen=True)
class UnknownInput(Disturbance):
    """Process noise only where the input that acts was not logged: before a run, and in a gap."""

    delay: float = 0.0

    is_load = True
    is_white = True

    @classmethod
    def guesses(cls, target: int, misfit: PredictionErrors, record: Record) -> Iterator[Self]:
        guess = cls(target, 30 * misfit.variance * record.frequency, delay=misfit.delay)
        if record.is_driven and guess.shapes(record).any():
            yield guess

    def shapes(self, record: Record) -> Array:
        # The dead time is only a guess, so the stretches reach a little beyond it.
        margin = record.step + _DELAY_ERROR_IN_RADIANS / record.frequency if self.delay else 0.0
        begins = record.input_times - record.intervals
        is_unknown = (
            record.elapsed - record.intervals < self.delay + margin - record.step / 2
        ) & ~record.starts_segment
        gap_begins, gap_ends = begins[record.follows_gap], record.input_times[record.follows_gap]
        gaps_begun = np.searchsorted(gap_begins + self.delay - margin, record.input_times - record.step / 2)
        gaps_ended = np.searchsorted(gap_ends + self.delay + margin, begins + record.step / 2)
        is_unknown |= gaps_begun > gaps_ended
        return (is_unknown * record.intervals**-0.5)[:, None]

    def describe(self, name: str) -> str:
        return f"an input that acted on {name} where none was logged, in a gap or before a run"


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
"""Those that `change_disturbances` tries."""


def _sample_weights(record: Record, signal: int) -> Array:
    """A mean of several samples has less noise, and a frozen value says nothing about the noise."""
    return ~record.is_frozen[:, [signal]] / np.sqrt(np.maximum(record.count[:, [signal]], 1))


def _trial_rates(record: Record) -> list[float]:
    """Memories from a few steps to the whole run."""
    return np.geomspace(0.4 / record.step, 2 / record.duration, 3).tolist()
