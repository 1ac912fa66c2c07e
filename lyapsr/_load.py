"""`load`: it joins a saved model to a new proof of its region.

A file proves nothing, since anyone can edit it. Its `ModelFields` are what it states, and its region is only
a claim until it has been proved again. Whatever else the file calls proved is then printed as claimed.
"""

import warnings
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
from .model.linearisation import updated_equilibrium
from .model.model import LazyAlternatives, without_region
from .proof.attraction import reprove
from .proof.check.conditions import Verdict
from .proof.check.equilibrium import in_box
from .proof.check.region import Region, admits_equilibrium, wide_target
from .proof.verify import VERDICT_TIME_LIMIT_IN_SECONDS, decide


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
    fields, other_fields, is_edited = read_claim(path)
    doubts = []
    if is_edited:
        doubts.append(claims.EDITED)
        fields = fields._replace(report=claims.edited(fields.report), equilibrium=_true_equilibrium(fields))
    with Budget(time_limit, progress) as budget:
        # A saved verdict on a box is decided again. Its old sentence goes, and a new one is added below.
        new_verdict = ""
        saved = claims.saved_verdict(fields.report)
        if prove and saved is not None and (verdict := _decide_again(saved.box, fields, budget)) is not None:
            new_verdict = claims.verdict_sentence(saved.box, verdict)
            fields = fields._replace(report=replace(fields.report, proof=saved.on_region))
            if verdict.status != saved.status:
                doubts.append(f"The file calls V {saved.status}, and that was not confirmed. {new_verdict}")

        alternatives = LazyAlternatives(lambda: map(_saved_alternative, other_fields))
        model = Model(**fields._asdict(), _runners_up=alternatives, _loaded=True)
        # Only a loop from `feedback` has a wiring.
        if model.report.wiring is not None:
            model = as_loop(model)
        if fields.region is None:
            proof_text = "Nothing is proved." if is_edited else claims.as_claim(model.report.proof)
            model = without_region(model, proof_text)
        elif not prove:
            model = without_region(model, "Nothing is proved: it was loaded with prove=False.")
        else:
            try:
                region = reprove(fields.region, model.f, budget, model.report)
                region = with_dead_time_covered(region, model, budget)  # for a dead time inside a loop
                model = _with_reproved_region(model, region, fields)
            except NotProvedError as error:
                model = without_region(model, f"Nothing is proved: {error}")
                doubts.append(f"The saved region could not be proved again: {error}")
    for doubt in doubts:
        warnings.warn(doubt, LyapSRWarning, stacklevel=2)
    if new_verdict:
        proof_text = f"{new_verdict} {model.report.proof}".strip()
        model = replace(model, report=replace(model.report, proof=proof_text))
    return model


def _decide_again(box: Box, fields: ModelFields, budget: Budget) -> Verdict | None:
    """Decide whether the saved V is a Lyapunov function on the box of a saved verdict.

    Returns None where that question has no meaning: without a V, with inputs, or if the box is not a valid
    one around the equilibrium.
    """
    if fields.V is None or fields.inputs:
        return None
    try:
        box = as_box(box, fields.states)
    except InputError:
        return None
    centre = None if fields.equilibrium is None else decimals(fields.equilibrium)
    if centre is not None and not in_box(centre, box):
        return None
    return decide(fields.f, fields.V, fields.states, box, centre, budget.part(VERDICT_TIME_LIMIT_IN_SECONDS))


def _true_equilibrium(fields: ModelFields) -> tuple[float, ...] | None:
    """The saved equilibrium if the saved equations vanish there, or else one next to it, or None."""
    if fields.equilibrium is None:
        return None
    dynamics = Dynamics(fields.states, fields.f, inputs=fields.inputs)
    return updated_equilibrium(dynamics, fields.equilibrium, fields.report.input_means)


def _saved_alternative(fields: ModelFields) -> Model:
    """Build one of the saved `alternatives`, which have more or fewer terms than the model itself.

    Only the model itself is proved again. So an alternative has no region, and its proof reads as a claim.
    """
    return without_region(Model(**fields._asdict(), _loaded=True), claims.as_claim(fields.report.proof))


def _with_reproved_region(model: Model, region: Region, fields: ModelFields) -> Model:
    """Attach a region that was just proved, and make the equilibrium and the report's text agree with it.

    The proof vouches for neither of those, so the file may state them wrongly.
    """
    report, equilibrium = model.report, model.equilibrium
    if equilibrium is None or not admits_equilibrium(region, np.array(equilibrium)):
        # A wide target is a box that the trajectories approach. Without one they converge to a point.
        if wide_target(region) is None and not fields.inputs:
            equilibrium = region.equilibrium
        else:
            # The region may be for a range of inputs that leaves out their mean, and so the equilibrium.
            equilibrium = _true_equilibrium(fields)
    sentence = claims.sentence_for(model, region)  # what the region proves, in full
    if (opening := claims.text_before(report, sentence)) is not None:
        # The saved text ends with that sentence. What it says before, as on a box, was not checked.
        proof_text = claims.as_claim(opening) + sentence
    elif report.coverage is not None:
        # The report is of the region that the model was fitted with. Its text stays, as a claim, so that its
        # share of the samples is not taken for this region's.
        proof_text = claims.as_claim(report.proof)
    else:
        proof_text = sentence
    return replace(model, equilibrium=equilibrium, region=region, report=replace(report, proof=proof_text))
