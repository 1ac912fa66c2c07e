"""The move to powers of the deviations from the equilibrium.

Powers of the states themselves suit mass action, and powers of the deviations suit a spring with an offset.
"""

from collections.abc import Iterator

import numpy as np

from ...core.checks import Array
from ..forms import bare_form, first_structure, inheriting, with_library
from ..record import Record
from ..score import Candidate
from ..settling import settling
from ..structure import Form, Structure
from ..task import Task

# In the states' scales. Farther from zero than the first, plain powers are too alike over the data to be told
# apart. Within the second, a centre is as good as zero.
_FAR_FROM_ZERO = 10.0
_NEAR_ZERO = 0.05
# A centre that is not fitted is written to this number of digits of its state's scale.
_DIGITS = 3


def first_centre(bare: Form, record: Record) -> Array | None:
    """Where the data are far from zero, a centre among them."""
    size = len(bare.scale)
    if np.all(np.abs(bare.points[:, :size]).min(axis=0) <= _FAR_FROM_ZERO * bare.scale):
        return None
    return _end(bare, record) if bare.equilibrium is None else bare.equilibrium


def recentre(best: Candidate, task: Task) -> Iterator[Structure]:
    """For a free decay whose default library gave powers, or had a centre that was only read off."""
    structure, wanted = best.structure, task.wanted
    form, record = structure.form, structure.record
    frame = wanted.frame(form.order)
    if record.is_driven or wanted.library or form.is_given or form.dynamics.flows is not None:
        return
    has_powers = not set(structure.nonlinear_terms) <= set(form.laws) - set(form.unrequested)
    if form.dynamics.states != frame.states or not (has_powers or form.numbers_read_off):
        return
    bare = bare_form(frame, record, best.states, form.equilibrium)
    centre = _end(bare, record) if form.equilibrium is None else form.equilibrium
    if centre.any() and task.is_new(("centre", form.order, record)):
        centred = with_library(bare, record, wanted, centre, fit_centre=form.equilibrium is None)
        yield inheriting(first_structure(centred, record, wanted, structure.starts), structure)


def short_centre(state: Array, scale: Array) -> Array:
    places = (_DIGITS - np.floor(np.log10(scale))).astype(int).tolist()
    rounded = [round(value, place) for value, place in zip(state.tolist(), places, strict=True)]
    return np.where(np.abs(state) > _NEAR_ZERO * scale, rounded, 0.0)


def _end(bare: Form, record: Record) -> Array:
    """Where the signals end, with their rates at zero."""
    final = settling(record).final_state
    return short_centre(np.pad(final, (0, len(bare.scale) - len(final))), bare.scale)
