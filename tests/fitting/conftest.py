"""Fixtures that leave out the steps of `fit` whose results a test does not look at."""

import warnings

import pytest

from lyapsr.fitting.reporting import diagnostics
from lyapsr.fitting.stability.stabilise import Assessor, Stabiliser


@pytest.fixture
def without_proof(monkeypatch):
    """Return the best model without a region. Every warning but that of the missing region still comes."""
    monkeypatch.setattr(Assessor, "proved", lambda self, assessed: assessed)
    monkeypatch.setattr(Stabiliser, "impose", lambda self, free: free)
    warnings.filterwarnings("ignore", "No (bound|region of attraction) was proved")


@pytest.fixture
def without_enlarging(monkeypatch):
    """Prove a region that holds the data, but do not grow it beyond them."""
    monkeypatch.setattr(Assessor, "_enlarged", lambda self, assessed, *_, **__: assessed)


@pytest.fixture
def without_advice(monkeypatch):
    """Warn of poor residuals without the further searches that only choose the advice to give."""
    monkeypatch.setattr(diagnostics, "_remedy_for_residuals", lambda shortlist: "")
