import numpy as np
import pandas as pd
import pytest

import lyapsr
from lyapsr.core.data import as_data, require_motion
from lyapsr.core.derivatives import differentiate
from lyapsr.systems import OSCILLATOR, PENDULUM, System, generate

T = np.linspace(0, 1, 40)
X = np.column_stack([np.exp(-T), np.cos(T)])


@pytest.mark.parametrize(
    ("x", "t", "shapes"),
    [
        (X, T, [(40, 2)]),
        (X.tolist(), T.tolist(), [(40, 2)]),
        (X[:, 0], T[1], [(40, 1)]),
        (X[:, 0].tolist(), T[:, None], [(40, 1)]),
        ([X, X[:9]], [T, T[:9]], [(40, 2), (9, 2)]),
        ([X, X[:9]], T[1], [(40, 2), (9, 2)]),
        ([X[:, 0], X[:, 1]], T, [(40, 1), (40, 1)]),
        (np.stack([X, X]), np.stack([T, T]), [(40, 2), (40, 2)]),
    ],
)
def test_the_usual_shapes(x, t, shapes):
    data = as_data(x, t)
    assert [run.shape for run in data.x] == shapes
    np.testing.assert_allclose(data.t[0], T)


def test_frames_give_names_labels_and_times():
    frame = pd.DataFrame({"when": pd.Timestamp("2020") + pd.to_timedelta(T, "s"), "Angle (rad)": X[:, 0]})
    for data in (as_data(frame, "when"), as_data(frame.set_index("when"))):
        assert (data.names, data.labels) == (("Angle",), ("Angle (rad)",))
        np.testing.assert_allclose(data.t[0], T, atol=1e-8)


def spoiled(array, index, value):
    array = array.copy()
    array[index] = value
    return array


@pytest.mark.parametrize(
    ("x", "t", "message"),
    [
        (X.T, T, "Transpose"),
        (X[:3], T[:3], "at least 5"),
        (X, T[:-1], "39 times"),
        (X, None, "t is missing"),
        (X, -0.1, "above 0"),
        (X, spoiled(T, 7, 0.0), "backwards at sample 7"),
        (X, spoiled(T, 7, T[6]), "repeats at sample 7"),
        (spoiled(X, (4, 1), np.inf), T, "inf at sample 4 of state x2"),
        ([X, spoiled(X, (4, 0), np.nan)], T, r"x\[1\] is nan at sample 4"),
        ([X, X[:, :1]], T, "must agree"),
        ([X, X], [T], "1 entries for 2 runs"),
        (X + 1j, T, "complex"),
        ("data.csv", T, "array of numbers"),
        ([], T, "no runs"),
        (spoiled(X, (slice(None), 1), 3.0), T, "x2 is constant"),
    ],
)
def test_bad_data_says_where(x, t, message):
    with pytest.raises(lyapsr.InputError, match=message):
        require_motion(as_data(x, t))


def test_the_callers_arrays_are_neither_shared_nor_locked():
    x = X.copy()
    data = as_data(x, T)
    x[0, 0] = 9
    assert data.x[0][0, 0] == 1


@pytest.mark.parametrize(("method", "power"), [("differenced", 2), ("smoothed", 3)])
def test_derivatives_are_exact_for_polynomials_on_uneven_steps(method, power):
    t = np.cumsum(np.random.default_rng(0).uniform(0.01, 0.2, 60))[:, None]
    np.testing.assert_allclose(differentiate(t**power, t[:, 0], method), power * t ** (power - 1), rtol=1e-6)


def test_smoothing_beats_differences_under_noise():
    exact, rough, smooth = (
        generate(PENDULUM, noise=0.03, derivatives=method).x_dot[0]
        for method in ("exact", "differenced", "smoothed")
    )
    assert np.std(smooth - exact) < np.std(rough - exact) / 5


def test_noise_is_seeded_and_lands_where_asked():
    clean = generate(OSCILLATOR, derivatives="exact")
    noisy = generate(OSCILLATOR, noise=0.1, noise_on="derivatives", derivatives="exact", seed=3)
    np.testing.assert_array_equal(noisy.x[0], clean.x[0])
    assert np.std(noisy.x_dot[0] - clean.x_dot[0]) == pytest.approx(0.1, rel=0.1)
    first, again, other = (generate(OSCILLATOR, noise=0.1, seed=seed).x[0] for seed in (1, 1, 2))
    np.testing.assert_array_equal(first, again)
    assert np.std(first - other) == pytest.approx(0.1 * np.sqrt(2), rel=0.1)


def test_a_users_system_gives_several_runs():
    data = generate(System(["-2*u"], ["u"]), [1, 3], T**2)
    np.testing.assert_allclose(data.x[1][:, 0], 3 * np.exp(-2 * T**2), rtol=1e-8)
    with pytest.raises(lyapsr.InputError, match="diverges"):
        generate(System(["x1**2"]), [1])
