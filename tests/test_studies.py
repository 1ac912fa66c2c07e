import os
from functools import partial

import joblib
import numpy as np
import pytest

import lyapsr
from lyapsr import studies
from lyapsr.core.library import combine
from lyapsr.core.names import make_states
from lyapsr.report import Report
from lyapsr.systems import System, generate

DECAY = System(["-2*x1"], start=[1.0], step=0.02, samples=100)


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


def test_an_interrupted_study_resumes(tmp_path):
    def interrupted(data):
        if not (tmp_path / "calm").exists() and len(list(tmp_path.glob("*.pickle"))) == 2:
            raise KeyboardInterrupt
        return method()(data)

    run = partial(noise_study, DECAY, methods={"plain": interrupted}, cache=tmp_path)
    with pytest.warns(lyapsr.LyapSRWarning, match="2 of 5 fits"):
        assert [cell.outcome for cell in run().cells] == ["true"] * 3 + ["not run"] * 3
    (tmp_path / "calm").touch()
    resumed = run()
    assert [cell.cached for cell in resumed.cells] == [True] * 3 + [False] * 3
    assert resumed.table().equals(run(cache=None).table())
    for entry in tmp_path.glob("*.pickle"):
        entry.write_bytes(b"damaged")
    assert run().table().equals(resumed.table())


def test_progress_stops_a_study():
    with pytest.warns(lyapsr.LyapSRWarning, match="stopped after 0"):
        study = noise_study(DECAY, methods={"plain": method()}, progress=lambda progress: True)
    assert {cell.outcome for cell in study.cells} == {"not run"}


def test_the_cache_notices_a_changed_method(tmp_path):
    def cells(scale):
        return noise_study(DECAY, methods={"same name": method(scale)}, cache=tmp_path).cells

    cells(1.0)
    assert not any(cell.cached for cell in cells(2.0))
    assert all(cell.cached for cell in cells(1.0))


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
    assert local.front()["loss"].is_monotonic_decreasing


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
