"""The search for V ends in order when it meets a limit on V's length or on its work."""

import numpy as np
import pytest
import sympy

from lyapsr import NotProvedError
from lyapsr.core.budget import Budget
from lyapsr.core.exact_numbers import decimals
from lyapsr.core.names import make_states
from lyapsr.core.parsing import parse_field
from lyapsr.proof.search.linear_programs import SlackProgram
from lyapsr.proof.search.regions import find_region


def test_a_driven_plant_whose_V_is_too_long_gets_advice():
    """A driven pendulum's V needs a cross term beside the two squares."""
    states = make_states("x v")
    f = parse_field(["v", "u - sin(x) - v"], states, others=(sympy.Symbol("u"),))
    points = np.array([[1.5, 1.5], [-1.5, 1.5]])
    with pytest.raises(NotProvedError, match=r"at most 2 terms.*Allow more terms"):
        find_region(
            f, states, decimals([0, 0]), Budget(), holding=points, max_terms=2, uncertain={"u": (-0.2, 0.2)}
        )


@pytest.mark.parametrize(("is_cancelled", "terms_left"), [(False, 2), (True, 6)])
def test_dropping_terms_stops_with_the_budget(is_cancelled, terms_left):
    program, budget = SlackProgram(np.eye(6)), Budget()
    program.require(np.eye(6), np.zeros(6), guess=np.ones(6))
    if is_cancelled:
        budget.cancel()
    _, left = program.pruned(np.ones(6), 2, budget, share=0.5, ample_slack=0.5)
    assert len(left) == terms_left
