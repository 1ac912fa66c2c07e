"""A saved record may hold any claim. True ones are proved, and each with one planted violation is refused.

The claims are written by hand, so no search takes part. Each is about the states x and y, or x alone.
"""

import json
import math
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import sympy
from flint import fmpq_mat

import lyapsr
from lyapsr import InputError, LyapSRWarning, NotProvedError, Region
from lyapsr.core.budget import Budget
from lyapsr.core.parsing import parse_field
from lyapsr.proof.attraction import reprove
from lyapsr.proof.check import invariance
from lyapsr.proof.check.branch_and_bound import BoxBudget, least_value
from lyapsr.proof.check.dead_time import Rung, covers_dead_time, prove_ladder
from lyapsr.proof.check.inclusion import Inclusion
from lyapsr.proof.check.region import is_proved, narrowed, prove_region
from lyapsr.proof.search.given_v import establish
from lyapsr.report import DeadTime, Report

pytestmark = pytest.mark.filterwarnings("error")

STATES, INPUTS = sympy.symbols("x y"), sympy.symbols("u gap")


def cube(*half_widths):
    return [[-half_width, half_width] for half_width in half_widths]


def field(f):
    return parse_field(f, STATES[: len(f)], others=INPUTS, exactly=True)


def prove(claim, **edits):
    """Prove the edited record for its own `f`. By default it starts at the origin, and has |u| <= 1."""
    record = {"uncertain": {"u": [-1, 1]}, **claim, **edits}
    f = record.pop("f")
    record.setdefault("equilibrium", [0] * len(f))
    return reprove(Region.from_record(record, STATES[: len(f)]), field(f), Budget())


def spike(**place):
    """A bump of height 1 and width 1e-4, which no grid of samples meets."""
    distance_squared = " + ".join(f"({state} - {value})**2" for state, value in place.items())
    return f"exp(-1e8*({distance_squared}))"


def cases(named):
    return pytest.mark.parametrize("claim", named.values(), ids=named)


def work():
    return BoxBudget(Budget(), 20_000)


def ellipsoid(f, **values_and_errors):
    """The part of a record that states a 95% ellipsoid of uncorrelated numbers."""
    names = list(values_and_errors)
    values, errors = np.transpose(list(values_and_errors.values()))
    covariance = {"f": f, "names": names, "labels": names, "values": values.tolist(), "freedom": 1e6}
    return {"confidence": 0.95, "covariance": covariance | {"matrix": np.diag(errors**2).tolist()}}


# This is zero where it is defined, and SymPy does not notice.
CANCELLING_ROOT = "(sqrt(x) + 1)*(x + 2) - sqrt(x)*(x + 2) - x - 2"
# The signal can hold x anywhere from -1 to 1, and no further out.
LAG = {"f": ["u - x"], "V": "abs(x)", "level": 3, "box": cube(6), "target": cube(1.001)}
# From beyond x = 3.5 it escapes.
ESCAPES = ["u - x + 10*max(x - 3.25, 0)"]
# The signal can hold y at 1.5.
CASCADE = {
    "f": ["u - x", "1.5*x - y"],
    "V": "max(abs(x), abs(y)/1.501)",
    "level": 3,
    "box": cube(6, 6),
    "target": cube(1.001, 1.503),
}
# It runs empty, and fills up to x = 1.
TANK = {
    "f": ["u - sqrt(x)"],
    "V": "x",
    "level": 3,
    "box": [[0, 4]],
    "target": [[0, 1.001]],
    "uncertain": {"u": [0, 1]},
}
# The numbers lie in a disc of radius 2.448, so their sum reaches 3.462. The square around it reaches 4.9.
DISC = LAG | {"f": ["-x"], "level": 5, "uncertain": {}, **ellipsoid(["a + b - x"], a=(0, 1), b=(0, 1))}


@cases(
    {
        "lag": LAG,
        "cascade": CASCADE,
        "tank": TANK,
        "disc": DISC | {"target": cube(3.47)},
        "escape beyond the region": LAG | {"f": ESCAPES},
        "low spike": LAG | {"f": [f"u - x + 0.9*{spike(x=2)}"]},
        "friction": LAG | {"f": ["u - x - 0.5*sign(x)"], "target": cube(0.501)},
        "saturation": LAG | {"f": ["u - min(max(2*x - 0.2, -1.001), 1.001)"], "target": cube(0.601)},
    }
)
def test_a_true_claim_on_boxes_is_proved(claim):
    assert str(prove(claim)).startswith("Proved")


@cases(
    {
        "target short above": LAG | {"target": [[-1.001, 0.999999]]},
        "target short below": LAG | {"target": [[-0.999999, 1.001]]},
        "target short of the disc": DISC | {"target": cube(3.46)},
        "target short of a nonlinear signal": LAG | {"f": ["1.01*u**3 - x"]},
        "target without the empty tank": TANK | {"target": [[0.01, 1.001]], "equilibrium": [0.5]},
        "first stage too small": LAG | {"stages": [cube(0.999)], "target": cube(2)},
        "start outside the target": LAG | {"equilibrium": [1.01]},
        "escape within the region": LAG | {"f": ESCAPES, "level": 3.5},
        "spike between the boxes": LAG | {"f": [f"u - x + 1.01*{spike(x=2)}"]},
        "spike between the boxes, below": LAG | {"f": [f"u - x - 1.01*{spike(x=-2)}"]},
        "spike on a face": CASCADE | {"f": [f"u - x + 2.01*{spike(x=3, y=0.7)}", "1.5*x - y"]},
        "corner that leaks": CASCADE | {"V": "max(abs(x), abs(y)/1.499)"},
        "box that cuts the level set": CASCADE | {"box": cube(6, 4)},
        "face with two terms": CASCADE | {"V": "max(abs(x), y, abs(y)/1.501)"},
        "face with no term": TANK | {"f": ["u - sqrt(x) - 1e-9"]},
        "face that a root lets through": TANK | {"f": ["u - sqrt(abs(x))"]},
        "pole in the target": LAG | {"f": ["u - x + 1e-9/(x - 0.3)"]},
        "V upside down": LAG | {"f": ESCAPES, "V": "-abs(x)"},
        "V with a jump": LAG | {"f": ESCAPES, "V": "max(-x, x - 2*sign(x))"},
        "V with a product": LAG | {"f": ESCAPES, "V": "max(-x, x*(1 - x))"},
        "V with a slanted face": CASCADE | {"V": "max(abs(x), abs(y)/1.501, y - x)", "box": cube(6, 4)},
        "sticking on the edge": LAG | {"f": ["u - x + 1.01*(1 + sign(x - 3))"]},
        "sticking where two jumps meet": LAG | {"f": ["u - x + 2*(1 - sign(x - 2)**2)"]},
        "kink that rises": LAG | {"f": ["u - x + max(1.01 - 1e4*abs(x - 2), 0)"]},
        "saturation too weak": LAG | {"f": ["u - min(max(2*x - 0.2, -1.001), 0.999)"]},
        "hole on the way": LAG | {"holes": [[[2, 2.1]]]},
        "sum that is not conserved": LAG | {"conserved": {"x": [-0.5, 0.5]}},
    }
)
def test_a_false_claim_on_boxes_is_refused(claim):
    with pytest.raises(NotProvedError):
        prove(claim)


ROUND_LAG = LAG | {"V": "x**2", "level": 9, "target": cube(1.01)}
# A signal that switches with the motion drives x to coth(π/√12) = 1.3896. A constant one drives it to 1.1630.
SPRING = {
    "f": ["y", "u - x - y"],
    "V": "3*x**2 + 2*x*y + 2*y**2",
    "level": 100,
    "box": cube(10, 10),
    "target": cube(4, 4),
}
REACH = 1 / math.tanh(math.pi / math.sqrt(12))


@pytest.fixture
def without_halving(monkeypatch):
    """Where the matrix inequality fails, the general proof follows. Here it must not hide the result."""

    def refuse(*arguments, **options):
        raise NotProvedError("The matrix inequality failed.")

    monkeypatch.setattr("lyapsr.proof.check.region.prove_levels", refuse)


@cases(
    {
        "lag": ROUND_LAG,
        "spring": SPRING,
        "offset": ROUND_LAG | {"f": ["1 - x"], "uncertain": {}},
        "almost linear": ROUND_LAG | {"f": ["u - 100*sin(x/100)"]},
        "V off the start": ROUND_LAG | {"f": ["u + 1 - x"], "V": "(x - 1)**2", "target": [[-0.01, 2.01]]},
        "nonlinear": SPRING | {"f": ["y", "u - x - y + 0.1*sin(x)"]},
    }
)
def test_a_true_claim_on_an_ellipsoid_is_proved(claim, without_halving):
    assert is_proved(prove(claim))


@cases(
    {
        "target short above": ROUND_LAG | {"target": [[-2, 0.999]]},
        "target short below": ROUND_LAG | {"target": [[-0.999, 2]]},
        "target short of the swing": SPRING | {"target": cube(0.999 * REACH, 9)},
        "target beside the rest": ROUND_LAG | {"target": [[2, 5]]},
        "offset": ROUND_LAG | {"f": ["u + 0.02 - x"]},
        "offset below": ROUND_LAG | {"f": ["u - 0.02 - x"]},
        "V off the rest": ROUND_LAG | {"V": "(x - 1)**2", "target": [[-0.5, 2.5]], "equilibrium": [1]},
        "range off the middle": ROUND_LAG | {"f": ["2*u**2 - x"], "target": cube(1.5)},
        "start outside the target": ROUND_LAG | {"equilibrium": [1.02]},
        "level within reach": ROUND_LAG | {"level": 0.99},
        "box that cuts the level set": SPRING | {"box": cube(6.3, 10)},
        "unstable hidden mode": SPRING | {"f": ["u - x", "1e-9*y"], "V": "x**2 + y**2", "level": 50},
        "V with a saddle": SPRING | {"f": ["u - x", "y"], "V": "x**2 - y**2", "level": 4},
        "V with a cube": ROUND_LAG | {"V": "x**2 - x**3/7", "level": 3, "box": cube(7)},
        "V without a state": SPRING | {"V": "x**2", "level": 25},
        "spike": ROUND_LAG | {"f": [f"u - x + 1.01*{spike(x=2)}"]},
        "slope that a straight line takes": ROUND_LAG | {"f": ["u - x + 10*sin(x/100)"]},
        "pole": ROUND_LAG | {"f": ["u - x + 1e-9/(x - 0.3)"]},
        "root that cancels": ROUND_LAG | {"f": [f"-x + {CANCELLING_ROOT}"], "uncertain": {}},
        "hole on the way": ROUND_LAG | {"holes": [[[2, 2.1]]]},
    }
)
def test_a_false_claim_on_an_ellipsoid_is_refused(claim):
    with pytest.raises(NotProvedError):
        prove(claim)


def staged(claim, *stages):
    return claim | {"stages": list(stages), "target": stages[-1]}


# The signal can hold x at 0.9217.
SOFT = {**LAG, "f": ["u - x - 0.1*x**3"]}
ASIDE = SPRING | {"equilibrium": [0.5, 0]}
SHIFTED = LAG | {"f": ["0.1*u + 1 - x"]}
# Both ends of y are barriers, and y leaves 0 for 1.
HIDDEN = {"f": ["u - x", "1e-6*y*(1 - y)"], "V": "abs(x)", "level": 3, "box": [[-4, 4], [0, 1]]}
# Here x overshoots 1 by 16%, and so reaches 1.163.
STEP = SPRING | {"f": ["y", "1 - x - y"], "uncertain": {}}


@cases(
    {
        "impulse response": staged(SPRING, cube(4, 4), cube(1.01 * REACH, 4)),
        "step from the start": staged(STEP, cube(4, 4), cube(1.2, 4)),
        "nested boxes": staged(SOFT, cube(2.5), cube(1.5), cube(0.922)),
        "one face at a time": staged(CASCADE, cube(2, 4), cube(1.001, 4), cube(1.001, 1.502)),
        "start within": staged(SHIFTED, cube(2.5), [[0.89, 1.11]]) | {"equilibrium": [1]},
    }
)
def test_true_stages_are_proved(claim):
    assert len(prove(claim).stages) == len(claim["stages"])


@cases(
    {
        "swing above": staged(SPRING, cube(4, 4), [[-2, 0.9999 * REACH], [-4, 4]]),
        "swing below": staged(SPRING, cube(4, 4), [[-0.9999 * REACH, 2], [-4, 4]]),
        "swing above, start aside": staged(ASIDE, cube(4, 4), [[-2, 0.9999 * REACH], [-4, 4]]),
        "swing below, start aside": staged(ASIDE, cube(4, 4), [[-0.9999 * REACH, 2], [-4, 4]]),
        "overshoot from the start": staged(STEP, cube(4, 4), cube(1.16, 4)),
        "dip from the start": staged(STEP, cube(4, 4), [[-4, 4], [-0.08, 4]]),
        "last stage too small": staged(SOFT, cube(2.5), cube(1.5), cube(0.921)),
        "small stage before a true one": staged(LAG, cube(2.5), cube(0.999), cube(1.5)),
        "stage that grows": staged(LAG, cube(1.5), cube(2.5)),
        "target within the last stage": staged(LAG, cube(2.5), cube(1.001)) | {"target": cube(0.999)},
        "start outside": staged(SHIFTED, cube(2.5), [[0.89, 1.11]]),
        "spike between stages": staged(LAG | {"f": [f"u - x + 1.01*{spike(x=2)}"]}, cube(2.5), cube(1.5)),
        "second state first": staged(CASCADE, cube(2, 4), cube(2, 1.499)),
        "unstable hidden mode": staged(HIDDEN, [[-2, 2], [0, 1]], [[-2, 2], [0, 0.9]]),
    }
)
def test_false_stages_are_refused(claim):
    with pytest.raises(NotProvedError, match="enter the target"):
        prove(claim)


@pytest.mark.parametrize("f", [["y - x", "0.99999*(y - x)"], ["-x", "y"]], ids=["singular", "unstable"])
def test_stages_need_a_linear_part_that_decays(f):
    """In floating point, both eigenvalues of the singular matrix can come out negative."""
    with pytest.raises(NotProvedError, match="does not decay"):
        invariance.reachable_box(Inclusion(field(f), STATES), cube(1, 1), (0, 0), work())


@pytest.mark.parametrize(("A", "exact"), [([[-1, 0], [1, -1]], 1.0), ([[-1, -1], [1, 0]], REACH)])
def test_the_bound_on_an_impulse_response_lies_just_above_its_integral(A, exact):
    bounds = invariance.to_float_matrix(invariance._impulse_norms(fmpq_mat(A), fmpq_mat([[1], [0]])))
    assert exact < bounds[1, 0] < 1.005 * exact


def test_a_rising_function_has_no_least_value_where_it_is_undefined_inside():
    inclusion = Inclusion(field(["2 + (1/x + 1)*(x + 2) - (x + 2)/x"]), STATES[:1])
    system = inclusion.scaled(sympy.S.Zero, ((-1.0, 1.0),), (sympy.S.Zero,))
    assert least_value(system, [], system.field[0], system.box, work()) == -math.inf


def always(value):
    return lambda *arguments, **options: value


STIFF = CASCADE | {"f": ["(u - x)/1000", "-y"]}
NOISY_STEP = SPRING | {"f": ["y", "0.001*u + 1 - x - y"]}


@pytest.mark.parametrize(
    ("name", "guess", "claim"),
    [
        ("slowest_decay_rate", always(1.0), staged(STIFF, cube(2, 4), cube(0.5, 4))),
        ("_HORIZON_IN_TIME_CONSTANTS", 0.01, staged(LAG, cube(2), cube(0.99))),
        ("least_invariant_level", always((0.0, 100.0)), ROUND_LAG | {"target": cube(0.5)}),
        ("least_invariant_level", always((0.0, -1.0)), ROUND_LAG | {"target": cube(0.5)}),
        (
            "lsq_linear",
            always(SimpleNamespace(x=np.array([-1000.0]))),
            staged(NOISY_STEP, cube(4, 4), [[-4, 1.16], [-4, 4]]),
        ),
    ],
    ids=["decay", "horizon", "high rate", "negative rate", "signal at rest"],
)
def test_a_wrong_guess_proves_nothing_false(monkeypatch, name, guess, claim):
    monkeypatch.setattr(invariance, name, guess)
    with pytest.raises(NotProvedError):
        prove(claim)


@cases(
    {
        "huge box": SPRING | {"box": cube(1e200, 1e200)},
        "huge V": SPRING | {"V": "1e300*x**2 + 1e300*y**2", "box": cube(1e10, 1e10)},
        "V with a term that cancels": LAG | {"V": "max(x, x*(x + 1) - x*(x + 2) + x)", "level": 7},
        "huge stage": staged(SPRING, cube(1e200, 1e200), cube(1, 1)),
        "tiny stage": staged(SPRING, cube(4, 4), cube(1e-320, 1e-320)),
        "V that is long when multiplied out": SPRING | {"V": "((x + y + 1)**30 + x)**30"},
    }
)
def test_an_odd_record_is_refused_and_does_not_crash(claim):
    with pytest.raises(NotProvedError):
        prove(claim)


@pytest.mark.parametrize("stages", ["a", [None], [[[0, 0]]], [[[math.nan, 1]]], [cube(2, 2)], [cube(2)] * 61])
def test_stages_of_the_wrong_form_are_named(stages):
    with pytest.raises(InputError, match="stage"):
        prove(LAG, stages=stages)


def test_stages_are_dropped_where_no_target_needs_them():
    region = prove(ROUND_LAG, f=["-x"], uncertain={}, target=cube(0), stages=[[[5, 6]]])
    assert region.stages == ()


def test_a_region_is_proved_only_for_equations_that_obey_it():
    with pytest.raises(NotProvedError, match="other equations"):
        reprove(prove(LAG), field(["u + x"]), Budget())

    # This f lies beside the ellipsoid, and rests at 0.5, where no model of the ellipsoid does.
    beside = LAG | {"f": ["0.5 - x"], "uncertain": {}, **ellipsoid(["a - x"], a=(0, 0.01))}
    with pytest.raises(NotProvedError):
        prove(beside, target=cube(0.1))
    region = narrowed(prove(beside), lambda stages: stages.add_by_nested_boxes(((-0.1, 0.1),)), work())
    assert region.target[0][1] > 0.5


def test_narrowing_keeps_only_what_it_proves():
    def propose(narrowing):
        for side in ((0.0, 0.0), (-1.5, 1.5), (-1.0001, 1.0001), (-0.999, 0.999)):
            narrowing.add_by_nested_boxes((side,))

    region = prove(LAG, target=cube(2))
    narrow = narrowed(region, propose, work())
    assert is_proved(narrow)
    assert narrow.stages[-1] == ((-1.0001, 1.0001),)
    assert 1.0001 <= narrow.target[0][1] < 1.01
    assert narrowed(narrow, propose, work()) is narrow
    region.uncertain["u"] = (-0.5, 0.5)
    assert not is_proved(narrowed(region, propose, work()))


@pytest.mark.parametrize(("V", "edge"), [("abs(x)", 1.0001), ("x**2", 1.02)])
def test_a_level_that_is_lowered_and_shortened_stays_between_the_reach_and_the_box(V, edge):
    record = LAG | {"V": V, "level": 100, "box": cube(edge), "target": cube((1 + edge) / 2)}
    record |= {"equilibrium": [0], "uncertain": {"u": [-1, 1]}}
    region = establish(field(LAG["f"]), Region.from_record(record, STATES[:1]), work())
    assert region.contains([1.0])
    assert region.level <= region.V.subs(STATES[0], edge)


def test_load_proves_the_stages_again(tmp_path):
    claim = staged(SPRING, cube(4, 4), cube(1.4, 4))
    report = Report("written", "finished", input_ranges=((-1.0, 1.0),), input_means=(0.0,))
    region, options = prove(claim), {"inputs": INPUTS[:1], "hold": "step", "delays": (0.0,)}
    model = lyapsr.Model(STATES, field(claim["f"]), region.V, (0.0, 0.0), region, report, **options)
    model.save(path := tmp_path / "spring.json")
    assert lyapsr.load(path).output_bounds[0] == (-1.4, 1.4)

    record = json.loads(path.read_text(encoding="utf-8"))
    record["region"]["stages"][-1][0] = record["region"]["target"][0] = [-1.38, 1.38]
    path.write_text(json.dumps(record), encoding="utf-8")
    with pytest.warns(LyapSRWarning) as caught:
        edited = lyapsr.load(path)
    assert "could not be proved again" in str(caught[-1].message)
    assert edited.output_bounds is None
    assert "Proved" not in str(edited)


# This is x' = -x(t - τ), which is stable up to τ = π/2.
DELAYED = {
    "f": ["-x - gap"],
    "V": "x**2",
    "level": 1,
    "box": cube(1.1),
    "target": cube(0.2),
    "uncertain": {"gap": [-0.12, 0.12]},
    "dead_time": DeadTime(0.2, "gap", "x"),
    "ladder": [(1, 0.26), (0.08, 0.11)],
}
FITTED = DELAYED | {"dead_time": DeadTime(0.2, "gap", "x", "x", "tau")}


def climb_down(claim):
    region, ladder = prove(claim), [Rung(*map(float, rung)) for rung in claim["ladder"]]
    return prove_ladder(region, field(claim.get("loop", claim["f"])), claim["dead_time"], ladder, work())


@cases({"exact": DELAYED, "fitted": FITTED | ellipsoid(["-a*x - gap"], a=(1, 1e-3), tau=(0.2, 1e-4))})
def test_a_true_ladder_is_proved(claim):
    region = climb_down(claim)
    assert covers_dead_time(region, claim["dead_time"])
    assert not covers_dead_time(region, replace(claim["dead_time"], duration=2.0))
    assert not covers_dead_time(replace(region, level=1.1), claim["dead_time"])
    with pytest.raises(NotProvedError, match="is not proved"):
        prove_ladder(replace(region), field(claim["f"]), claim["dead_time"], [Rung(1.0, 0.1)], work())


@cases(
    {
        "long dead time": DELAYED | {"dead_time": DeadTime(2.0, "gap", "x")},
        "dead time of nothing": DELAYED | {"dead_time": DeadTime(0.0, "gap", "x")},
        "long in the ellipsoid": FITTED | ellipsoid(["-a*x - gap"], a=(1, 1e-3), tau=(0.2, 1)),
        "ellipsoid of another signal": FITTED
        | ellipsoid(["-a*x - gap"], a=(1, 1e-3))
        | {"dead_time": DeadTime(2.0, "gap", "x", "x/10")},
        "ellipsoid around a longer one": FITTED | ellipsoid(["-a*x - gap"], a=(1, 1e-3), tau=(2, 1e-4)),
        "signal that jumps in the ellipsoid": FITTED
        | ellipsoid(["-x - gap"], a=(0, 1e-3))
        | {"dead_time": DeadTime(0.2, "gap", "x", "x + a*sign(x - 2)")},
        "signal that holds the gap": FITTED
        | ellipsoid(["-x - gap"], a=(0, 1e-3))
        | {"dead_time": DeadTime(0.2, "gap", "x", "x + a*gap")},
        "signal with a root": DELAYED | {"dead_time": DeadTime(0.2, "gap", f"x + {CANCELLING_ROOT}")},
        "signal that jumps": DELAYED | {"dead_time": DeadTime(0.2, "gap", "x + sign(x - 2)")},
        "signal with a pole": DELAYED | {"dead_time": DeadTime(0.2, "gap", "x + 1e-30/(x - 0.5)")},
        "signal fast above": DELAYED | {"dead_time": DeadTime(0.2, "gap", "x + 0.1*max(x - 0.9, 0)")},
        "signal fast below": DELAYED | {"dead_time": DeadTime(0.2, "gap", "x + 0.1*min(x + 0.9, 0)")},
        "first gap too small": DELAYED | {"ladder": [(1, 0.249), (0.08, 0.11)]},
        "second gap too small": DELAYED | {"ladder": [(1, 0.26), (0.08, 0.108)]},
        "second level too low": DELAYED | {"ladder": [(1, 0.26), (0.067, 0.11)]},
        "third level too low": DELAYED | {"ladder": [(1, 0.26), (0.08, 0.11), (0.012, 0.1)]},
        "rung that rises": DELAYED | {"ladder": [(1, 0.26), (0.08, 0.11), (0.08, 0.115)]},
        "top below the region": DELAYED | {"ladder": [(0.9, 0.26), (0.08, 0.11)]},
        "last gap beyond the range": DELAYED | {"uncertain": {"gap": [-0.12, 0.1]}},
        "last gap below the range": DELAYED | {"uncertain": {"gap": [-0.1, 0.12]}},
        "start above the last rung": DELAYED | {"equilibrium": [0.3], "target": cube(0.4)},
        "barrier for small gaps alone": DELAYED | {"box": [[-0.125, 1.1]], "target": [[-0.125, 0.2]]},
        "other equations": DELAYED | {"loop": ["-x"]},
        "conserved sum": DELAYED
        | {"f": ["-x - gap", "0"], "V": "x**2 + y**2", "box": cube(1.1, 1.1), "target": cube(0.4, 0.4)}
        | {"conserved": {"y": [-0.01, 0.01]}, "uncertain": {"gap": [-0.26, 0.26]}, "ladder": [(1, 0.26)]},
    }
)
def test_a_ladder_with_a_false_or_missing_step_is_refused(claim):
    prove(claim)  # The region itself holds, for the narrow range of the gap.
    with pytest.raises(NotProvedError):
        climb_down(claim)


def test_the_level_is_not_lowered_for_an_f_that_was_proved_beside_the_ellipsoid():
    escapes = "10*max(x - 4.5, 0)"
    record = DISC | ellipsoid([f"a + b - x + {escapes}"], a=(0, 1), b=(0, 1))
    del record["f"]
    claim = Region.from_record(
        record | {"V": "x**2", "level": 25, "equilibrium": [0], "target": cube(3.6)}, STATES[:1]
    )

    def lowered(f):
        return prove_region(claim, field([f]), (sympy.S.Zero,), work(), may_lower_level=True)

    assert 3.5**2 < lowered(f"-x + {escapes}").level < 4.7**2
    with pytest.raises(NotProvedError):
        lowered("-1.01*x")
