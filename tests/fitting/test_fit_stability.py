"""What `fit` does where stability, or the library, is in doubt."""

import numpy as np
import pytest
from both_solvers import each_solver  # noqa: F401
from short_records import BOX, first_that_blows_up

import lyapsr
from lyapsr.core.budget import Budget
from lyapsr.core.expressions import numeric_jacobian
from lyapsr.fitting.preprocessing import make_record
from lyapsr.fitting.selection import select_model
from lyapsr.fitting.specification import SearchTask, Specification
from lyapsr.fitting.stability import constrained
from lyapsr.systems import OSCILLATOR, PENDULUM, System, generate
from tests.reference.cases import UNSTABLE, unstable

tolerant = pytest.mark.filterwarnings("ignore::lyapsr.LyapSRWarning")


@pytest.mark.parametrize("name", UNSTABLE)
def test_data_that_do_not_settle_are_refused(name):
    with pytest.raises(lyapsr.NotStableError, match="do not settle"):
        lyapsr.fit(unstable(name, noise=0.01))


def test_the_free_model_can_still_be_seen():
    with pytest.warns(lyapsr.LyapSRWarning) as caught:
        model = lyapsr.fit(unstable("exponential growth"), constrain=False)
    assert "diverges" in str(caught[0].message)
    assert model.predict([2.0]) == pytest.approx([0.6])
    assert model.region is None
    assert "Nothing is proved" in str(model)


def test_the_program_makes_an_unstable_fit_stable_at_least_cost():
    """Slight growth: the nearest stable model keeps the frequency, and has just enough damping."""
    system = System(["x2", "-x1 + 0.004*x2"])
    record = make_record(generate(system, [(1, 0)], np.linspace(0, 30, 600), noise=0.02))
    states, wanted = system.states, Specification(("x1", "x2"), 2, order=1, library=lyapsr.polynomial(2))
    search = select_model(SearchTask(record, wanted, Budget()), prefer_one_state=False)
    dynamics = search.best.dynamics

    def rates(candidate):
        return np.linalg.eigvals(numeric_jacobian(dynamics.equations(candidate.p), states)(np.zeros(2)))

    assert rates(search.best).real.max() > 0
    program = constrained.ConstrainedFit(
        search, search.best, np.zeros(2), lyapsr.polynomial(2).terms(states), None, None, np.empty((0, 2))
    )
    stable = program.solve("scip", Budget(60), np.inf, None)[0].fit
    assert -0.01 < rates(stable).real.max() < 0
    assert rates(stable).imag.max() == pytest.approx(1, rel=0.01)
    assert stable.candidate.misfit > search.best.candidate.misfit


@tolerant
def test_on_short_records_stability_is_imposed_and_said():
    imposed = 0
    for seed in range(4):
        data = generate(OSCILLATOR, t=np.arange(60) * 0.01, noise=0.05, seed=seed)
        free = lyapsr.fit(data, library=lyapsr.polynomial(3), constrain=False)
        model = lyapsr.fit(data, library=lyapsr.polynomial(3))
        assert model.region is not None
        if free.region is None:
            imposed += 1
            assert model.f != free.f
            assert model.report.stability_cost > 0
            assert "was imposed" in " ".join(model.report.warnings)
            assert model.report.rivals
            end = model.simulate(model.report.starts[0], [0, 1e4])[-1]
            np.testing.assert_allclose(end, model.equilibrium, atol=0.05)
    assert imposed


def test_a_library_that_lacks_a_term_warns():
    with pytest.warns(lyapsr.LyapSRWarning, match="library may lack a term"):
        lyapsr.fit(generate(PENDULUM, noise=0.01), library=lyapsr.polynomial(1))


def test_one_oscillating_state_suggests_order_two():
    t = np.linspace(0, 20, 300)
    with pytest.warns(lyapsr.LyapSRWarning) as caught:
        lyapsr.fit(np.exp(-0.3 * t) * np.cos(2 * t), t, library=lyapsr.polynomial(1), order=1)
    assert any("order=2" in str(warning.message) for warning in caught)


def test_slight_decay_is_not_passed_off_as_certain():
    data = generate(System(["x2", "-x1 - 0.002*x2"]), [(1, 0)], np.linspace(0, 30, 600))
    with pytest.warns(lyapsr.LyapSRWarning, match="may not settle|hardly decays"):
        lyapsr.fit(data, library=lyapsr.polynomial(1))


@pytest.mark.filterwarnings("ignore::lyapsr.LyapSRWarning")
def test_the_free_model_of_a_coarsely_sampled_chaotic_record_comes_back():
    rossler = System(["5*(-y - z)", "5*(x + 0.2*y)", "5*(0.2 + z*(x - 5.7))"], "x y z")
    t = np.linspace(0, 10, 150)
    x = generate(rossler, (2.3, 1.1, 0.8), t).x[0] * (
        1 + 0.01 * np.random.default_rng(0).standard_normal((150, 3))
    )
    model = lyapsr.fit(x, t, library=lyapsr.polynomial(2), constrain=False)
    assert lyapsr.metrics.coefficient_error(model, rossler) < 0.02
    assert model.region is None


@tolerant
def test_the_chosen_solver_runs_the_program_inside_fit(solver, monkeypatch):
    solve, used = constrained.solve_program, []

    def watched(*arguments, **options):
        solution = solve(*arguments, **options)
        used.append(solution.solver)
        return solution

    monkeypatch.setattr(constrained, "solve_program", watched)
    model = lyapsr.fit(first_that_blows_up(100), library=lyapsr.polynomial(3), stable_on=BOX, solver=solver)
    assert model.region is not None
    assert set(used) == {solver}
