"""`load`: it joins a saved model to a new proof of its region."""

import warnings
from dataclasses import replace

import numpy as np

from .alternatives import RunnersUp
from .claims import as_claim, before_sentence
from .core.budget import Budget, Callback
from .core.checks import PathLike
from .errors import LyapSRWarning, NotProvedError
from .io.storage import ModelFields, read_claim
from .loops.loop import as_loop, with_dead_time_covered
from .model import Model
from .proof.attraction import reprove
from .proof.check.region import Region

_EDITED = "The file was edited after it was saved. Its report describes the model as it was fitted."


def load(
    path: PathLike, *, prove: bool = True, time_limit: float | None = None, progress: Callback | None = None
) -> Model:
    """Read a model that `Model.save` wrote. Nothing in the file is run as code.

    Its region is proved again. If that fails, as it may after an edit, a warning says why, and the model
    comes back without a region.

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
    fields, others, edited = read_claim(path)
    runners_up = RunnersUp(lambda: [_alternative(other) for other in others])
    model = Model(**fields._asdict(), _runners_up=runners_up, _loaded=True)
    if model.report.wiring is not None:
        model = as_loop(model)
    doubts = [_EDITED] if edited else []
    if edited:
        known = model.report.warnings
        report = replace(
            model.report, proof="", coverage=None, warnings=tuple(dict.fromkeys([*known, _EDITED]))
        )
        model = replace(model, report=report)
    if fields.region is None:
        model = _without_region(model, as_claim(model.report.proof) or "Nothing is proved." * edited)
    elif not prove:
        model = _without_region(model, "Nothing is proved: it was loaded with prove=False.")
    else:
        with Budget(time_limit, progress) as budget:
            try:
                region = reprove(fields.region, model.f, budget, model.report)
                model = _with_region(model, with_dead_time_covered(region, model, budget))
            except NotProvedError as error:
                model = _without_region(model, f"Nothing is proved: {error}")
                doubts.append(f"The saved region could not be proved again: {error}")
    for doubt in doubts:
        warnings.warn(doubt, LyapSRWarning, stacklevel=2)
    return model


def _alternative(fields: ModelFields) -> Model:
    return _without_region(Model(**fields._asdict(), _loaded=True), as_claim(fields.report.proof))


def _without_region(model: Model, proof: str) -> Model:
    return replace(model, region=None, report=replace(model.report, proof=proof, coverage=None))


def _with_region(model: Model, region: Region) -> Model:
    """What the model prints must be what was proved just now, whatever the file says."""
    report, equilibrium = model.report, model.equilibrium
    if equilibrium is None or not region._agrees_with(np.array(equilibrium)):
        equilibrium = region.equilibrium
    proof = sentence = model._sentence(region)
    if (before := before_sentence(report, sentence)) is not None:
        # The file may have said more than that, such as a verdict on a box.
        proof = as_claim(before) + sentence
    elif report.coverage is not None:
        # The report is of the region that the model was fitted with, and its coverage is not this one's.
        proof = as_claim(report.proof)
    return replace(model, equilibrium=equilibrium, region=region, report=replace(report, proof=proof))
