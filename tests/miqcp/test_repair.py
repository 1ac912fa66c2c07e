"""A V that passes at the samples and fails between them ends up proved, in each of the three ways."""

import inspect

import numpy as np
import pytest
import sympy
from both_solvers import each_solver  # noqa: F401

import lyapsr
from lyapsr import InfeasibleError, InputError, LyapSRWarning, fit_miqcp, repair
from lyapsr.core.names import make_states
from lyapsr.core.parsing import parse
from lyapsr.systems import System, generate

# The run creeps to rest from one side, so the samples say little about the rest of the box.
SYSTEM = System(["x2", "-x1 - 3*x2 - x1**3"], start=(1.5, -2), step=0.05, samples=150)
DATA = generate(SYSTEM, derivatives="exact")
SETTINGS = {"library": ["x1", "x2", "x1**3"], "lyapunov_library": lyapsr.polynomial(2), "min_growth": 0.05}
BOX = [(-2, 2), (-2, 2)]
STATES = make_states(None, 2)


def form(entry):
    return frozenset(parse(entry.V, STATES).as_coefficients_dict())


def test_the_default_is_the_papers_program_and_is_refuted():
    model = fit_miqcp(DATA, box=BOX, **SETTINGS)
    assert model.report.sampled_decay_rate > 0
    assert model.report.rounds == ()
    assert lyapsr.verify(model.f, model.V, model.names, BOX).status == "refuted"
    assert "V is refuted" in model.report.proof


@pytest.mark.parametrize("strategy", ["counterexamples", "cuts", "exclusion"])
def test_each_repair_ends_with_a_proved_v(strategy, solver):
    model = fit_miqcp(DATA, repair=strategy, box=BOX, solver=solver, time_limit=None, **SETTINGS)
    *failed, last = rounds = model.report.rounds
    assert failed[0].verdict == "refuted"
    assert failed[0].counterexample is not None
    assert all(entry.action for entry in failed)
    assert (last.verdict, last.action, model.report.status) == ("proved", "", "optimal")
    assert model.report.solver == solver
    assert lyapsr.verify(model.f, model.V, model.names, BOX).status == "proved"
    assert model.f == SYSTEM.f
    assert model.region is not None
    assert np.all(np.diff([entry.objective for entry in rounds]) > -1e-5)
    assert len({entry.V for entry in rounds}) == len(rounds)
    if strategy == "cuts":
        assert len(set(map(form, rounds))) == len(rounds)
    assert f"Round {len(rounds)}:" in model.summary()


def test_a_counterexample_holds_in_all_later_rounds():
    *_, model = repair.rounds(repair.prepare(DATA, **SETTINGS), BOX)
    rounds = model.report.rounds
    assert len(rounds) > 1
    for number, entry in enumerate(rounds[:-1]):
        for later in rounds[number + 1 :]:
            V, point = parse(later.V, STATES), dict(zip(STATES, entry.counterexample, strict=True))
            change = sum(V.diff(s) * parse(rate, STATES) for s, rate in zip(STATES, later.f, strict=True))
            assert change.subs(point) < 0 < V.subs(point)


def test_exclusion_moves_the_coefficients_by_its_radius():
    task = repair.prepare(DATA, **SETTINGS | {"lyapunov_library": ["x1**2", "x1*x2", "x2**2"]})
    models = list(repair.rounds(task, BOX, strategy="exclusion", radius=0.15, max_rounds=4))
    terms = task.basis.lyapunov_terms
    vs = [np.array([float(sympy.Poly(m.V, *STATES).coeff_monomial(term)) for term in terms]) for m in models]
    shares = [task.program.shares(v) for v in vs]
    assert [len(model.report.rounds) for model in models] == [1, 2, 3, 4]
    assert len(set(map(form, models[-1].report.rounds))) < 4
    assert min(np.abs(a - b).max() for i, a in enumerate(shares) for b in shares[:i]) > 0.148


def test_stepping_gives_the_same_history_as_one_call():
    models = list(repair.rounds(repair.prepare(DATA, **SETTINGS), BOX, strategy="cuts"))
    with pytest.warns(LyapSRWarning, match="max_rounds"):
        short = fit_miqcp(DATA, repair="cuts", box=BOX, max_rounds=2, prove=False, **SETTINGS)
    assert short.report.rounds == models[1].report.rounds == models[-1].report.rounds[:2]


def test_a_repair_with_no_model_left_says_so():
    settings = SETTINGS | {"max_lyapunov_terms": 1}
    with pytest.warns(LyapSRWarning, match="no model is left"):
        model = fit_miqcp(DATA, repair="cuts", prove=False, **settings)
    assert model.report.rounds[-1].verdict == "refuted"
    with pytest.raises(InfeasibleError, match="repair has ruled out"):
        list(repair.rounds(repair.prepare(DATA, **settings), strategy="cuts"))


def test_the_best_forms_are_distinct_ordered_and_judged():
    forms = repair.best_forms(repair.prepare(DATA, **SETTINGS), BOX, k=10, time_limit=None)
    # Three quadratic terms have seven sets. Every other V has a slope at rest.
    assert len(set(map(form, forms))) == len(forms) == 7
    assert np.all(np.diff([entry.objective for entry in forms]) > -1e-5)
    assert [entry.verdict for entry in forms] == [lyapsr.verify(e.f, e.V, STATES, BOX).status for e in forms]
    assert {"proved", "refuted"} <= {entry.verdict for entry in forms}


def test_prepare_has_the_defaults_of_fit_miqcp():
    own, others = (inspect.signature(function).parameters for function in (repair.prepare, fit_miqcp))
    assert set(others) - set(own) == {
        "method",
        "repair",
        "box",
        "max_rounds",
        "prove",
        "time_limit",
        "progress",
    }
    assert [name for name in own if own[name].default != others[name].default] == []


def test_bad_arguments_are_named_at_once():
    task = repair.prepare(DATA, **SETTINGS)
    with pytest.raises(InputError, match="prepare"):
        repair.rounds(DATA, BOX)
    with pytest.raises(InputError, match="strategy"):
        repair.rounds(task, BOX, strategy="luck")
    with pytest.raises(InputError, match="k must"):
        repair.best_forms(task, BOX, k=0)
