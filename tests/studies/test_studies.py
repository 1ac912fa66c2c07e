import importlib
import os
import shutil
import signal
from functools import partial, wraps
from pathlib import Path
from types import SimpleNamespace

import joblib
import numpy as np
import pytest
import sympy

import lyapsr
from lyapsr import studies
from lyapsr.core.budget import Budget
from lyapsr.core.library import combine
from lyapsr.core.names import make_states
from lyapsr.report import Report
from lyapsr.studies import designs
from lyapsr.systems import System, generate

DECAY = System(["-2*x1"], start=[1.0], step=0.02, samples=100)
LINEAR_FIT = partial(lyapsr.fit, library=lyapsr.polynomial(1))


def method(scale=1.0, crash_above=np.inf):
    """Least squares for x' = c x, as a closure so that it reaches any worker."""

    def fit(data):
        x, rate = data.x[0][:, 0], data.x_dot[0][:, 0]
        if np.abs(np.diff(x, 2)).mean() > crash_above:
            os._exit(1)
        states = make_states(data.names)
        f = (combine([scale * (x @ rate) / (x @ x)], states),)
        return lyapsr.Model(states, f, None, None, None, Report("least squares", "finished"))

    return fit


noise_study = partial(studies.noise_study, noise=[0, 0.01, 0.1], seeds=2, cache=None, n_jobs=1)


def test_errors_grow_with_noise_and_tables_say_so():
    study = noise_study(DECAY, methods={"plain": method()}, noise_on="derivatives", derivatives="exact")
    errors = study.summary()["median_error"]["plain"]
    assert errors[0] < 1e-12 < errors[0.01] < errors[0.1] < 0.1
    assert study["plain", 0.1, 1].outcome == "true"
    assert study["plain", 0.1, 0].model.f != study["plain", 0.1, 1].model.f
    assert study.summary()["true_terms"].tolist() == [2, 2, 2]


def test_own_data_are_compared_with_their_own_clean_fit():
    data = generate(DECAY)
    study = noise_study(data.x[0], 0.02, noise=[0.05], methods={"plain": method(scale=3)})
    assert study["plain", 0, 0].error == 0
    assert 0 < study["plain", 0.05, 0].error < 0.5


def test_an_interrupted_study_resumes(tmp_path, monkeypatch):
    run = partial(noise_study, DECAY, methods={"fit": LINEAR_FIT}, cache=tmp_path)
    real_tell = Budget.tell

    def press_ctrl_c_in_the_third_fit(budget, *arguments, **keywords):
        fitting = signal.getsignal(signal.SIGINT) is not signal.default_int_handler
        if fitting and not budget.cancelled and len(list(tmp_path.glob("*.pickle"))) == 2:
            signal.raise_signal(signal.SIGINT)
        return real_tell(budget, *arguments, **keywords)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    monkeypatch.setattr(Budget, "tell", press_ctrl_c_in_the_third_fit)
    with pytest.warns(lyapsr.LyapSRWarning, match="2 of 5 fits"):
        stopped = run()
    monkeypatch.undo()
    signal.signal(signal.SIGINT, before)
    assert [cell.outcome for cell in stopped.cells] == ["true"] * 3 + ["not run"] * 3
    resumed = run()
    assert [cell.cached for cell in resumed.cells] == [True] * 3 + [False] * 3
    for entry in tmp_path.glob("*.pickle"):
        entry.write_bytes(b"damaged")
    afresh = run()
    assert not any(cell.cached for cell in afresh.cells)
    assert afresh.table().equals(resumed.table())


def test_progress_stops_a_study():
    with pytest.warns(lyapsr.LyapSRWarning, match="stopped after 0"):
        study = noise_study(DECAY, methods={"plain": method()}, progress=lambda progress: True)
    assert {cell.outcome for cell in study.cells} == {"not run"}


class Settings:
    scale = 1.0

    def __call__(self, data):
        return method(self.scale)(data)


@wraps(lyapsr.fit)
def disguised(data):
    return method(Settings.scale)(data)


@pytest.mark.parametrize(
    "own",
    [
        lambda data: method(Settings.scale)(data),
        lambda data: importlib.import_module(__name__).Settings()(data),
        Settings(),
        Settings().__call__,
        partial(Settings.__call__, Settings),
        disguised,
    ],
    ids=["class attribute", "other module", "object", "bound method", "partial", "wrapper"],
)
def test_a_changed_method_of_ones_own_is_never_answered_from_the_cache(own, tmp_path, monkeypatch):
    run = partial(noise_study, DECAY, noise=[0], seeds=1, methods={"own": own}, cache=tmp_path)
    assert run().cells[0].error < 1e-2
    monkeypatch.setattr(Settings, "scale", 2.0)
    assert run().cells[0].error == pytest.approx(1, abs=1e-2)


def test_the_cache_notices_other_options_data_and_versions(tmp_path, monkeypatch):
    def cached(noise=0.01, **options):
        methods = {"fit": partial(LINEAR_FIT, **options)}
        [cell] = noise_study(DECAY, noise=[noise], seeds=1, methods=methods, cache=tmp_path).cells
        assert cell.outcome == "true"
        return cell.cached

    x1 = sympy.Symbol("x1")
    for change in ({}, {"noise": 0.02}, {"library": [x1]}, {"equilibrium": np.zeros(1)}):
        assert [cached(**change), cached(**change)] == [False, True]
    assert [cached(progress=id), cached(progress=id)] == [False, False]
    monkeypatch.setattr(designs, "distributions", lambda: [SimpleNamespace(name="scipy", version="99")])
    monkeypatch.setattr(designs, "_installation", designs._installation.__wrapped__)
    assert not cached()


def test_the_cache_notices_a_change_anywhere_in_the_package(tmp_path, monkeypatch):
    package = Path(lyapsr.__file__).parent
    copy = shutil.copytree(package, tmp_path / "lyapsr", ignore=shutil.ignore_patterns("__pycache__"))
    monkeypatch.setattr(designs, "__file__", str(copy / Path(designs.__file__).relative_to(package)))
    monkeypatch.setattr(designs, "_installation", designs._installation.__wrapped__)

    def cached():
        study = noise_study(
            DECAY, noise=[0.01], seeds=1, methods={"fit": LINEAR_FIT}, cache=tmp_path / "cache"
        )
        return study.cells[0].cached

    assert [cached(), cached()] == [False, True]
    for name in ("__init__.py", "proof/check/__init__.py"):
        with (copy / name).open("a") as source:
            source.write("# changed\n")
        assert not cached()


def test_an_exception_or_a_crash_loses_no_other_cell():
    methods = {"crashes": method(crash_above=0.1), "raises": lambda data: 1 / 0, "plain": method()}
    study = noise_study(DECAY, noise=[0, 0.2], seeds=1, methods=methods, n_jobs=2)
    assert [cell.outcome for cell in study.cells] == ["true", "failed", "failed", "failed", "true", "true"]
    assert "crashed" in str(study)
    assert "ZeroDivisionError" in str(study)


def test_a_dask_cluster_gives_identical_results():
    distributed = pytest.importorskip("distributed")
    data = generate(System(["x2", "-x1 - x2"], start=(1, 0), step=0.1, samples=40), noise=0.002)
    options = {
        "library": lyapsr.polynomial(1),
        "lyapunov_library": ["x1**2", "x1*x2", "x2**2"],
        "prove": False,
    }
    sweep = partial(
        studies.complexity_sweep,
        data,
        max_terms=[3, 4],
        max_lyapunov_terms=[1, 3],
        options=options,
        cache=None,
    )
    local = sweep(n_jobs=1)
    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as cluster,
        distributed.Client(cluster),
        joblib.parallel_config(backend="dask"),
    ):
        remote = sweep()
        assert cluster.scheduler.n_tasks >= len(remote.cells)
    assert {cell.outcome for cell in local.cells} == {"infeasible", "fitted"}
    assert remote.table().equals(local.table())
    for here, there in zip(local.cells, remote.cells, strict=True):
        assert here.model is None or (here.model.f, here.model.V) == (there.model.f, there.model.V)


def test_the_front_keeps_only_what_no_smaller_model_matches():
    def cell(terms, loss):
        f = (sum(DECAY.states[0] ** (k + 1) for k in range(terms)),)
        model = lyapsr.Model(DECAY.states, f, None, None, None, Report("written", "finished", loss=loss))
        return studies.Cell({"max_terms": terms}, "fitted", model)

    losses = {1: 1.0, 2: 0.5, 3: 0.5 - 1e-9, 4: 0.7, 5: 0.1}
    cells = (studies.Cell({"max_terms": 0}, "infeasible"), *map(cell, losses, losses.values()))
    assert studies.ComplexitySweep(cells).front()["size"].tolist() == [1, 2, 5]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"noise": []}, "noise is empty"),
        ({"noise": [-1]}, "noise must be"),
        ({"methods": [len]}, "methods must map"),
        ({"library": ["x1"]}, "cannot be called"),
        ({"truth": ["x1", "x2"]}, "2 equations"),
        ({"n_jobs": 0}, "n_jobs"),
    ],
)
def test_bad_input_is_refused_before_any_fit(options, cause):
    with pytest.raises(lyapsr.InputError, match=cause):
        noise_study(DECAY, **{"methods": {"plain": method()}, **options})
