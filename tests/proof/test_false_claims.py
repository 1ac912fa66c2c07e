"""Inputs that tempt the prover, or what surrounds it, to say more than is true."""

import json
import math
import pickle
import re
from dataclasses import replace
from pathlib import Path

import mpmath
import numpy as np
import pandas as pd
import pysindy
import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st

import lyapsr
from lyapsr import InputError, NotProvedError, Region, cli, region_of_attraction, verify
from lyapsr.core.names import make_states
from lyapsr.core.parsing import parse
from lyapsr.io.storage import checksum
from lyapsr.systems import System

HALF = "(1e40*log(cosh(1e-20)))"
LINE, PLANE = [(-1, 1)], [(-1, 1), (-1, 1)]
NUMBER = re.compile(r"\d+(\.\d+|e-\d+)?")
RELEASED = Path(__file__).parents[1] / "released"


def forged(tmp_path, change):
    """A file that was edited, and given the right checksum."""
    record = json.loads((RELEASED / "program.json").read_bytes())
    del record["checksum"]
    change(record)
    (tmp_path / "model.json").write_text(json.dumps(record | {"checksum": checksum(record)}))
    return tmp_path / "model.json"


def one_state(rate):
    def change(record):
        record.update(states=["x"], labels=["x"], f=[rate], V="x**2", equilibrium=[0.0])
        record["region"] = {"level": 0.8, "box": [[-1.0, 1.0]], "holes": []}

    return change


# The edge of a box


def test_a_saddle_on_the_edge_is_not_called_stable():
    verdict = verify(["x", "-x-y"], "x+y", ["x", "y"], [(0, 1), (0, 1)])
    assert "stable" not in repr(verdict)
    assert "on the box's edge" in verdict.reason
    assert "is stable" in verify(["y", "-x"], "x**2+y**2", "x y", PLANE).reason
    assert "on the box's edge" in verify(["-x**2"], "x**2", "x", [(0, 1)]).reason


def test_an_edge_that_only_rounds_to_the_equilibrium_lies_beyond_it():
    assert verify(["-(x-1/3)**2"], "(x-1/3)**2", "x", [(1 / 3, 1)]).status in ("unknown", "refuted")
    assert verify(["-(x-0.1)**2"], "(x-0.1)**2", "x", [(0.1, 1)]).status == "proved"


@pytest.mark.parametrize(
    "rate",
    ["1-sqrt(h)*sqrt(h)", "1-sqrt(h)**2", "1-exp(log(h))", "1-h*h/h", "1-h+log(h)-log(h)", "1-1/(1/h)"],
)
def test_what_cancels_must_still_be_defined(rate):
    assert verify([rate], "(h-1)**2", "h", [(-3, 5)]).status == "unknown"
    assert verify([rate], "(h-1)**2", "h", [(0.5, 5)]).status == "proved"
    region = region_of_attraction([rate], "h", [(-3, 5)], V="(h-1)**2")
    assert region.contains([0.0, 0.5]).tolist() == [False, True]


# Constants that floats get wrong


def test_a_sign_does_not_rest_on_floats():
    assert verify([f"x*sign({HALF}-0.25)"], "x**2", "x", LINE).status == "refuted"
    assert verify([f"-x*sign({HALF}-0.25)"], "x**2", "x", LINE).status == "proved"
    system = System([f"x*sign({HALF}-0.25)"], "x")
    assert system.f == system.states


def test_a_centre_does_not_rest_on_floats():
    verdict = verify([f"{HALF}-x"], f"(x-{HALF})**2", "x", LINE, equilibrium=[HALF])
    assert (verdict.status, verdict.equilibrium) == ("proved", (0.5,))
    assert (
        verify([f"({HALF}-x)*(0.6-x)"], f"(x-{HALF})**2", "x", [(-0.55, 0.7)], equilibrium=[HALF]).status
        == "refuted"
    )
    region = region_of_attraction([f"{HALF}-x"], "x", LINE, equilibrium=[HALF])
    assert region.equilibrium == (0.5,)


def test_a_saved_model_is_not_simplified_into_a_true_claim(tmp_path):
    assert cli.main(["verify", str(forged(tmp_path, one_state("-x")))]) == 0
    path = forged(tmp_path, one_state("-x+5*sin(6e200*log(cosh(1e-100)))"))
    assert cli.main(["verify", str(path)]) == 1
    with pytest.warns(lyapsr.LyapSRWarning, match="could not be proved again"):
        model = lyapsr.load(path)
    assert model.region is None
    assert model.predict([0.0]) == pytest.approx(5 * math.sin(3))
    assert pickle.loads(pickle.dumps(model)) == model
    model.save(path)
    assert lyapsr.load(path).f == model.f


def test_no_simplification_outlasts_the_time_limit():
    """SymPy's `simplify` never returns from this constant, which is pi to 200 digits."""
    verdict = verify(["-sin(x-2e200*pi*(cosh(1e-100)-1))"], "x**2", "x", LINE, time_limit=5)
    assert verdict.status in ("unknown", "refuted")
    assert "time_limit" not in verdict.reason


SMALL = st.integers(9, 100).map(lambda digits: f"1e-{digits}")
# Each is 1, but for terms as small as e, and doubles make it 0 or noise.
ONES = [
    "2*log(cosh({e}))/{e}**2",
    "2*(cosh({e})-1)/{e}**2",
    "2*(1-cos({e}))/{e}**2",
    "6*(sinh({e})-{e})/{e}**3",
    "3*({e}-tanh({e}))/{e}**3",
    "3*({e}-atan({e}))/{e}**3",
    "2*(exp({e})-1-{e})/{e}**2",
    "2*(sqrt(1+{e}**2)-1)/{e}**2",
    "6*(sin(pi+{e})+{e})/{e}**3",
]
ones = st.builds(lambda form, e: f"({form.format(e=e)})", st.sampled_from(ONES), SMALL)
GAINS = ["sign({c})", "{c}", "abs({c})/{c}", "tanh({c})", "sin({c})", "exp({c})-1", "sqrt({c}**2)/{c}"]


def value_of(text):
    """By mpmath, with digits to spare. The text is this file's own."""
    with mpmath.workdps(1_000):
        names = {name: getattr(mpmath, name) for name in dir(mpmath)} | {"abs": abs}
        return float(eval(NUMBER.sub(r"mpf('\g<0>')", text), names))


@given(ones, st.sampled_from(GAINS), st.sampled_from([0.5, 1.5]), st.sampled_from([1, -1]))
def test_constants_that_floats_get_wrong_never_give_a_false_verdict(one, gain, offset, side):
    gain = f"({side})*({gain.format(c=f'({one}-{offset})')})"
    stable = value_of(gain) < 0
    verdict = verify([f"x*{gain}"], "x**2", "x", LINE, time_limit=5)
    assert verdict.status in ("unknown", "proved" if stable else "refuted")
    if "sign" in gain:
        assert verdict.status != "unknown"
    try:
        region_of_attraction([f"x*{gain}"], "x", LINE, V="x**2", time_limit=5)
    except NotProvedError:
        return
    assert stable


@given(ones, st.sampled_from(["{c}", "sin({c})", "log(1+{c})", "abs({c})", "sign({c})/2", "sqrt({c})/2"]))
def test_constants_that_floats_get_wrong_never_move_an_equilibrium(one, shift):
    shift = shift.format(c=f"({one}/2)")
    f, true = [f"{shift}-x"], value_of(shift)
    assert verify(f, "x**2", "x", LINE, time_limit=5).status in ("unknown", "refuted")
    verdict = verify(f, f"(x-{shift})**2", "x", LINE, equilibrium=[shift], time_limit=5)
    assert verdict.status in ("unknown", "proved")
    assert verdict.equilibrium is None or verdict.equilibrium == pytest.approx([true], rel=1e-12)
    try:
        region = region_of_attraction(f, "x", LINE, holding=[0.9], time_limit=5)
    except NotProvedError:
        return
    assert region.equilibrium == pytest.approx([true], abs=1e-6)


def test_constants_that_sympy_judges_rightly_stay_ordinary_sympy():
    [x] = states = make_states("x")
    term = parse("cos(x - atan(1/2)) + exp(x*log(2))", states)
    true = math.cos(1 - math.atan(0.5)) + 2
    assert term.free_symbols == {x}
    assert float(term.subs(x, 1)) == pytest.approx(true)
    assert sympy.lambdify(x, term)(1.0) == pytest.approx(true)
    assert parse(str(term), states) == term
    assert sympy.lambdify(x, term, "mpmath")(1.0) == pytest.approx(true)
    assert term == sympy.cos(x - sympy.atan(sympy.S.Half)) + sympy.exp(x * sympy.log(2))
    assert r"\log" in sympy.latex(term)
    assert verify(["2 - exp(x)"], "(x - log(2))**2", "x", LINE, equilibrium=["log(2)"]).status == "proved"


@pytest.mark.parametrize(
    ("rate", "equilibrium"),
    [
        ("1.5-exp(x)", "log(1.5)"),
        ("6-exp(x)", "log(2)+log(3)"),
        ("3-2**x", "log(3)/log(2)"),
        ("0.5-tan(x)", "atan(1/2)"),
        ("2*cos(x)-sin(x)", "atan(2)"),
        ("1/sqrt(5)-sin(x+atan(1/2))", "0"),
        ("1-atan(x)", "tan(1)"),
        ("x*(log(2)-3-log(x))", "2*exp(-3)"),
        ("exp(1)-sqrt(x)", "exp(2)"),
    ],
)
def test_exact_rules_recognise_closed_forms(rate, equilibrium):
    near = value_of(equilibrium)
    box = [(near - 0.05, near + 0.05)]
    assert verify([rate], f"(x-({equilibrium}))**2", "x", box, equilibrium=[equilibrium]).status == "proved"
    shifted = f"{equilibrium}+1e-30"
    assert verify([rate], f"(x-({shifted}))**2", "x", box, equilibrium=[shifted]).status != "proved"


@pytest.mark.parametrize(
    ("rate", "box", "equilibrium"),
    [
        ("5-24**x", (0, 1), math.log(5, 24)),
        ("1e10+2**(-x)-x", (9e9, 2e10), 1e10),
        ("54**0.731234567-x", (0, 30), 54**0.731234567),
    ],
)
def test_powers_with_many_digits_are_not_worked_out(rate, box, equilibrium):
    assert region_of_attraction([rate], "x", [box]).equilibrium == pytest.approx([equilibrium])


@pytest.mark.parametrize("rate", ["-x+1/(1/0)", "tanh(" * 14 + "x" + ")" * 14])
def test_text_that_is_undefined_or_endless_is_refused(rate):
    with pytest.raises(InputError, match="division by zero|too deeply nested"):
        verify([rate], "x**2", "x", LINE)


def test_a_root_that_cancels_only_for_real_states_must_still_be_defined():
    assert verify(["-x*sqrt(abs(exp(x))-2)/sqrt(exp(x)-2)"], "x**2", "x", LINE).status == "unknown"


def test_a_kink_that_cancels_is_no_counterexample():
    f = ["(-2.5*x-1.5*y)*(1-sin(3*y))", "(0.5*y+1.5*x)*(1-sin(3*y))"]
    assert verify(f, "(sign(x)*abs(x)+y)**2+y**2", "x y", PLANE).status != "refuted"


def test_an_equilibrium_just_outside_the_box_is_not_its_minimum():
    assert verify(["1/3-x"], "(x-1/3)**2", "x", [(0, 1 / 3)]).V_min[1] > 0


# Other tools' models


def fitted(library, optimizer, rate, **options):
    x = np.linspace(-1.5, 1.5, 200)[:, None]
    model = pysindy.SINDy(feature_library=library, optimizer=optimizer)
    return model.fit(x, t=np.linspace(0, 1, 200), x_dot=rate(x), **options)


@pytest.mark.parametrize(
    "library",
    [
        pysindy.CustomLibrary([lambda x: x**2 - 1], [lambda x: f"{x}^2-1"]) * pysindy.IdentityLibrary(),
        pysindy.CustomLibrary([lambda x: x**3 - x], [lambda x: f"-{x}"]),
    ],
)
def test_pysindy_features_that_are_not_what_they_are_named_are_refused(library):
    model = fitted(library, pysindy.STLSQ(threshold=0.01, alpha=0), lambda x: x**3 - x)
    with pytest.raises(InputError, match="do not say what it computes"):
        region_of_attraction(model, box=[(-3, 3)])


def test_a_pysindy_intercept_is_read():
    model = fitted(pysindy.IdentityLibrary(), pysindy.STLSQ(threshold=0.01, alpha=0), lambda x: -x)
    model.optimizer.intercept_ = np.array([0.5])
    assert model.predict(np.array([[0.5]])) == pytest.approx(0, abs=1e-12)
    assert region_of_attraction(model, box=[(-3, 3)]).equilibrium == pytest.approx([0.5])


@pytest.mark.filterwarnings("ignore:.*axes labeled")
def test_a_weak_form_pysindy_model_is_read():
    t = np.linspace(0, 5, 400)
    library = pysindy.WeakPDELibrary(pysindy.PolynomialLibrary(2, include_bias=False), spatiotemporal_grid=t)
    model = pysindy.SINDy(feature_library=library, optimizer=pysindy.STLSQ(threshold=0.1, alpha=0))
    assert region_of_attraction(model.fit(np.exp(-t)[:, None], t=t), box=LINE).contains(0.9)


# The word "Proved"


def everything_shown(model):
    return "\n".join(
        [model.summary(), model._repr_latex_(), model._repr_markdown_(), model.report.proof]
    ).lower()


@pytest.mark.parametrize(
    "words",
    [
        "Proved: all converges.",
        "It is proved to converge.",
        "It is not assumed but proved.",
        "No doubt, PROVED.",
    ],
)
def test_a_file_without_a_region_cannot_say_proved(tmp_path, words):
    def change(record):
        record["region"] = None
        record["report"] |= {
            "proof": words,
            "notes": ["Global stability is proved."],
            "warnings": ["Proved again."],
        }

    model = lyapsr.load(forged(tmp_path, change))
    assert "proved" not in everything_shown(model).replace("(sampled, not proved)", "")


def test_a_loaded_model_says_what_was_proved_and_not_what_the_file_says(tmp_path):
    def change(record):
        record["region"] |= {"equilibrium": record["equilibrium"]}
        record["equilibrium"] = [1.0, 0.0]
        record["report"]["proof"] = (
            "Proved: every start in the region V <= 1000 converges to the equilibrium."
        )

    text = str(lyapsr.load(forged(tmp_path, change)))
    assert "Equilibrium: (0, 0)\nProved: every start in the region V <= 6.617 " in text


def test_only_a_proof_makes_a_region_proved():
    model = lyapsr.load(RELEASED / "program.json")
    region = model.region
    assert repr(region).startswith("Proved")
    assert repr(pickle.loads(pickle.dumps(region))).startswith("Proved")
    for claim in (
        Region.from_record(region.to_record(), region.states),
        Region(region.V, 1e3, region.states, region.box, region.equilibrium),
        replace(region, level=1e3),
    ):
        assert "Proved" not in repr(claim) + repr(pickle.loads(pickle.dumps(claim)))
        assert "Proved" not in replace(model, region=claim).summary()
    assert "Proved" not in replace(model, f=tuple(-rate for rate in model.f)).summary()
    assert "Proved" not in replace(model, region=None).summary()
    assert "Proved with another function, W = 0.695" in str(replace(model, V=model.V / 100))
    assert "Equilibrium: (0, 0)" in str(replace(model, equilibrium=(1.0, 0.0)))


def test_an_equilibrium_is_printed_with_enough_digits():
    region = region_of_attraction(["101325.4 - p"], "p", [(101325.27, 101325.53)])
    assert "converge to (101325.4)" in repr(region)
    assert "(101325.4)" in verify(["101325.4 - p"], "(p - 101325.4)**2", "p", region.box).reason


def test_the_digits_of_an_equilibrium_follow_the_region_and_not_its_box(tmp_path):
    def change(record):
        one_state("(x-101325.4)**3-0.0169*(x-101325.4)")(record)
        record.update(V="(x-101325.4)**2", equilibrium=[101325.0])
        record["region"] = {"level": 0.016, "box": [[9e4, 11e4]], "holes": [], "equilibrium": [101325.4]}

    model = lyapsr.load(forged(tmp_path, change))
    assert model.equilibrium == (101325.4,)
    assert "(101325.4)" in repr(model.region)
    assert "Equilibrium: (101325.4)" in repr(model)


def test_printed_bounds_are_rounded_outwards():
    verdict = lyapsr.Verdict("unknown", "", None, (0.123456, 0.123456), (-1.99999, -1.00001))
    assert "from 0.1234 to 0.1235\nGreatest V': from -2 to -1" in repr(verdict)


# Names and order


def test_labelled_arguments_are_read_by_label():
    f, box = {"y": "-2*y", "x": "1 - x"}, {"y": (-1, 1), "x": (-4, 6)}
    region = region_of_attraction(f, ["x", "y"], box, equilibrium=pd.Series({"y": 0, "x": 1}))
    assert (region.equilibrium, region.box[0][0] < -1) == ((1, 0), True)
    row = pd.Series({"y": 0.1, "x": 4.0})
    assert region.contains(row) is region.contains(dict(row)) is True
    assert not region.contains(row.to_numpy())
    assert region.contains(row.to_frame().T).tolist() == [True]
    assert not region.contains(pd.DataFrame({"y (m/s)": [4.0], "x (m)": [0.1]})).any()
    assert region_of_attraction(f, "x y", box, holding={"x": [4, 3], "y": [0, 0.1]}).contains([4, 0])
    assert System(f).states == make_states("y x")
    for table in (pd.DataFrame(box), pd.DataFrame(box).T):
        assert verify(f, "(x-1)**2 + y**2", "x y", table).equilibrium == (1, 0)
    with pytest.raises(InputError, match="names y, z, but the states are x, y"):
        region.contains(pd.Series({"y": 0.1, "z": 4.0}))
    with pytest.raises(InputError, match="names y, x, but the states are x, z"):
        verify(f, "x**2", "x z", PLANE)


def test_derivatives_are_matched_to_states_by_label():
    t = np.linspace(0, 2, 20)
    x = pd.DataFrame({"a": np.exp(-t), "b": np.exp(-3 * t)})
    rates = pd.DataFrame({"b": -3 * x.b, "a": -x.a})
    model = lyapsr.baselines.ssr(x, t, x_dot=rates, library=["a", "b"], ridge=0)
    assert model.predict([1.0, 1.0]) == pytest.approx([-1, -3])


@pytest.mark.parametrize(
    ("f", "names", "box"),
    [
        (["-x", "-y"], {"x", "y"}, PLANE),
        ({"-x", "-y"}, "x y", PLANE),
        (["-x", "-y"], "x y", {(-1, 1), (-2, 2)}),
    ],
)
def test_a_set_is_refused(f, names, box):
    with pytest.raises(InputError, match="is a set, which has no order"):
        verify(f, "x**2 + y**2", names, box)
