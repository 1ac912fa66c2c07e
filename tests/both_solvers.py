"""Runs a test on SCIP, and on Gurobi where its licence serves."""

import pytest


@pytest.fixture(name="solver", params=["scip", "gurobi"])
def each_solver(request):
    # Gurobi itself is asked. If lyapsr were, a broken adapter would only skip its own tests.
    if request.param == "gurobi":
        gurobipy = pytest.importorskip("gurobipy")
        try:
            gurobipy.Env(params={"OutputFlag": 0}).dispose()
        except gurobipy.GurobiError:
            pytest.skip("Gurobi's licence does not serve")
    return request.param
