import warnings

import pytest

from lyapsr.fitting.stability.assess import Assessor
from lyapsr.fitting.stability.stabilise import Stabiliser


@pytest.fixture
def without_proof(monkeypatch):
    """Make `fit` return its best model without a region, for a test that only looks at the equations.

    The proof takes longer than the search does. Every warning but that of the missing region still comes.
    """
    monkeypatch.setattr(Assessor, "proved", lambda self, assessed: assessed)
    monkeypatch.setattr(Stabiliser, "impose", lambda self, free: free)
    warnings.filterwarnings("ignore", "No (bound|region of attraction) was proved")
