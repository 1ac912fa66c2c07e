"""`fit` on other people's measurements, found through LYAPSR_DATA."""

import os
import warnings
from pathlib import Path

import numpy as np
import sympy
from scipy.optimize import least_squares

import lyapsr
from lyapsr.core.expressions import numeric_jacobian

from .harness import Unavailable, table, timed

PENDULUM_LIBRARY = lyapsr.polynomial(2) + lyapsr.trigonometric()


def eigenvalue(model):
    rates = np.linalg.eigvals(numeric_jacobian(model.f, model.states)(np.array(model.equilibrium)))
    return rates[rates.imag.argmax()]


def pendulum(folder, library=PENDULUM_LIBRARY):
    path = folder / "pendulum_multiarm" / "SinglePendulumDataForParameterEstimation.mat"
    model = lyapsr.fit(
        lyapsr.read(path, time="Time_id", columns="Y_id"), names=["theta", "omega"], library=library
    )
    later = lyapsr.read(path, time="Time_vad", columns="Y_vad")
    errors = [
        np.sqrt(np.mean((model.simulate(x[0], t) - x)[:, 0] ** 2)) / x[:, 0].std()
        for x, t in zip(later.x, later.t, strict=True)
    ]
    return model, (float(model.f[1].coeff(sympy.sin(model.states[0]))), *errors)


def torsion(folder):
    data = lyapsr.read(folder / "torsion_pohl" / "1.3_200mA.csv", columns="Weg &b_A1 / rad")
    model = lyapsr.fit(data, order=2)
    angle = data.x[0][:, 0]
    error = model.simulate(model.report.starts[0], data.t[0])[:, 0] - angle
    return model, (eigenvalue(model).imag, np.sqrt(np.mean(error**2)) / angle.std())


def rlc(folder):
    data = lyapsr.read(folder / "rlc" / "Pulse_3.14-oscilloscope.csv", columns="V_C", start=2e-6)
    model = lyapsr.fit(data, order=2)
    return model, (abs(eigenvalue(model)), -2 * eigenvalue(model).real)


def sloshing(folder):
    """The held-out run's first state comes from its first second alone, since no rate was measured."""
    path = folder / "sloshing" / "xData.mat"
    model = lyapsr.fit(lyapsr.read(path, runs=[0, 2]), order=2)
    other = lyapsr.read(path, runs=1)
    y, t = other.x[0][:, 0], other.t[0]
    opening = t <= t[0] + 1
    start = least_squares(
        lambda x0: model.simulate(x0, t[opening])[:, 0] - y[opening], [y[0], 1.0], diff_step=1e-5
    ).x
    return model, (
        eigenvalue(model).imag,
        np.abs(model.simulate(start, t)[:, 0] - y).mean() / np.abs(y).max(),
    )


def flag(folder):
    return lyapsr.fit(lyapsr.read(folder / "flag" / "xData.mat"), order=2)


# Each figure's name, and its reference value.
FIGURES = {
    pendulum: [
        ("sin θ coefficient", "64.219"),
        ("error on the first later piece", "0.043"),
        ("error on the second later piece", "0.090"),
    ],
    torsion: [("frequency, rad/s", "3.259"), ("error", "")],
    rlc: [("ω₀, rad/s", "56,983"), ("γ, 1/s", "13,502")],
    sloshing: [("frequency, rad/s", "7.814"), ("mean error on run 2, over its peak", "0.0171")],
}


def run(quick: bool = False) -> str:
    if "LYAPSR_DATA" not in os.environ:
        raise Unavailable("LYAPSR_DATA is unset, so the measured records cannot be found")
    folder, rows, models = Path(os.environ["LYAPSR_DATA"]), [], []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lyapsr.LyapSRWarning)
        for case, figures in FIGURES.items():
            (model, values), seconds = timed(lambda case=case: case(folder))
            rows += [
                [case.__name__, name, f"{v:.5g}", reference]
                for (name, reference), v in zip(figures, values, strict=True)
            ]
            equations = "; ".join(f"`{line}`" for line in str(model).splitlines()[: len(model.f)])
            models.append([case.__name__, equations, f"{model.report.coverage or 0:.1%}", seconds])
        try:
            verdict = f"It was fitted: {flag(folder).report.warnings}"
        except lyapsr.NotStableError as error:
            verdict = f'It raises `NotStableError`: "{str(error).split(". If")[0]}."'
    return f"""# Measured records

Files are read unchanged. The pendulum (Kaheman et al., arXiv:2205.06231) is fitted with the library
`{PENDULUM_LIBRARY}`, and simulated from the first sample of each of two later pieces. The
others are fitted with `order=2` and nothing else: a torsion wheel (martin8ner/P1), an RLC circuit
(nicmontalti/RLC-Pulse), and sloshing (Bäuerlein and Avila, JFM 925; the reference is SSMLearn's), trained
on runs 1 and 3 and started on run 2 from its first second. An error is the root mean square over the
signal's standard deviation, unless stated.

{table(["Record", "Figure", "`fit`", "Reference"], rows)}

{table(["Record", "Model", "Samples in the proved region", "Seconds"], models)}

The inverted flag (Xu et al., JFM 987) has a limit cycle. {verdict}
"""
