"""A user's own equations: their first structures, and the move to other guesses at their parameters."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...core.checks import Array
from ...core.sampling import kronecker
from ...core.vector_field import VectorField
from ..estimation import loosened, unfitted
from ..forms import ROUGH, bare_form, completed, first_structure
from ..guesses.linear_response import linear_guesses
from ..guesses.observer import state_guesses
from ..record import Record
from ..score import Candidate
from ..specification import KnownEquations
from ..structure import Form, Parameter, Structure
from ..task import Task

# A parameter moves by factors down to this share of its guess, and can change its sign below that.
_SMALL_SHARE = 0.03
# Other guesses lie within this number of factors of e. Of this number of them, the best few are fitted.
_SPREAD_IN_E_FOLDINGS = 1.2
_OTHER_GUESSES = 16
_FITS = 2


def given_structures(task: Task, record: Record) -> Iterator[Structure]:
    """From each guess at the hidden states and the dead times, with much process noise and with little."""
    wanted, equations = task.wanted, task.wanted.equations
    assert equations is not None
    guesses = state_guesses(equations.dynamics, equations.guess, record, equations.start)
    form = _form(
        equations, bare_form(equations.dynamics, record, guesses[0], wanted.equilibrium), task, record
    )
    delays: list[Array | None] = [None]
    if np.isnan(wanted.delays).any():
        poles = min(len(form.scale), 3)
        delays = [each.delays for each in linear_guesses(record, poles, wanted.delays, task.budget)] or delays
    for number, states in enumerate(guesses):
        for each in delays:
            structure = first_structure(form, record, wanted, states[record.is_first], each)
            yield structure.but(attempt=2 * number)
            yield loosened(structure, ROUGH / 100).but(attempt=2 * number + 1)


def try_other_guesses(best: Candidate, task: Task) -> Iterator[Structure]:
    """Where the equations leave more than white noise, the fit may only have found a local optimum."""
    structure = best.structure
    form, record = structure.form, structure.record
    if not form.is_given or not structure.leaves_error or not task.is_new(("guesses", form, record)):
        return
    columns = form.acting_parameters(())
    blank = first_structure(form, record, task.wanted, structure.starts, structure.delays)
    spread = np.full((len(columns), 1), _SPREAD_IN_E_FOLDINGS)
    trials = []
    for number, move in enumerate(kronecker((-spread, spread), _OTHER_GUESSES).T if len(columns) else ()):
        step = np.zeros(len(blank.p))
        step[columns] = move * form.natural_sizes(blank.p)[columns]
        trial = loosened(blank, ROUGH / 100).but(p=form.moved(blank.p, step), attempt=-1 - number)
        if not task.budget.spent and (found := unfitted(trial)) is not None:
            trials.append(found)
    for found in sorted(trials, key=lambda candidate: candidate.misfit)[:_FITS]:
        yield found.structure


def _form(equations: KnownEquations, bare: Form, task: Task, record: Record) -> Form:
    """A library adds its terms to each equation, apart from those that only name a rate."""
    dynamics, description, library = equations.dynamics, "the equations given", task.wanted.library
    parameters = [
        Parameter(guess, _SMALL_SHARE * abs(guess) or min(unit, high - low), low, high)
        for (guess, low, high), unit in zip(
            equations.parameters.values(), _units(equations, bare, record), strict=True
        )
    ]
    if library is not None:
        dynamics = replace(dynamics, terms=library.terms(dynamics.variables), learned=bare.loaded)
        description += f" + {library!r}"
    form = replace(
        bare, dynamics=dynamics, description=description, parameters=tuple(parameters), is_given=True
    )
    return completed(form, record, task.wanted)


def _units(equations: KnownEquations, bare: Form, record: Record) -> Array:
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
