"""The best linear model of a record, as a yardstick for another model's error."""

import numpy as np

from ..core.budget import Budget
from ..core.data import Data
from ..core.library import polynomial
from ..fitting.preprocessing import make_record
from ..fitting.shortlist import shortlist
from ..fitting.specification import Specification
from ..fitting.task import Task
from ..report import Report
from .subject import Subject

# As for a fit, the best model so far is taken after this number of seconds.
_TIME_LIMIT = 120.0


def best_linear_model(like: Subject, data: Data) -> Subject | None:
    """By the search of `fit`, which chooses the states, the dead times and the hold. Nothing is proved.

    It is fitted to the very record on which it is judged, since a model does not keep its own data.
    """
    inputs = like._dynamics.inputs
    delays = np.full(len(inputs), np.nan)
    wanted = Specification(data.names, len(data.names), library=polynomial(1), inputs=inputs, delays=delays)
    found = shortlist(Task(make_record(data), wanted, Budget(_TIME_LIMIT)), prefer_one_state=False)
    if found is None:
        return None
    fit = found.best
    dynamics = fit.dynamics.fixed(fit.p)
    report = Report("fit", "converged", extent=fit.extent, input_means=tuple(fit.record.u_mean.tolist()))
    return type(like)(  # type: ignore[call-arg]
        dynamics.states,
        dynamics.known,
        None,
        None,
        None,
        report,
        order=fit.form.order,
        outputs=dynamics.outputs,
        inputs=inputs,
        hold=fit.structure.hold or None,
        delays=tuple(fit.structure.delays.tolist()),
    )
