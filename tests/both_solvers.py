"""Runs a test on SCIP, and on Gurobi where its licence serves."""

from functools import cache

import pytest

from benchmarks.program import usable_solvers

usable = cache(usable_solvers)


@pytest.fixture(name="solver", params=["scip", "gurobi"])
def each_solver(request):
    if request.param not in usable():
        pytest.skip("Gurobi is missing, or its licence does not serve")
    return request.param
