"""Equations that the user wrote: their first structures, and the move to other starting values.

Much process noise keeps the filter on the data, which forgives poor guesses. Little of it makes use of good
ones. Each start has its own `attempt` number, or the search would take them for one and fit only the first.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...core.checks import Array
from ...core.sampling import kronecker
from ...core.vector_field import VectorField
from ..estimation import INITIAL_PROCESS_NOISE, evaluate_structure, with_process_noise
from ..initial_state import state_guesses
from ..model_sets import empty_model_set, finish_model_set, first_structure
from ..record import Record
from ..score import Candidate
from ..specification import GreyBox, Task
from ..structure import ModelSet, Parameter, Structure
from ..vector_fitting import linear_guesses

# A parameter moves by factors down to this share of its guess, and can change its sign below that.
_LINEAR_RANGE_IN_GUESSES = 0.03
# Other guesses lie within a factor of exp(this) of the user's.
_LOG_SPREAD_OF_GUESSES = 1.2
# This number of them is simulated, and this number of the best is fitted.
_GUESSES_SIMULATED = 16
_GUESSES_FITTED = 2


def grey_box_structures(task: Task, record: Record) -> Iterator[Structure]:
    """For each guess at hidden states and dead times, yield a start with much process noise and little."""
    spec, equations = task.spec, task.spec.equations
    assert equations is not None
    guesses = state_guesses(equations.dynamics, equations.guess, record, equations.start)
    empty = empty_model_set(equations.dynamics, record, guesses[0], spec.equilibrium)
    model_set = _grey_box_model_set(equations, empty, task, record)
    delay_guesses: list[Array | None] = []
    if np.isnan(spec.delays).any():
        poles = min(len(model_set.scale), 3)
        delay_guesses = [each.delays for each in linear_guesses(record, poles, spec.delays, task.budget)]
    for number, states in enumerate(guesses):
        for delays in delay_guesses or [None]:
            structure = first_structure(model_set, record, spec, states[record.starts_segment], delays)
            yield structure.but(attempt=2 * number)
            yield with_process_noise(structure, INITIAL_PROCESS_NOISE / 100).but(attempt=2 * number + 1)


def try_other_guesses(best: Candidate, task: Task) -> Iterator[Structure]:
    """Propose other starting values for the parameters, where the equations leave more than white noise.

    The fit may then only have found a local optimum.
    """
    structure = best.structure
    model_set, record = structure.model_set, structure.record
    columns = model_set.acting_parameters(())
    if not (model_set.is_grey_box and structure.may_have_model_error and len(columns)):
        return
    if not task.is_first_time(("guesses", model_set, record)):
        return
    first = first_structure(model_set, record, task.spec, structure.starts, structure.delays)
    first = with_process_noise(first, INITIAL_PROCESS_NOISE / 100)
    spread = np.full((len(columns), 1), _LOG_SPREAD_OF_GUESSES)
    trials = []
    for number, log_factors in enumerate(kronecker((-spread, spread), _GUESSES_SIMULATED).T):
        step = np.zeros(len(first.p))
        step[columns] = log_factors * model_set.natural_sizes(first.p)[columns]
        trial = first.but(p=model_set.moved(first.p, step), attempt=-1 - number)
        if not task.budget.spent and (found := evaluate_structure(trial)) is not None:
            trials.append(found)
    for found in sorted(trials, key=lambda candidate: candidate.misfit)[:_GUESSES_FITTED]:
        yield found.structure


def _grey_box_model_set(equations: GreyBox, empty: ModelSet, task: Task, record: Record) -> ModelSet:
    """Add the user's parameters, and any library's terms to each equation that is more than a definition."""
    dynamics, description, library = equations.dynamics, "the equations given", task.spec.library
    parameters = []
    sizes = _effective_sizes(equations, empty, record)
    for (guess, low, high), size in zip(equations.parameters.values(), sizes, strict=True):
        # A guess of zero says nothing about the parameter's size, so its effect has to.
        unit = _LINEAR_RANGE_IN_GUESSES * abs(guess) if guess else min(size, high - low)
        parameters.append(Parameter(guess, unit, low, high))
    if library is not None:
        dynamics = replace(dynamics, terms=library.terms(dynamics.variables), learned=empty.disturbed_states)
        description += f" + {library!r}"
    model_set = replace(
        empty, dynamics=dynamics, description=description, parameters=tuple(parameters), is_grey_box=True
    )
    return finish_model_set(model_set, record, task.spec)


def _effective_sizes(equations: GreyBox, empty: ModelSet, record: Record) -> Array:
    """Return the change of each parameter that would move a rate or an output by as much as was observed."""
    dynamics, guess, states = equations.dynamics, equations.guess, len(empty.scale)
    x, u = np.split(empty.points.T, [states])
    field, effect = VectorField(dynamics, guess, np.arange(len(guess))), np.zeros(len(guess))
    observed_rates = empty.frequency * empty.scale[field.rows, None]
    with np.errstate(all="ignore"):
        on_rates = field.with_modes(x, u, field.sides(x)).by_p / observed_rates
    np.maximum.at(effect, field.columns, np.abs(np.nan_to_num(on_rates, posinf=0, neginf=0)).mean(axis=1))
    on_outputs = dynamics.observe.jacobian(empty.points, guess)[:, :, states:] / record.y_scale[:, None]
    effect = np.maximum(effect, np.abs(np.nan_to_num(on_outputs)).mean(axis=0).max(axis=0))
    return 1 / np.where(effect > 0, effect, 1.0)
