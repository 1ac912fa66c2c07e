"""A user's own equations: their first structures, and the move to other guesses at their parameters."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...core.checks import Array
from ...core.sampling import kronecker
from ...core.vector_field import VectorField
from ..estimation import evaluate_structure, with_process_noise
from ..initial_state import state_guesses
from ..model_sets import INITIAL_PROCESS_NOISE, completed, empty_model_set, first_structure
from ..record import Record
from ..score import Candidate
from ..specification import GreyBox, Task
from ..structure import ModelSet, Parameter, Structure
from ..vector_fitting import linear_guesses

# A parameter moves by factors down to this share of its guess, and can change its sign below that.
_SMALL_SHARE = 0.03
# Other guesses lie within this number of factors of e. Of this number of them, the best few are fitted.
_SPREAD_IN_E_FOLDINGS = 1.2
_OTHER_GUESSES = 16
_FITS = 2


def given_structures(task: Task, record: Record) -> Iterator[Structure]:
    """From each guess at the hidden states and the dead times, with much process noise and with little."""
    spec, equations = task.spec, task.spec.equations
    assert equations is not None
    guesses = state_guesses(equations.dynamics, equations.guess, record, equations.start)
    model_set = _form(
        equations, empty_model_set(equations.dynamics, record, guesses[0], spec.equilibrium), task, record
    )
    delays: list[Array | None] = [None]
    if np.isnan(spec.delays).any():
        poles = min(len(model_set.scale), 3)
        delays = [each.delays for each in linear_guesses(record, poles, spec.delays, task.budget)] or delays
    for number, states in enumerate(guesses):
        for each in delays:
            structure = first_structure(model_set, record, spec, states[record.starts_segment], each)
            yield structure.but(attempt=2 * number)
            yield with_process_noise(structure, INITIAL_PROCESS_NOISE / 100).but(attempt=2 * number + 1)


def try_other_guesses(best: Candidate, task: Task) -> Iterator[Structure]:
    """Where the equations leave more than white noise, the fit may only have found a local optimum."""
    structure = best.structure
    model_set, record = structure.model_set, structure.record
    if (
        not model_set.is_grey_box
        or not structure.may_have_model_error
        or not task.is_first_time(("guesses", model_set, record))
    ):
        return
    columns = model_set.acting_parameters(())
    blank = first_structure(model_set, record, task.spec, structure.starts, structure.delays)
    spread = np.full((len(columns), 1), _SPREAD_IN_E_FOLDINGS)
    trials = []
    for number, move in enumerate(kronecker((-spread, spread), _OTHER_GUESSES).T if len(columns) else ()):
        step = np.zeros(len(blank.p))
        step[columns] = move * model_set.natural_sizes(blank.p)[columns]
        trial = with_process_noise(blank, INITIAL_PROCESS_NOISE / 100).but(
            p=model_set.moved(blank.p, step), attempt=-1 - number
        )
        if not task.budget.spent and (found := evaluate_structure(trial)) is not None:
            trials.append(found)
    for found in sorted(trials, key=lambda candidate: candidate.misfit)[:_FITS]:
        yield found.structure


def _form(equations: GreyBox, bare: ModelSet, task: Task, record: Record) -> ModelSet:
    """A library adds its terms to each equation, apart from those that only name a rate."""
    dynamics, description, library = equations.dynamics, "the equations given", task.spec.library
    parameters = [
        Parameter(guess, _SMALL_SHARE * abs(guess) or min(unit, high - low), low, high)
        for (guess, low, high), unit in zip(
            equations.parameters.values(), _units(equations, bare, record), strict=True
        )
    ]
    if library is not None:
        dynamics = replace(dynamics, terms=library.terms(dynamics.variables), learned=bare.disturbed_states)
        description += f" + {library!r}"
    model_set = replace(
        bare, dynamics=dynamics, description=description, parameters=tuple(parameters), is_grey_box=True
    )
    return completed(model_set, record, task.spec)


def _units(equations: GreyBox, bare: ModelSet, record: Record) -> Array:
    """For a guess of zero: the size at which the parameter would change a rate or an output in full."""
    dynamics, guess, size = equations.dynamics, equations.guess, len(bare.scale)
    x, u = np.split(bare.points.T, [size])
    field, effect = VectorField(dynamics, guess, np.arange(len(guess))), np.zeros(len(guess))
    with np.errstate(all="ignore"):
        on_rates = field.with_modes(x, u, field.sides(x)).by_p / (
            bare.frequency * bare.scale[field.rows, None]
        )
    np.maximum.at(effect, field.columns, np.abs(np.nan_to_num(on_rates, posinf=0, neginf=0)).mean(axis=1))
    on_outputs = dynamics.observe.jacobian(bare.points, guess)[:, :, size:] / record.y_scale[:, None]
    effect = np.maximum(effect, np.abs(np.nan_to_num(on_outputs)).mean(axis=0).max(axis=0))
    return 1 / np.where(effect > 0, effect, 1.0)
