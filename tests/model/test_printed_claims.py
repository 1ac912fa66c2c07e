"""What prints as proved must be true as it is worded, also after `load` and `replace`."""

import pickle
from dataclasses import replace
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
import sympy
from scipy.integrate import solve_ivp

import lyapsr
from lyapsr import Model, NotProvedError, Region
from lyapsr.core.budget import Budget
from lyapsr.core.parsing import parse_field
from lyapsr.model.claims import as_claim, sentence_for
from lyapsr.proof.attraction import reprove
from lyapsr.report import Covariance, Report

RELEASED = Path(__file__).parents[1] / "released"
x, y, u = sympy.symbols("x y u")
SMALL_INPUT = {"u": [-0.1, 0.1]}


def proved(f, states, report=None, **record):
    """A model with the region that is written down, by default about x**2 <= 1."""
    default = {"V": "x**2", "level": 1, "box": [[-2, 2]] * len(states), "equilibrium": [0] * len(states)}
    claim = Region.from_record(default | record, states)
    inputs = tuple(map(sympy.Symbol, claim.uncertain))
    rates = parse_field(f, states, others=inputs, exactly=True)
    region, report = reprove(claim, rates, Budget()), report or Report("fit", "converged")
    return Model(states, rates, region.V, region.equilibrium, region, report, inputs=inputs)


@pytest.fixture(scope="module")
def lag():
    return proved(["u - x"], (x,), target=[[-0.2, 0.2]], uncertain=SMALL_INPUT)


def test_a_level_is_proved_as_the_decimal_that_it_prints_as():
    states, level = sympy.symbols("a:e"), 1e15 + 100.375
    square = " + ".join(f"{state}**2" for state in states)
    record = {"V": f"1e15 + {square}", "box": [[-11, 11]] * 5}
    # States with a square of 100.39 are at rest. They lie between the float and the decimal.
    f = [f"-{state}*(100.39 - ({square}))" for state in states]
    assert Fraction(level) < 10**15 + Fraction("100.39") < Fraction(repr(level))
    with pytest.raises(NotProvedError):
        proved(f, states, level=level, **record)
    assert proved(f, states, level=1e15 + 100.125, **record).region.contains([4] * 5)


def test_the_printed_start_never_leaves_the_target():
    def farthest(start):
        run = solve_ivp(lambda _, s: [1e4 * s[1] - s[0], -s[1]], (0, 5), [0, start - 1000.0004], rtol=1e-8)
        return np.abs(run.y[0]).max()

    model = proved(
        ["u - x + 1e4*(y - 1000.0004)", "1000.0004 - y"],
        (x, y),
        V="x**2 + 1e8*(y - 1000.0004)**2",
        level=1e8,
        box=[[-2e4, 2e4]] * 2,
        equilibrium=[0, 1000.0004],
        target=[[-0.5, 0.5], [999.5, 1000.5]],
        uncertain=SMALL_INPUT,
    )
    assert farthest(1000.0004) < 0.5 < farthest(1000)
    for text in (str(model), str(model.region)):
        assert "A start at (0, 1000.0004) never leaves it." in text


def test_a_sentence_leaves_out_the_other_wells_of_V():
    well = {"V": "1 - cos(x)", "box": [[-2, 8]], "holes": [[[3, 9]]]}
    driven = proved(["u - sin(x)"], (x,), target=[[-0.2, 0.2]], uncertain=SMALL_INPUT, **well)
    assert "-2.0 <= x <= 8.0 (the part connected to the equilibrium), stays in it" in str(driven)
    free = proved(["-sin(x)"], (x,), **well)
    assert not free.region.contains(2 * np.pi)
    for model in (free, replace(free, V=None), replace(free, report=Report("fit_miqcp", "optimal"))):
        assert "<= 1.0 around the equilibrium converges to it." in str(model)


def test_the_released_wording_still_belongs_to_its_region():
    for model in (
        lyapsr.load(RELEASED / "program.json"),
        pickle.loads((RELEASED / "program.pickle").read_bytes()),
    ):
        assert "V <= 6.617 around the equilibrium converges to it.\n" in str(model)
        assert "in the region given below.\nThe region holds" in str(model)


def test_a_proof_does_not_outlast_a_change_in_the_order_of_the_states():
    model = proved(["-x", "-y"], (x, y), V="x**2 + y**2")
    saddle = replace(model, states=(y, x))
    assert np.linalg.eigvals(saddle.linearize().A).max() == pytest.approx(1)
    assert "Proved" in str(model)
    assert "Proved" not in str(saddle)


def test_a_released_pickle_is_proved_only_for_its_own_equations():
    model = pickle.loads((RELEASED / "program.pickle").read_bytes())
    assert "Proved" in str(model)
    assert "Proved" not in str(replace(model, f=tuple(-rate for rate in model.f)))


@pytest.mark.parametrize("status", ["proved", "weak"])
def test_a_verdict_on_a_box_does_not_outlast_its_equations(status, tmp_path):
    verdict = f"On the box [-1, 1], V is {status}: V > 0 and V' <= 0 on the whole box."
    model = Model((x,), (-x,), x**2, (0.0,), None, Report("fit_miqcp", "optimal", proof=verdict))
    for same in (model, replace(model, labels=("angle",)), pickle.loads(pickle.dumps(model))):
        assert verdict in str(same)
    for changed in (replace(model, f=(x,)), replace(model, V=-(x**2))):
        changed.save(tmp_path / "model.json")
        for shown in (changed, lyapsr.load(tmp_path / "model.json")):
            assert str(shown).endswith("\nNothing is proved by the fit: the model was changed after it.")
            assert "On the box" not in shown.summary() + shown.report.proof


def test_a_warning_about_another_region_is_a_claim(lag):
    warning = "Only 80% of stable_on is proved (a sampled share)."
    report = replace(lag.report, proof=sentence_for(lag, lag.region), coverage=1.0, warnings=(warning,))
    model = replace(lag, report=report)
    smaller = proved(["u - x"], (x,), level=0.1, target=[[-0.2, 0.2]], uncertain=SMALL_INPUT).region
    assert warning in str(model)
    for region in (smaller, None):
        assert "Only 80% of stable_on is claimed" in str(replace(model, region=region))
    assert as_claim("No bound was proved for the range.") == "No bound was proved for the range."


def test_a_box_is_held_only_if_all_of_it_is(lag):
    def line(low, high):
        return str(replace(lag, report=replace(lag.report, stable_on=((low, high),))))

    assert "Proved: the region holds all of -0.999 <= x <= 0.5." in line(-0.999, 0.5)
    assert "holds all of" not in line(-1.0000001, 0.5) + line(0.5, -0.5) + line(np.nan, 0.5)


def test_outputs_are_bounded_on_the_target(lag):
    outputs = parse_field(["3*x + 1", "max(0, min(x, 0.1))"], (x, y))
    (low, high), clipped = replace(lag, outputs=outputs).output_bounds
    assert 0.39 < low <= 0.4 < 1.6 <= high < 1.61
    assert clipped == (0, 0.1)


@pytest.mark.parametrize("term", [sympy.erf(x), sympy.Max(x, 0), 1 / x, x + y])
def test_what_cannot_be_bounded_prints_without_a_claim(lag, term):
    unbounded = replace(lag, outputs=(term,))
    assert unbounded.output_bounds is None
    assert "Within the target" not in str(unbounded)
    assert "Proved for this model: x stays between -0.2 and 0.2 for any u" in str(unbounded)
    assert "Proved" not in str(replace(lag, f=(term,)))


@pytest.mark.parametrize(("confidence", "percent"), [(0.9, "90%"), (1 - 1e-13, "99.99999999999%")])
def test_error_bars_are_claimed_for_the_states_alone_and_at_their_confidence(confidence, percent):
    fit = Covariance(("u - a*x",), ("a",), ("x",), (1.0,), ((1e-6,),), 100.0)
    record = {"f": ["u - a*x"], "names": ["a"], "labels": ["x"], "values": [1], "matrix": [[1e-6]]}
    model = proved(
        ["u - x"],
        (x,),
        Report("fit", "converged", covariance=fit),
        target=[[-0.2, 0.2]],
        uncertain=SMALL_INPUT,
        confidence=confidence,
        covariance=record | {"freedom": 100},
    )
    text = str(replace(model, outputs=(3 * x,)))
    assert f"in the {percent} confidence ellipsoid of" in text
    assert f"Proved for every model in the {percent} confidence ellipsoid: x stays between" in text
    assert "The outputs' own numbers are taken as fitted, without their error bars." in text
