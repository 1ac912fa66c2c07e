"""Each "Things to try" of the lessons gives what its text says, through the panel, with and without Gurobi.

`test_05_3_…` is the third exercise of notebook 05.
"""

import re
import time
from functools import cache, partial
from pathlib import Path

import ipywidgets
import nbformat
import numpy as np
import pytest
import sympy
from both_solvers import each_solver  # noqa: F401
from lesson_reader import Reader, read, widgets_in

import lyapsr
from lyapsr import InfeasibleError, InputError, SolverError, metrics, repair, systems, widgets
from lyapsr.systems import OSCILLATOR, PENDULUM
from lyapsr.widgets import lessons
from lyapsr.widgets.lessons import (
    bound_panel,
    extrapolation_panel,
    noise_panel,
    oscillator_panel,
    pendulum_panel,
    repair_panel,
    sweep_panel,
)

pytestmark = pytest.mark.filterwarnings("ignore::lyapsr.LyapSRWarning")

NOTEBOOKS = Path(__file__).parents[2] / "notebooks"
OTHER_FUNCTION = "Legend: proved region (of the model), by another function than V"
V_RISES = "Legend: dV/dt > 0 (sampled)"
ONE_SCALE = "Colours from 0.01 to 100."


@pytest.fixture
def reader(solver):
    return Reader(solver)


def terms(expression):
    """The terms of a sum, without their coefficients."""
    return {str(term.as_coeff_Mul()[1]) for term in sympy.Add.make_args(expression) if term != 0}


def assert_same(pasted, shown):
    assert (pasted.f, pasted.V) == (shown.f, shown.V)


@pytest.mark.parametrize("number", ["01", "02", "03", "04", "05", "07", "08"])
def test_every_exercise_has_a_test(number):
    [path] = NOTEBOOKS.glob(f"{number}_*.ipynb")
    [text] = [cell.source for cell in nbformat.read(path, 4).cells if "## Things to try" in cell.source]
    tested = {name.split("_")[2] for name in globals() if name.startswith(f"test_{number}_")}
    assert tested == set(re.findall(r"^(\d+)\. ", text, re.MULTILINE))


# The pendulum


def test_01_1_one_second_gives_the_sine_and_a_V_that_proves_nothing(reader):
    shown = reader.solve(pendulum_panel, samples=20)
    assert f"(optimal, {reader.solver})" in shown.text
    assert metrics.has_true_terms(shown.value, PENDULUM)
    assert "no region could be proved with it" in shown.text
    # The picture is of the V that is printed, which is not even positive.
    assert "Legend: V < 0 (sampled)" in shown.text
    assert OTHER_FUNCTION in shown.text
    if reader.solver == "scip":
        assert_same(shown.run_code()["model"], shown.value)


def test_01_2_a_small_swing_trades_the_sine_for_a_shorter_V(reader):
    small = reader.solve(pendulum_panel, angle=1.0)
    assert terms(small.value.f[1]) == {"x1", "x2"}
    assert len(terms(small.value.V)) == 2
    assert OTHER_FUNCTION in small.text
    cheaper_V = reader.solve(pendulum_panel, angle=1.0, lyapunov_term_penalty=0.001)
    assert metrics.has_true_terms(cheaper_V.value, PENDULUM)
    assert len(terms(cheaper_V.value.V)) == 3
    assert OTHER_FUNCTION not in cheaper_V.text


def test_01_3_powers_of_the_angle_imitate_the_sine(reader):
    model = reader.solve(pendulum_panel, library="degree 3").value
    assert {"x1", "x1**3"} < terms(model.f[1])
    angles = np.linspace(-2, 0, 20)
    np.testing.assert_allclose(model.predict(np.outer(angles, [1, 0]))[:, 1], -np.sin(angles), atol=0.1)


def test_01_4_at_the_highest_price_one_term_is_left_and_a_warning_says_so(reader):
    shown = reader.solve(pendulum_panel, term_penalty=0.5)
    assert sum(len(terms(rate)) for rate in shown.value.f) == 1
    assert re.search(r"Warning: The model misses \d\d% of the derivatives", shown.text)


def test_01_5_no_bounded_V_grows_that_fast(reader):
    with pytest.raises(InfeasibleError, match="large enough at every sample"):
        reader.solve(pendulum_panel, min_growth=1.6)


def test_01_6_over_the_top_shows_a_gap_and_then_the_cause(reader):
    panel = reader.open(pendulum_panel)
    panel.controls["angle"].value = panel.controls["rate"].value = 3.0
    panel.solve()
    while not re.search(r"Solving.*gap \d", read(panel).text):
        assert panel.state == "running"
        time.sleep(0.1)
    # On a busy machine, the second that Cancel allows might not be enough to hand the result in.
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(widgets.panel, "_CANCEL_SECONDS", 600)
        panel.cancel()
    assert panel.wait().report.status == "interrupted"
    assert re.findall("Warning: .*", read(panel).text)[0].startswith(
        "Warning: The pendulum went over the top"
    )


# The oscillator


def test_02_1_the_two_methods_give_up_different_terms_on_one_scale(reader):
    program = reader.solve(oscillator_panel, max_terms=5)
    assert [terms(rate) for rate in program.value.f] == [{"x1", "x2", "x1**3"}, {"x1", "x2"}]
    assert ONE_SCALE in program.text
    if reader.solver == "scip":
        with pytest.raises(SolverError, match="MIOSR is absent"):
            reader.solve(oscillator_panel, max_terms=5, method="MIOSR")
    else:
        miosr = reader.solve(oscillator_panel, max_terms=5, method="MIOSR")
        assert "x2**3" in terms(miosr.value.f[1])
        assert ONE_SCALE in miosr.text


def test_02_2_a_small_start_gives_a_model_that_is_wrong_far_out(reader):
    model = reader.solve(oscillator_panel, x1=0.25, x2=0.25).value
    assert metrics.vector_field_error(model, OSCILLATOR, [(-0.25, 0.25)] * 2).max() < 0.1
    assert metrics.vector_field_error(model, OSCILLATOR, [(2, 2.5)] * 2).min() > 10


def test_02_3_another_start_halves_the_error(reader):
    shown = reader.solve(oscillator_panel, x2=-2.0)
    # From (2, 1.5), the notebook's table has 0.006.
    assert metrics.has_true_terms(shown.value, OSCILLATOR)
    assert metrics.coefficient_error(shown.value, OSCILLATOR) < 0.004
    if reader.solver == "gurobi":
        assert_same(shown.run_code()["model"], shown.value)


def test_02_4_a_linear_model_is_wrong_and_proved(reader):
    shown = reader.solve(oscillator_panel, degree=1)
    assert "Wrong terms" in shown.text
    assert "Proved for this model" in shown.text


# Noise


def test_03_1_the_program_needs_a_tenth_of_the_noise(reader):
    for noise, outcome in [(0.01, "Wrong"), (0.003, "True")]:
        shown = reader.solve(noise_panel, noise=noise, methods=("fit_miqcp",))
        assert f"fit_miqcp: {outcome} terms" in shown.text
        assert ONE_SCALE in shown.text


def test_03_2_with_exact_derivatives_the_winner_depends_on_the_seed(reader):
    for seed, outcome in [(0, "Wrong"), (1, "True")]:
        shown = reader.solve(noise_panel, derivatives="exact", seed=seed, methods=("fit_miqcp", "SSR"))
        assert f"fit_miqcp: {outcome} terms" in shown.text
        assert "SSR: Wrong terms" in shown.text


def test_03_3_under_noisy_derivatives_ssr_gives_way_first(reader):
    shown = reader.solve(
        noise_panel, noise_on="derivatives", noise=0.1, methods=("fit_miqcp", "SSR", "MIOSR")
    )
    assert "SSR: Wrong terms" in shown.text
    assert "fit_miqcp: True terms" in shown.text
    if reader.solver == "gurobi":
        assert "MIOSR: True terms" in shown.text
        assert_same(shown.run_code()["by_miosr"], shown.value["MIOSR"])
    else:
        assert "MIOSR is absent" in shown.text


def test_03_4_fit_picks_a_wrong_term_on_some_seed(reader):
    # The notebook's own study has found the true terms on the seeds below 3.
    results = (reader.solve(noise_panel, noise=0.1, seed=seed, methods=("fit",)) for seed in range(3, 20))
    assert any("fit: Wrong terms" in shown.text for shown in results)


def test_a_further_method_does_not_refit_the_others(monkeypatch):
    monkeypatch.setattr(lessons, "_finished_fits", {})
    monkeypatch.setattr(lyapsr.plots, "error_maps", lambda *_, **__: None)
    settings = {"progress": lambda _: False, "noise": 0.01, "noise_on": "states", "derivatives": "exact"}
    first = lessons._solve_noise(**settings, seed=0, methods=("SSR",))
    again = lessons._solve_noise(**settings, seed=0, methods=("SSR", "fit_miqcp"))
    other = lessons._solve_noise(**settings, seed=1, methods=("SSR",))
    assert again.value["SSR"] is first.value["SSR"] is not other.value["SSR"]
    assert again.code.startswith(first.code)


# The map over the term limits. Each test narrows it to the cell that the exercise looks at.


def solve_cell(reader, column, row, **settings):
    ranges = {"terms": (column, column), "lyapunov_terms": (row, row)}
    shown = reader.solve(sweep_panel, **ranges, column=column, row=row, **settings)
    return shown, shown.value[column, row].model


def test_04_1_a_fourth_term_bends_the_first_equation_and_frees_the_second(reader):
    _, model = solve_cell(reader, 4, 2)
    assert terms(model.f[0]) == {"x2", "sin(x1)"}
    assert model.f[1] == PENDULUM.f[1]


def test_04_2_the_last_term_is_none_of_the_pendulums(reader):
    for row in (2, 3):
        shown, model = solve_cell(reader, 1, row)
        assert [terms(rate) for rate in model.f] == [{"sin(x1)"}, set()]
    if reader.solver == "gurobi":
        assert_same(shown.run_code()["model"], model)


def test_04_3_a_dear_V_costs_the_true_equations(reader):
    shown, model = solve_cell(reader, 3, 3, lyapunov_term_penalty=0.5)
    assert "Cell (3, 3): wrong" in shown.text
    assert len(terms(model.V)) == 2


def test_04_4_a_dear_f_keeps_one_term(reader):
    _, model = solve_cell(reader, 3, 3, term_penalty=0.5)
    assert [terms(rate) for rate in model.f] == [{"sin(x1)"}, set()]


# Repair


def next_round_button(panel):
    buttons = [each for each in widgets_in(panel) if isinstance(each, ipywidgets.Button)]
    return next(button for button in buttons if button.description == "Next round")


def test_05_1_exclusion_ends_on_the_V_of_the_cuts_and_counterexamples_do_not(reader):
    ends = {}
    for strategy in ("cuts", "counterexamples", "exclusion"):
        shown = reader.solve(repair_panel, strategy=strategy, round=3)
        assert shown.value.report.rounds[-1].verdict == "proved"
        assert V_RISES not in shown.text
        assert "bent" not in shown.text
        ends[strategy] = shown.value.V
    assert ends["cuts"] == ends["exclusion"] != ends["counterexamples"]


def test_05_2_the_round_bowl_fails_even_in_the_smallest_box(reader):
    panel = reader.open(repair_panel)
    panel.run({"half_width": 0.5})
    next_round_button(panel).click()
    model, shown = panel.wait(), read(panel)
    assert terms(model.V) == {"x1**2", "x2**2"}
    assert model.report.rounds[-1].verdict == "refuted"
    assert V_RISES in shown.text
    if reader.solver == "gurobi":
        assert_same(shown.run_code()["model"], model)


def test_05_3_cuts_throw_away_the_form_that_counterexamples_prove(reader):
    panel = reader.open(repair_panel)
    discarded = panel.run({"half_width": 3.0, "round": 4})
    assert "No V is left to try" in read(panel).text
    assert next_round_button(panel).disabled
    proved = panel.run({"strategy": "counterexamples"})
    assert [model.report.rounds[-1].verdict for model in (discarded, proved)] == ["refuted", "proved"]
    assert terms(discarded.V) == terms(proved.V)


def test_05_4_counterexamples_bend_the_equations_and_the_panel_says_so(reader):
    shown = reader.solve(repair_panel, half_width=3.5, strategy="counterexamples", round=2)
    assert not metrics.has_true_terms(shown.value, PENDULUM)
    assert "Warning: The repair has bent the equations to suit V. Round 1 had x1' = x2;" in shown.text
    first, second = map(float, re.findall(r"Round \d: objective ([\d.]+)", shown.text))
    # Terms cost 0.005 each, and the rest of the objective is loss.
    term_count = sum(len(terms(each)) for each in (*shown.value.f, shown.value.V))
    assert first == 0.02
    assert second > 0.005 * term_count


def test_a_round_is_solved_once_unless_its_repair_was_stopped(monkeypatch):
    solved, rounds = [], repair.rounds

    def counted_rounds(*arguments, progress, **options):
        for model in rounds(*arguments, progress=progress, **options):
            solved.append(len(model.report.rounds))
            progress(None)  # So quick a round might not report by itself.
            yield model

    monkeypatch.setattr(repair, "rounds", counted_rounds)
    monkeypatch.setattr(lessons, "_repairs", {})
    monkeypatch.setattr(lyapsr.plots, "proof", lambda *_, **__: None)
    # Each solve is stopped, if at all, once its round is done.
    for number, is_stopped in [(1, False), (2, False), (1, False), (3, True), (1, False)]:
        lessons._solve_repair(
            progress=lambda news, stop=is_stopped: stop and news is None,
            strategy="cuts",
            half_width=2.0,
            round=number,
        )
    assert solved == [1, 2, 3, 1]


# Beyond the data. The notebook itself checks the panel's first view, on which the three models differ.


def test_07_1_on_seed_2_the_constraint_changes_nothing_and_the_error_bars_hold_every_start(reader):
    shown = reader.solve(extrapolation_panel, seed=2, confidence=0.95)
    assert "Title: unconstrained 0 of 8 blow up" in shown.text
    assert shown.value["stable_on"].f == shown.value["unconstrained"].f
    assert "the region holds 8 of the 8 starts" in shown.text


def test_07_2_from_60_samples_the_model_converges_along_a_wrong_path(reader):
    shown = reader.solve(extrapolation_panel, samples=60)
    assert "Title: stable_on 0 of 8 blow up" in shown.text
    assert shown.value["stable_on"].region.contains([(-3, -3), (-3, 3), (3, -3), (3, 3)]).all()
    assert "stable_on: Wrong terms" in shown.text


def test_07_3_with_600_samples_the_constraint_has_nothing_to_do(reader):
    shown = reader.solve(extrapolation_panel, samples=600)
    assert "unconstrained: True terms" in shown.text
    assert shown.value["stable_on"].f == shown.value["unconstrained"].f
    if reader.solver == "gurobi":
        assert_same(shown.run_code()["model"], shown.value["stable_on"])


def test_07_4_on_seed_0_the_error_bars_leave_a_target_and_a_term_is_missing(reader):
    shown = reader.solve(extrapolation_panel, seed=0, confidence=0.95)
    assert "Legend: target\n" in shown.text
    assert "Warning: This confidence rests on your statement" in shown.text
    assert terms(OSCILLATOR.f[0]) - terms(shown.value["stable_on"].f[0]) == {"x1"}


# The tanks


@cache
def tank_panel(*, with_leak):
    """A function that makes the panel of the notebook's `model`, or of its `first`, which lacks the leak."""
    layout = {"names": ["h1", "h2"], "inputs": ["u"], "outputs": ["h2"]}
    plant = systems.System(["0.5*u - 0.5*sqrt(h1)", "0.5*sqrt(h1) - 0.3*sqrt(h2) - 0.05*h2"], **layout)
    u = np.repeat(np.random.default_rng(0).uniform(1, 3, 12), 25)
    data = systems.generate(plant, (4, 5), np.arange(300.0), u=u, noise=0.02)
    physics = ["b*u - a*sqrt(h1)", "a*sqrt(h1) - c*sqrt(h2)"]
    tanks = systems.System(physics, parameters={"a": 0.4, "b": 0.4, "c": 0.4}, start=(5, 5), **layout)
    library = lyapsr.polynomial(1) if with_leak else None
    return partial(bound_panel, lyapsr.fit(data, system=tanks, library=library, hold="step", delay=0))


def solve_tanks(reader, low, high, *, with_leak=True, dwell=5):
    """What the panel shows, and the lower level's proved bounds and simulated span as it prints them."""
    shown = reader.solve(tank_panel(with_leak=with_leak), **{"range of u": (low, high)}, dwell=dwell)
    numbers = r"from (\S+) to (\S+)\. In this simulation it spans (\S+) to (\S+)\.\n"
    ends = [float(end) for end in re.search(numbers, shown.text).groups()]
    return shown, ends[:2], ends[2:]


def resting_level(u):
    """The true plant's lower level under a constant pump, from 0.5 u = 0.3 √h2 + 0.05 h2."""
    return (np.sqrt(9 + 10 * u) - 3) ** 2


def test_08_1_the_jumps_come_close_to_the_bounds(reader):
    _, (low, high), (least, most) = solve_tanks(reader, 1.0, 2.8)
    assert low <= least < most <= high
    assert most - least > 0.8 * (high - low)


def test_08_2_the_upper_bound_rises_faster_than_the_pump(reader):
    _, (_, before), _ = solve_tanks(reader, 1.0, 2.8)
    _, (_, after), _ = solve_tanks(reader, 1.0, 3.4)
    assert after / before > 3.4 / 2.8
    assert after == pytest.approx(resting_level(3.4), rel=0.1)


def test_08_3_fast_switching_hardly_moves_the_levels_and_leaves_the_bounds(reader):
    _, slow_bounds, slow_span = solve_tanks(reader, 1.0, 2.8)
    _, fast_bounds, fast_span = solve_tanks(reader, 1.0, 2.8, dwell=0.25)
    assert fast_bounds == slow_bounds
    assert np.ptp(fast_span) < np.ptp(slow_span) / 5


@pytest.mark.parametrize("ends", [(3.0, 3.4), (0.2, 0.4)], ids=["above", "below"])
def test_08_4_past_the_fitted_range_the_proof_succeeds_with_a_warning(reader, ends):
    shown, (low, high), _ = solve_tanks(reader, *ends)
    assert shown.value.uncertain == {"u": ends}
    assert (low, high) == pytest.approx(resting_level(np.array(ends)), rel=0.2)
    assert "Outside that, the model is extrapolated" in shown.text
    if reader.solver == "gurobi" and ends == (3.0, 3.4):
        [model] = tank_panel(with_leak=True).args
        assert shown.run_code(model=model)["region"] == shown.value


def test_08_5_without_the_leak_the_bounds_are_proved_and_miss_the_plant(reader):
    _, (low, high), _ = solve_tanks(reader, 1.0, 1.2, with_leak=False)
    assert low < high < resting_level(1.2)


def test_the_panel_of_bounds_needs_a_driven_model():
    free = lyapsr.baselines.ssr(systems.generate(PENDULUM))
    with pytest.raises(InputError, match="with inputs"):
        bound_panel(free)
