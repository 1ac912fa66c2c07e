"""`load`: it joins a saved model to a new proof of its region.

`fields` is what the file states, with nothing proved. A region's `_wide_target` is the box that trajectories
approach where they need not converge to one point, and is otherwise None.
"""

import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .core.budget import Budget, Callback
from .core.checks import Box, PathLike, as_box
from .core.dynamics import Dynamics
from .core.exact_numbers import decimals
from .errors import InputError, LyapSRWarning, NotProvedError
from .io.storage import ModelFields, read_claim
from .loops.loop import as_loop, with_dead_time_covered
from .model import Model, claims
from .model.alternatives import RunnersUp
from .model.quantities import resting_state
from .proof.attraction import reprove
from .proof.check.conditions import Verdict
from .proof.check.equilibrium import in_box
from .proof.check.region import Region, admits_equilibrium, wide_target
from .proof.verify import decide

# A saved verdict on a box is decided again within this time, which is the default of `verify`.
_VERDICT_TIME_IN_SECONDS = 30.0


def load(
    path: PathLike, *, prove: bool = True, time_limit: float | None = None, progress: Callback | None = None
) -> Model:
    """Read a model that `Model.save` wrote. Nothing in the file is run as code.

    Its region is proved again. If that fails, as it may after an edit, a warning says why, and the model
    comes back without a region. A verdict on a box, from `fit_miqcp`, is decided again too.

    Parameters
    ----------
    path : str or os.PathLike
        The file.
    prove : bool, default True
        With False, the proof is skipped, and the model has no region.
    time_limit : float, optional
        Seconds for the proof. No limit by default.
    progress : callable, optional
        A function that is called with a `Progress`, and stops the proof by returning True.

    Returns
    -------
    Model
        Equal to the one that was saved, where its region is proved again.

    Examples
    --------
    >>> import numpy as np
    >>> import lyapsr
    >>> model = lyapsr.fit(np.exp(-np.arange(50) / 10), 0.1)
    >>> model.save("decay.json")
    >>> lyapsr.load("decay.json") == model
    True
    """
    fields, others, is_edited = read_claim(path)
    doubts = [claims.EDITED] if is_edited else []
    if is_edited:
        fields = fields._replace(report=claims.edited(fields.report))
        fields = fields._replace(equilibrium=_equilibrium_near(fields.equilibrium, fields))
    runners_up = RunnersUp(lambda: [_alternative(other) for other in others])
    with Budget(time_limit, progress) as budget:
        verdict = ""
        saved = claims.saved_verdict(fields.report)
        if prove and saved is not None and (checked := _checked(saved.box, fields, budget)) is not None:
            verdict = claims.verdict_sentence(saved.box, checked)
            fields = fields._replace(report=replace(fields.report, proof=saved.rest))
            if checked.status != saved.status:
                doubts.append(f"The file calls V {saved.status}, and that was not confirmed. {verdict}")

        model = Model(**fields._asdict(), _runners_up=runners_up, _loaded=True)
        # Only a loop from `feedback` has a wiring.
        if model.report.wiring is not None:
            model = as_loop(model)
        if fields.region is None:
            proof = "Nothing is proved." if is_edited else claims.as_claim(model.report.proof)
            model = _without_region(model, proof)
        elif not prove:
            model = _without_region(model, "Nothing is proved: it was loaded with prove=False.")
        else:
            try:
                region = reprove(fields.region, model.f, budget, model.report)
                model = _with_region(model, with_dead_time_covered(region, model, budget), fields)
            except NotProvedError as error:
                model = _without_region(model, f"Nothing is proved: {error}")
                doubts.append(f"The saved region could not be proved again: {error}")
    for doubt in doubts:
        warnings.warn(doubt, LyapSRWarning, stacklevel=2)
    if verdict:
        model = replace(model, report=replace(model.report, proof=f"{verdict} {model.report.proof}".strip()))
    return model


def _checked(box: Box, fields: ModelFields, budget: Budget) -> Verdict | None:
    """Decide again whether V is a Lyapunov function on a box. None if the file does not allow that."""
    if fields.V is None or fields.inputs:
        return None
    try:
        box = as_box(box, fields.states)
    except InputError:
        return None
    centre = None if fields.equilibrium is None else decimals(fields.equilibrium)
    if centre is not None and not in_box(centre, box):
        return None
    return decide(fields.f, fields.V, fields.states, box, centre, budget.part(_VERDICT_TIME_IN_SECONDS))


def _equilibrium_near(x: Sequence[float] | None, fields: ModelFields) -> tuple[float, ...] | None:
    """The point x if the saved equations rest there at the mean input, or else an equilibrium next to it."""
    if x is None:
        return None
    dynamics = Dynamics(fields.states, fields.f, inputs=fields.inputs)
    return resting_state(dynamics, x, fields.report.input_means)


def _alternative(fields: ModelFields) -> Model:
    """A saved model of another size. What its report says of a proof shows as a claim."""
    return _without_region(Model(**fields._asdict(), _loaded=True), claims.as_claim(fields.report.proof))


def _without_region(model: Model, proof: str) -> Model:
    """The model with this text on its proof, and with neither a region nor the share of samples in it."""
    return replace(model, region=None, report=replace(model.report, proof=proof, coverage=None))


def _with_region(model: Model, region: Region, fields: ModelFields) -> Model:
    """Attach a region that was just proved. The model prints that proof, whatever the file says."""
    report, equilibrium = model.report, model.equilibrium
    if equilibrium is None or not admits_equilibrium(region, np.array(equilibrium)):
        if wide_target(region) is None and not fields.inputs:
            equilibrium = region.equilibrium
        else:
            # The region may be for a range of inputs that leaves out their mean, and so the equilibrium.
            equilibrium = _equilibrium_near(equilibrium, fields)
    proof = sentence = model._sentence(region)
    if (before := claims.before_sentence(report, sentence)) is not None:
        # The file may have said more than that, such as a verdict on a box that was not checked.
        proof = claims.as_claim(before) + sentence
    elif report.coverage is not None:
        # The report is of the region that the model was fitted with, and its coverage is not this one's.
        proof = claims.as_claim(report.proof)
    return replace(model, equilibrium=equilibrium, region=region, report=replace(report, proof=proof))
