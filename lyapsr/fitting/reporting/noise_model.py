"""The fitted disturbances as the plain values of a report, and back."""

from ...report import NoiseModel, NoisePart
from ..disturbances import KINDS, Disturbance, SensorNoise, Skew, UnknownInput
from ..score import Candidate
from .freedom import spare_values

SAVED_KINDS = {kind.__name__: kind for kind in (SensorNoise, *KINDS, Skew) if kind is not UnknownInput}
"""By their names in a file. An input that was not logged belongs to one record, and is not kept."""


def noise_model(fit: Candidate) -> NoiseModel:
    record = fit.structure.record
    parts = tuple(
        NoisePart(
            type(each).__name__, int(each.target), *map(float, (each.variance, each.rate, each.frequency))
        )
        for each in fit.structure.disturbances
        if type(each).__name__ in SAVED_KINDS
    )
    blur = [0.0] * record.signals if record.added_noise is None else record.added_noise.tolist()
    return NoiseModel(parts, tuple(blur), spare_values(fit) / record.signals)


def disturbances_of(noise: NoiseModel) -> tuple[Disturbance, ...]:
    return tuple(
        SAVED_KINDS[part.kind](part.target, part.variance, part.rate, part.frequency) for part in noise.parts
    )
