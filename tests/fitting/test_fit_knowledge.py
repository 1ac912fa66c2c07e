"""What a user knows of a plant: whether it integrates, bounds on coefficients, and terms that it lacks."""

import pickle
import shlex

import numpy as np
import pytest
import sympy

import lyapsr
from lyapsr import InputError, LyapSRWarning, polynomial
from lyapsr.cli import main
from lyapsr.io import user_text
from lyapsr.systems import System, generate

pytestmark = pytest.mark.usefixtures("without_advice")
T, Q = sympy.symbols("T Q")
TIMES = np.arange(300.0)
POWER = np.repeat(np.random.default_rng(0).uniform(0, 1, 15), 20)


def record(f, names="T", start=(0,), outputs=None):
    system = System(f, names, inputs=["Q"], outputs=outputs)
    return generate(system, start, TIMES, u=POWER, noise=0.01)


HEATER = record(["0.4*Q - 0.1*T"])
LEVEL = record(["0.2*Q - 0.1"])
TWO_LAGS = record(["0.1*(z - T)", "0.2*(4*Q - z)"], "T z", (0, 0), ["T"])


def coefficient(rate, term):
    return float(sympy.expand(rate).as_coefficients_dict()[term])


def contradicted(message, data, **arguments):
    with pytest.warns(LyapSRWarning) as caught:
        model = lyapsr.fit(data, hold="step", delay=0, **arguments)
    assert message in str(caught[0].message)
    assert "makes the score" in model.report.warnings[0]
    return model


def test_knowledge_that_is_true_changes_nothing():
    model = lyapsr.fit(
        HEATER,
        library=polynomial(3) - ["Q**3"],
        coefficient_bounds={"T": {"Q": (0, None)}},
        integrating=False,
    )
    assert model.f[0].free_symbols == {T, Q}
    assert [coefficient(model.f[0], x) for x in (Q, T)] == pytest.approx([0.4, -0.1], rel=0.01)
    assert (model.report.library, model.report.warnings) == ("polynomial(3) - ['Q**3']", ())


@pytest.mark.parametrize(("ends", "held_at"), [((0.5, 0.6), 0.5), ((None, 0), 0), ((0, 0), 0)])
@pytest.mark.usefixtures("without_proof")
def test_a_bound_holds_against_the_data_and_they_say_so(ends, held_at):
    arguments = {"order": 1, "library": polynomial(1), "coefficient_bounds": {"T": {"Q": ends}}}
    model = contradicted("left free, Q has the coefficient 0.4 in the equation of T", HEATER, **arguments)
    assert coefficient(model.f[0], Q) == held_at


def test_a_range_without_zero_requires_its_term():
    model = lyapsr.fit(HEATER, order=1, coefficient_bounds={"T": {"T**2": (-1, -1e-5)}})
    assert -1e-3 < coefficient(model.f[0], T**2) <= -1e-5
    assert not model.report.warnings


@pytest.mark.usefixtures("without_proof")
def test_far_from_zero_the_bound_is_on_the_expanded_equation():
    kelvin = record(["0.4*Q - 0.1*(T - 300) - 0.05*Q*(T - 300)"], start=(300,))
    model = contradicted("coefficient_bounds", kelvin, order=1, coefficient_bounds={"T": {"Q": (0, 1)}})
    assert 0 <= coefficient(model.f[0], Q) <= 1


@pytest.mark.usefixtures("without_proof")
def test_a_sign_follows_its_term_into_a_hidden_rate():
    arguments = {"order": 2, "library": polynomial(1), "coefficient_bounds": {"T": {"Q": (None, 0)}}}
    false = contradicted("in the equation of T_dot", TWO_LAGS, **arguments)
    assert coefficient(false.f[0], Q) <= 0
    assert coefficient(false.f[0], Q) < 0 or coefficient(false.f[1], Q) <= 0


@pytest.mark.usefixtures("without_proof")
def test_a_term_that_was_subtracted_stays_out():
    square = record(["0.4*Q**2 - 0.1*T"])
    model = contradicted("they call for Q**2", square, order=1, library=polynomial(2) - ["Q**2"])
    assert not model.f[0].has(Q**2)
    # An input joins a library that lacks it, but not one that it was taken from.
    assert not contradicted("call for Q", HEATER, order=1, library=polynomial(1) - "Q").f[0].has(Q)


@pytest.mark.usefixtures("without_proof")
def test_a_plant_that_is_said_to_integrate_does():
    assert not contradicted("contradict integrating=True", HEATER, order=1, integrating=True).f[0].has(T)


@pytest.mark.usefixtures("without_proof")
def test_the_data_choose_which_signal_integrates():
    valve = record(["0.2*(Q - a)", "0.2*a - 0.1"], "a T", (0, 0))
    model = lyapsr.fit(valve, order=1, library=polynomial(1), hold="step", delay=0, integrating=True)
    assert not sympy.Tuple(*model.f).has(T)
    assert coefficient(model.f[0], model.states[0]) == pytest.approx(-0.2, rel=0.05)


def test_a_plant_that_is_said_to_settle_does():
    model = contradicted(
        "a model that integrates fits better", LEVEL, library=polynomial(1), integrating=False
    )
    assert np.linalg.eigvals(model.linearize().A).real.max() < 0


def test_libraries_subtract_from_left_to_right():
    x = sympy.Symbol("x")
    assert (polynomial(3) - polynomial(1)).terms([x]) == (x**2, x**3)
    assert set((polynomial(2) - ["x", "1"] + ["x"]).terms([x])) == {x, x**2}
    assert (["x", "sin(x)"] - polynomial(1)).terms([x]) == (sympy.sin(x),)
    assert (polynomial(2) - ["x"]).terms([x], [1]) == (1, (x - 1) ** 2)
    twice = (polynomial(2) - ["x"]) + (polynomial(1) - ["1"])
    assert repr(pickle.loads(pickle.dumps(twice))) == "polynomial(2) - ['x'] + (polynomial(1) - ['1'])"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"coefficient_bounds": {"T": {"Z": (0, 1)}}}, "unknown name 'Z'"),
        ({"coefficient_bounds": {"T": {"exp(Q)": (0, 1)}}}, r"exp\(Q\) is not in the library"),
        ({"coefficient_bounds": {"T": {"Q**2": (0, 1)}}, "library": polynomial(1)}, "not in the library"),
        ({"coefficient_bounds": {"Q": {"T": (0, 1)}}}, "only those of T"),
        ({"coefficient_bounds": {"T": {"Q": (1, 0)}}}, "are crossed"),
        ({"coefficient_bounds": {"T": {"Q": (0, np.nan)}}}, r"Give \(low, high\)"),
        ({"coefficient_bounds": {"T": {"Q*T": (0, 1), "T*Q": (0, 2)}}}, "twice"),
        ({"coefficient_bounds": {"Q": (0, 1)}}, "by equation and then by term"),
        ({"coefficient_bounds": {"T": {"T": (-2, -1)}}, "order": 2}, "Bound it in the equation of T_dot"),
        ({"coefficient_bounds": {"T": {"Q": (1, 2), "T": (-2, -1)}}, "max_terms": 1}, "requires 2 terms"),
        ({"library": polynomial(2) - ["Q**3"]}, "cannot be subtracted"),
        ({"library": polynomial(1) - polynomial(2)}, "no term left"),
        ({"integrating": "no"}, "integrating must be one of"),
        ({"integrating": True, "system": System(["Q - T"], "T", inputs="Q")}, "own equations"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(InputError, match=message):
        lyapsr.fit(HEATER, **arguments)


def test_the_command_line_takes_it_all(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    jumping = HEATER.x[0][:, 0] + POWER
    np.savetxt("a.csv", np.column_stack([TIMES, jumping, POWER]), delimiter=",", header="time,T,Q")
    flags = "--degree 2 --without Q**2 --no-integrating --coefficient-bounds T:Q=0.45, T:T**2=0,0"
    assert (
        main(shlex.split(f"fit a.csv --inputs Q --order 1 --hold step --delay 0 {flags} --out m.json")) == 0
    )
    assert "The data contradict --coefficient-bounds" in capsys.readouterr().out
    model = lyapsr.load("m.json", prove=False)
    assert model.report.library == "polynomial(2) - ['Q**2']"
    assert coefficient(model.f[0], Q) == 0.45
    assert model.outputs[0].has(Q)
    assert main(shlex.split("fit a.csv --inputs Q --without Q")) == 2
    assert "Add --degree" in capsys.readouterr().err


def test_bounds_as_they_are_typed():
    expected = {"T": {"Q": (0, None), "max(T, 1)": (None, -0.5)}, "v": {"1": (0, 0)}}
    assert user_text.parse_coefficient_bounds(["T:Q=0,", "T': max(T, 1) = , -0.5; v:1=0,0"]) == expected
    for text in ("Q=0,1", "T:Q=0", "T:Q=a,b", "T:Q=0 1,2", "T:Q=0,; T:Q=1,"):
        with pytest.raises(InputError):
            user_text.parse_coefficient_bounds([text])
