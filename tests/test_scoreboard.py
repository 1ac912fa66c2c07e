"""The scoreboard's generator repeats, and its verdict can give each of its three answers."""

from dataclasses import replace

import numpy as np
import pytest

import lyapsr
from benchmarks import scoreboard
from tests.reference.random_plants import build, draw
from tests.reference.verdicts import RIGHT, SILENT, WARNED, judge

pytestmark = pytest.mark.filterwarnings("ignore::lyapsr.LyapSRWarning")


@pytest.fixture(scope="module")
def record():
    return build(0, "one lag", driven=True, offsets=False)


@pytest.fixture(scope="module")
def model(record):
    return lyapsr.fit(record.y, record.t, u=record.u, library=["x1", "u"], order=1, hold="step", delay=0)


def with_warnings(model, *warnings):
    return replace(model, report=replace(model.report, warnings=warnings))


@pytest.mark.parametrize("seed", range(6))
def test_a_seed_always_gives_the_same_record(seed):
    first, second = draw(seed), draw(seed)
    assert (first.family, first.flaws) == (second.family, second.flaws)
    for signal in ("y", "t", "u"):
        np.testing.assert_equal(getattr(first, signal), getattr(second, signal))
    np.testing.assert_equal(first.test.y, second.test.y)
    assert not np.array_equal(first.y[0], draw(seed + 1).y[0])


def test_the_true_model_is_right(model, record):
    assert judge(model, record).verdict == RIGHT


def test_a_wrong_model_is_warned_of_or_silent(model, record):
    too_slow = replace(model, f=(model.f[0] / 3,))
    assert judge(with_warnings(too_slow), record).verdict == SILENT
    assert judge(with_warnings(too_slow, "A doubt."), record).verdict == WARNED


def test_a_model_without_its_state_on_the_right_integrates(model, record):
    integrator = replace(model, f=(model.f[0].subs(model.states[0], 0),))
    assert judge(integrator, record).behaviour == "integrates"


def test_another_zero_is_forgiven_only_where_a_flaw_hides_it(model, record):
    shifted = replace(record, test=replace(record.test, y=record.test.y + record.test.y.std()))
    assert judge(model, shifted).verdict != RIGHT
    assert judge(model, replace(shifted, flaws=("offsets",))).verdict == RIGHT


@pytest.mark.parametrize(("error", "verdict"), [(lyapsr.SolverError, WARNED), (ZeroDivisionError, SILENT)])
def test_a_refusal_is_a_warning_and_a_crash_is_not(monkeypatch, error, verdict):
    def failing_fit(*arguments, **options):
        raise error("No model.")

    monkeypatch.setattr(lyapsr, "fit", failing_fit)
    result = scoreboard.attempt("seed", 0)
    assert result["verdict"] == verdict
    assert verdict in scoreboard.line(result)
