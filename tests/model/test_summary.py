"""A result opens with what the user came for, and its figures are those of the textbook."""

import html
import pickle
import re
from dataclasses import replace
from fractions import Fraction
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

import lyapsr
from lyapsr.core.data import as_data
from lyapsr.core.exact_numbers import exact, shortened_range
from lyapsr.core.expressions import to_display, to_text, with_numbers
from lyapsr.core.names import quotient, unit_of
from lyapsr.core.parsing import parse
from lyapsr.model import text_of
from lyapsr.model.quantities import Quantity, quantity_text
from lyapsr.model.summary import latex
from lyapsr.proof.check.region import proved_equations
from lyapsr.report import Covariance, Report
from lyapsr.systems import System, generate

RELEASED = Path(__file__).parents[1] / "released" / "c624a6c"


def written(f, states, inputs="", outputs=(), equilibrium=None, labels=(), **report):
    """A model with these equations, which rests at the origin unless it is told otherwise."""
    x, u = sympy.symbols(states, seq=True), sympy.symbols(inputs, seq=True) if inputs else ()
    return lyapsr.Model(
        x,
        tuple(parse(rate, (*x, *u)) for rate in f),
        None,
        equilibrium or (0.0,) * len(x),
        None,
        Report("test", "given", **report),
        labels,
        outputs=tuple(parse(y, (*x, *u)) for y in outputs),
        inputs=u,
    )


def covariance(f, matrix, **values):
    names = tuple(values)
    return Covariance(tuple(f), names, names, tuple(values.values()), tuple(map(tuple, matrix)), 100.0)


def figures(model):
    return [(each.name, each.value) for each in text_of(model).small_signal_response.quantities()]


def near(*pairs):
    return [(name, pytest.approx(value, rel=1e-9)) for name, value in pairs]


@pytest.fixture(scope="module")
def stage():
    """A second-order plant with a gain of 2 mm/V, a frequency of 2 rad/s and a dead time of 0.5 s."""
    random, t = np.random.default_rng(0), 0.1 * np.arange(600)
    u = np.repeat(random.uniform(-1, 1, 20), 30)
    x = signal.lsim(([8], [1, 0.8, 4]), np.append([u[0]] * 5, u[:-5]), t, interp=False)[1]
    table = pd.DataFrame({"t (s)": t, "x (mm)": x + 0.02 * random.standard_normal(len(t)), "u (V)": u})
    return lyapsr.fit(table, "t (s)", u="u (V)")


@pytest.fixture(scope="module")
def with_long_V(stage):
    """The same model and region, with a V of its own that needs more than one line."""
    x, rate = stage.states
    return replace(stage, V=sympy.expand(1.2345 * (1 + x + rate) ** 4 * x**2), _subject=())


# The order


def test_a_result_opens_with_what_the_user_came_for(with_long_V):
    stage = with_long_V
    openings = ["x' = ", "Error of", "Gain from", "Natural", "Damping", "Dead time", "Proved for", "V = "]
    lines = stage.summary().splitlines()
    places = [next(k for k, line in enumerate(lines) if line.startswith(o)) for o in [*openings, "Library"]]
    assert places[0] == 0
    assert places == sorted(places)
    assert stage.summary().startswith(str(stage))
    assert "Library" not in str(stage)


def test_a_fit_has_the_plants_figures_with_units_and_error_bars(stage):
    found = text_of(stage).small_signal_response.quantities()
    assert [each.unit for each in found] == ["mm/V", "rad/s", "", "s"]
    for each, true in zip(found, [2, 2, 0.2, 0.5], strict=True):
        assert abs(each.value - true) < 4 * each.error < 0.03 * true
    assert re.search(r"Natural frequency +\S+ \+/- \S+ rad/s \(0\.31\d+ Hz\)", str(stage))
    assert re.search(r"deviation \(RMS 0\.0\d+ mm\)", str(stage))
    assert "small changes" not in str(stage)


def test_a_notebook_folds_the_long_V_and_the_search_away(with_long_V):
    stage = with_long_V
    shown, folded = stage._repr_markdown_().split("<details>", 1)
    assert all(part in shown for part in (r"\frac{dx}{dt}", "Error of", "±", "Proved for this model"))
    for part in (html.escape(to_display(stage.V)), "Library:"):
        assert part in folded
        assert part not in shown
    assert "V &=" not in shown
    assert "V &=" in stage.to_latex()


def test_a_saved_model_prints_the_same(stage, tmp_path):
    stage.save(tmp_path / "model.json")
    assert str(lyapsr.load(tmp_path / "model.json")) == str(stage)


def test_no_solver_is_named_where_none_ran(stage):
    released = pickle.loads((RELEASED / "dead_time.pickle").read_bytes())
    assert "solver" not in stage.summary() + released.summary()
    assert "solver scip" in replace(stage, report=replace(stage.report, solver="scip")).summary()


def test_a_changed_model_does_not_take_over_the_fits_error_or_error_bars(stage):
    text = str(replace(stage, f=(stage.f[0], 2 * stage.f[1])))
    assert "before the model was changed" in text
    assert re.search(r"Natural frequency +2\.8\d* rad/s", text)


def test_users_text_stays_text_in_a_notebook():
    text = "<img src=x>\n\n# $a$ \\(b\\) `c`"
    shown = written(["-x"], "x", warnings=(text,), notes=(text,), time_unit=text)._repr_markdown_()
    words = shown.split("$$")[2].strip()
    assert shown.count("$") == 4
    assert not re.search(r"<img|[\n\\`]", words)
    assert html.unescape(re.sub("<.*?>", "", words)).count(text.replace("\n", " ")) == 3


# Gains and time scales


def test_a_gain_includes_the_feedthrough():
    cell = written(["(3*i - v)/20"], "v", "i", ["v + 0.5*i"])
    assert figures(cell) == near(("Gain from i to y1", 3.5), ("Time constant", 20))


def test_an_integrator_has_a_rate_and_no_gain():
    labels = {"labels": ("x (m)", "v (m/s)"), "input_labels": ("u (V)",), "time_unit": "s"}
    motor = written(["v", "3*u - 2*v"], "x v", "u", **labels)
    assert figures(motor) == near(
        ("Rate of x per unit of u", 1.5), ("Gain from u to v", 1.5), ("Time constant", 0.5)
    )
    assert [each.unit for each in text_of(motor).small_signal_response.quantities()] == [
        "m/(s·V)",
        "(m/s)/V",
        "s",
    ]
    mass = written(["v", "3*u"], "x v", "u", ["x"])
    assert figures(mass) == near(("Acceleration of x per unit of u", 3))


def test_an_input_that_keeps_a_conserved_sum_has_a_gain():
    tanks = written(["b - a - u + w", "a - b + u"], "a b", "u w", ["a"])
    assert figures(tanks) == near(
        ("Gain from u to a", -0.5), ("Rate of a per unit of w", 0.5), ("Time constant", 0.5)
    )


def test_the_figures_do_not_depend_on_the_size_of_the_units():
    circuit = written(["v", "1e6*u - 4e18*q - 8e8*v"], "q v", "u", ["q"])
    assert figures(circuit) == near(
        ("Gain from u to q", 2.5e-13), ("Natural frequency", 2e9), ("Damping ratio", 0.2)
    )


def test_an_unstable_model_has_no_gain():
    assert figures(written(["u + x/4"], "x", "u")) == near(("Time constant of growth", 4))


def test_error_bars_follow_the_equilibrium_and_the_correlation():
    # At rest h = (b*u/a)**2. So the gain is 2*u*b**2/a**2, and the time constant is 2*b*u/a**2.
    relative = np.array([[4, 3], [3, 9]]) * 1e-6
    fit = covariance(["b*u - a*sqrt(h)"], relative * np.outer([0.5, 2], [0.5, 2]), a=0.5, b=2.0)
    tank = written(["2*u - 0.5*sqrt(h)"], "h", "u", equilibrium=(16.0,), input_means=(1.0,), covariance=fit)
    expected = zip([32, 16], np.array([[-2, 2], [-2, 1]]), strict=True)
    for found, (value, powers) in zip(
        text_of(tank).small_signal_response.quantities(), expected, strict=True
    ):
        assert found.value == pytest.approx(value)
        assert found.error == pytest.approx(value * np.sqrt(powers @ relative @ powers), rel=1e-4)
    assert "small changes around the equilibrium h = 16, at the mean input u = 1." in str(tank)


def test_a_fitted_number_in_an_output_adds_to_the_error_of_the_gain():
    fit = covariance(["b*u - x"], np.diag([0.03, 0.04]) ** 2, b=2.0, d=0.5)
    cell = written(["2*u - x"], "x", "u", ["x + 0.5*u"], covariance=fit, covariance_outputs=("x + d*u",))
    assert text_of(cell).small_signal_response.quantities()[0].error == pytest.approx(0.05, rel=1e-5)
    # A file that does not say which numbers of its output were fitted gets no error bar that is too short.
    older = replace(cell, report=replace(cell.report, covariance_outputs=()))
    assert np.isnan(text_of(older).small_signal_response.quantities()[0].error)


def test_equal_time_constants_have_finite_error_bars():
    fit = covariance(["v", "-x - d*v"], [[1e-4]], d=2.0)
    found = text_of(written(["v", "-x - 2*v"], "x v", covariance=fit)).small_signal_response.quantities()
    assert [each.name for each in found] == ["Time constant"] * 2
    # One standard error more damping splits the poles by sqrt(0.01) to either side.
    assert all(0.03 < each.error < 0.1 for each in found)


@pytest.mark.parametrize("rate", ["-sqrt(x)", "-x - 0.5*abs(x)", "-x - max(x, 0)"])
def test_a_kink_or_an_edge_has_no_time_constant(rate):
    assert figures(written([rate], "x")) == []
    assert "no single slope" in str(written([rate], "x"))


@pytest.mark.parametrize("term", ["x*abs(x)", "x**3", "sign(x)", "max(x - 1, 0)"])
def test_a_term_with_no_slope_at_rest_leaves_the_time_constant(term):
    model = written([f"-x/2 - {term}"], "x")
    assert figures(model) == near(("Time constant", 2))
    assert ("Dry friction" in str(model)) == (term == "sign(x)")


def test_without_an_equilibrium_only_a_linear_model_or_an_integrator_has_figures():
    assert figures(replace(written(["1 - x/2"], "x"), equilibrium=None)) == near(("Time constant", 2))
    assert str(replace(written(["1 - x**3"], "x"), equilibrium=None)) == "x' = 1 - x**3"
    ranges = {"extent": ((1.0, 3.0),), "input_ranges": ((0.0, 2.0),), "input_means": (1.0,)}
    assert figures(replace(written(["u + 1/x"], "x", "u", **ranges), equilibrium=None)) == []
    level = replace(written(["u**2"], "x", "u", **ranges), equilibrium=None)
    assert figures(level) == near(("Rate of x per unit of u", 2))
    assert "around the middle of the data, x = 2, u = 1." in str(level)


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (147.23, 18.7, "147 +/- 19"),
        (2.0, 0.00123, "2.0000 +/- 0.0012"),
        (57054.8, 203, "57050 +/- 200"),
        (-2.5e-7, 1.04e-8, "-2.50e-07 +/- 1.0e-08"),
        (0.36, 0.21, "0.36 +/- 0.21 (poorly determined)"),
        (1 / 3, np.nan, "0.3333"),
        (3.0000001, 1e-8, "3"),
    ],
)
def test_a_value_ends_where_its_error_bar_does(value, error, text):
    assert quantity_text(Quantity("", value, error)) == text


# Units


def test_units_come_from_labels():
    labels = ["T (°C)", "angle / rad", "rate [1/s]", "x[2]", "x(t)", "ratio (-)", "level"]
    assert list(map(unit_of, labels)) == ["°C", "rad", "1/s", "", "", "", ""]
    assert (quotient("°C", "W"), quotient("°C", ""), quotient("m", "s", "l/min")) == (
        "°C/W",
        "",
        "m/(s·(l/min))",
    )


@pytest.mark.parametrize(("header", "unit"), [("Time (min)", "s"), ("Year", "year"), ("Time", "")])
def test_a_file_gives_the_unit_of_time_only_if_it_states_one(header, unit, tmp_path):
    (path := tmp_path / "a.csv").write_text(f"{header},x\n" + "".join(f"{k},{0.9**k}\n" for k in range(9)))
    assert as_data(lyapsr.read(path)).time_unit == unit


def test_a_frames_times_keep_their_own_unit():
    table = pd.DataFrame({"t (min)": np.arange(9.0), "x": 0.9 ** np.arange(9)})
    assert as_data(table, "t (min)").time_unit == as_data(table.set_index("t (min)")).time_unit == "min"
    assert as_data(table.x, pd.to_timedelta(table["t (min)"], "min")).time_unit == "s"
    assert as_data(table.x, 0.1).time_unit == ""


# The proof in one sentence


def test_the_plain_sentence_claims_no_more_than_the_proof(stage):
    pattern = (
        r"Proved for this model: x stays between (\S+) and (\S+) mm for any u from (\S+) to (\S+) V, "
        r"after a transient from any start in the region given below\."
    )
    low, high, least, most = map(float, re.search(pattern, str(stage)).groups())
    (proved_low, proved_high), (proved_least, proved_most) = *stage.output_bounds, stage.region.uncertain["u"]
    assert low <= proved_low < proved_high <= high < proved_high + 0.01 * (high - low)
    assert proved_least <= least < most <= proved_most
    assert "Proved" not in str(replace(stage, region=None))


@given(*[st.floats(allow_nan=False, allow_infinity=False)] * 2)
def test_bounds_are_shortened_outwards_and_ranges_inwards(a, b):
    low, high = sorted([a, b])
    ranges = (
        shortened_range(low, high, outwards=True),
        (low, high),
        shortened_range(low, high, outwards=False),
    )
    lows, highs = ([Fraction(repr(end)) for end in ends] for ends in zip(*ranges, strict=True))
    assert [*lows, *highs[::-1]] == sorted([*lows, *highs])


@pytest.mark.parametrize(
    ("name", "claim"),
    [
        ("known_equations", "this model: it settles to the equilibrium q = 0, from any start"),
        ("error_bars", "every model in the 95% confidence ellipsoid: "),
        ("conserved", "this model: it settles to the equilibrium with its start's a + b + c, from any start"),
        ("friction", "this model: x1 stays between -0.0"),
    ],
)
def test_each_kind_of_region_has_its_sentence(name, claim):
    assert f"\nProved for {claim}" in str(pickle.loads((RELEASED / f"{name}.pickle").read_bytes()))


# Numbers that can be read


def test_a_second_order_plant_prints_only_its_own_terms(stage):
    first, second = str(stage).splitlines()[:2]
    assert first == "x' = x_dot"
    assert re.fullmatch(r"x_dot' = [\d.]+\*u - [\d.]+\*x - [\d.]+\*x_dot", second)


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("0.013*u + 1.0*x", "0.013*u + x"),
        ("-1.0*x + sin(1.0*u)", "-x + sin(u)"),
        ("u*x**1.0*sin(x) + 21.0*u + 1.0/x + 1.0", "u*x**1.0*sin(x) + 21.0*u + 1.0 + 1.0/x"),
    ],
)
def test_a_factor_of_one_is_not_printed(text, shown):
    symbols = sympy.symbols("x u")
    expression = parse(text, symbols)
    assert to_display(expression) == shown
    assert exact(parse(shown, symbols)) == exact(expression)
    assert not re.search(r"(?<![\d.*])1\*", to_text(expression, 4))
    assert not re.search(r"(?<!\d)1\.0\\,", latex(expression))


@pytest.mark.parametrize(
    ("rate", "guesses"),
    [
        ("k*exp(-E/T)", {"k": 5e10, "E": 9500}),
        ("k*exp(-E*(1/T - 1/350))", {"k": 0.1, "E": 9500}),
        ("exp(a - E/T)", {"a": 24, "E": 9500}),
    ],
)
def test_an_arrhenius_factor_has_few_digits_and_is_the_one_proved(rate, guesses):
    def reactor(rate, **options):
        return System([f"0.1*(1 - Ca) - {rate}*Ca", "0.05*(380 - T)"], "Ca T", **options)

    data = generate(reactor("7.2e10*exp(-9950/T)", start=[1, 340], step=0.3, samples=200))
    noise = 0.01 * data.x[0].std(axis=0) * np.random.default_rng(0).standard_normal((200, 2))
    model = lyapsr.fit(data.x[0] + noise, data.t[0], system=reactor(rate, parameters=guesses))
    printed = str(model).splitlines()[0].removeprefix("Ca' = ")
    assert re.search(r" \d(\.\d{1,6})?e\+10\*Ca\*exp\(-\d{4}\.\d{1,2}/T\)", printed)
    assert parse(printed, model.states, exactly=True) == proved_equations(model.region)[0]
    assert max(model.report.error) < 0.011


def test_a_short_parameter_does_not_shorten_what_is_worked_out_from_it():
    data = generate(System(["-x/tau"], "x", parameters={"tau": 3}, start=[1], step=0.1, samples=100))
    assert data.x[0][:, 0] == pytest.approx(np.exp(-data.t[0] / 3), rel=1e-7)
    model = lyapsr.fit(data, system=System(["-x/tau"], "x", parameters={"tau": 2}))
    assert str(model).startswith("x' = -x/3\n")
    tau, x = sympy.symbols("tau x")
    assert to_display(with_numbers(x / tau, {tau: 3.01})) == "0.33223*x"


@pytest.mark.parametrize(
    ("rate", "pinned"), [("-k*a*(p - 101325.25)", {"a": (1, 1, 1)}), ("-k*(p - a)", {"a": (101325.25,) * 3})]
)
def test_a_short_parameter_does_not_shorten_a_stated_number(rate, pinned):
    system = System([rate], "p", parameters={"k": 0.3} | pinned, start=[101330], step=0.05, samples=200)
    model = lyapsr.fit(generate(system, noise=0.01), system=system)
    assert model.parameters["k"] == pytest.approx(0.3, rel=0.01)
    assert float(model.equilibrium[0]) == pytest.approx(101325.25, abs=0.001)


def test_an_exponential_far_from_zero_does_not_underflow():
    system = System(["1 - exp(k*(p - 1000))"], "p", parameters={"k": 0.9}, start=[1001], step=1, samples=30)
    assert generate(system).x[0][-1] == pytest.approx(1000)


# Rivals


def test_a_rival_that_only_restates_a_term_is_left_out():
    data = generate(System(["-x - x**2"], "x", start=[1], step=0.05, samples=100), noise=0.003)
    model = lyapsr.fit(data, library=["x", "x**2", "x*abs(x)", "x**1.8"], order=1)
    terms = [str(model.f[0]), *(rival.equations[0] for rival in model.report.rivals)]
    assert any("x**1.8" in text for text in terms)
    assert sum("x**2" in text or "Abs" in text for text in terms) == 1
