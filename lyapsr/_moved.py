"""Keeps old pickles opening after a class has moved.

A pickle names the module in which each class stood when it was written. So each such module that is gone gets
a stand-in, which hands out its classes from where they are now.
"""

import sys
from functools import partial
from importlib import import_module
from types import ModuleType

# The module of a release: its classes, and where they are now.
_MOVED = {
    "lyapsr.alternatives": {"Alternatives": "lyapsr.model.model", "RunnersUp": "lyapsr.model.model"},
    "lyapsr.budget": {"Progress": "lyapsr.core.budget"},
    "lyapsr.core.balls": {"Constant": "lyapsr.core.exact_numbers"},
    "lyapsr.data": {"Data": "lyapsr.core.data"},
    "lyapsr.library": {"Library": "lyapsr.core.library"},
    "lyapsr.miqcp.basis": {"BasisFunctions": "lyapsr.miqcp.task"},
    "lyapsr.miqcp.losses": {"AbsoluteLoss": "lyapsr.miqcp.program", "SquaredLoss": "lyapsr.miqcp.program"},
    "lyapsr.model.alternatives": {"Alternatives": "lyapsr.model.model", "RunnersUp": "lyapsr.model.model"},
    "lyapsr.proof.grid": {"GridCheck": "lyapsr.proof.verify"},
    "lyapsr.proof.region": {"Region": "lyapsr.proof.check.region"},
    "lyapsr.validation.significance": {"Correlations": "lyapsr.validation.residuals"},
}
# The classes among these that also have a new name.
_RENAMED = {"RunnersUp": "LazyAlternatives"}


def _moved_class(homes: dict[str, str], name: str) -> object:
    """Import a class from its present module among `homes`.

    This is each stand-in's `__getattr__`, so that nothing is imported until a pickle asks for it.
    """
    if name not in homes:
        raise AttributeError(name)
    return getattr(import_module(homes[name]), _RENAMED.get(name, name))


for _name, _homes in _MOVED.items():
    sys.modules[_name] = ModuleType(_name)
    vars(sys.modules[_name])["__getattr__"] = partial(_moved_class, _homes)
