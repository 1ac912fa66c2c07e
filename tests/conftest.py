import gc
import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")
# Python looks for garbage after every 700 new objects. With SymPy and matplotlib, that takes 9% of the time.
gc.set_threshold(50_000)


@pytest.fixture(scope="session")
def measured():
    """The folder of measured records, which are other people's and not part of the project."""
    folder = os.environ.get("LYAPSR_DATA")
    if not folder:
        pytest.skip("LYAPSR_DATA is unset, so the measured records cannot be found")
    return Path(folder)


@pytest.fixture
def gurobi():
    """Asks Gurobi itself, so that no fault of lyapsr's can pass for a missing licence."""
    gurobipy = pytest.importorskip("gurobipy")
    try:
        gurobipy.Env(params={"OutputFlag": 0}).dispose()
    except gurobipy.GurobiError as error:
        pytest.skip(f"Gurobi's licence does not serve: {error}")
