"""`fit` on other people's measurements, found through LYAPSR_DATA."""

import os
import re
import warnings
from pathlib import Path

import numpy as np
import sympy

import lyapsr
from lyapsr.core.expressions import numeric_jacobian

from .cases import comes_back
from .harness import Unavailable, table, timed

PENDULUM_LIBRARY = lyapsr.polynomial(2) + lyapsr.trigonometric()


def eigenvalue(model):
    rates = np.linalg.eigvals(numeric_jacobian(model.f, model.states)(np.array(model.equilibrium)))
    return rates[rates.imag.argmax()]


def pendulum(folder, library=None):
    path = folder / "pendulum_multiarm" / "SinglePendulumDataForParameterEstimation.mat"
    model = lyapsr.fit(
        lyapsr.read(path, time="Time_id", columns="Y_id"),
        names=["theta", "omega"],
        library=library,
        order="auto",
    )
    later = lyapsr.read(path, time="Time_vad", columns="Y_vad")
    errors = [
        np.sqrt(np.mean((model.simulate(x[0], t) - x)[:, 0] ** 2)) / x[:, 0].std()
        for x, t in zip(later.x, later.t, strict=True)
    ]
    return model, (float(model.f[1].coeff(sympy.sin(model.states[0]))), *errors)


def torsion(folder):
    data = lyapsr.read(folder / "torsion_pohl" / "1.3_200mA.csv", columns="Weg &b_A1 / rad")
    model = lyapsr.fit(data, order="auto")
    return model, (eigenvalue(model).imag, model.report.error[0])


def rlc(folder):
    data = lyapsr.read(folder / "rlc" / "Pulse_3.14-oscilloscope.csv", columns="V_C", start=2e-6)
    model = lyapsr.fit(data, order="auto")
    return model, (abs(eigenvalue(model)), -2 * eigenvalue(model).real)


def sloshing(folder):
    """The held-out run's first state comes from its first second alone, since no rate was measured."""
    path = folder / "sloshing" / "xData.mat"
    model = lyapsr.fit(lyapsr.read(path, runs=[0, 2]), order="auto")
    other = lyapsr.read(path, runs=1)
    y, t = other.x[0][:, 0], other.t[0]
    opening = t <= t[0] + 1
    simulated = model.observe(model.simulate(model.initial_state(y[opening], t[opening]), t))[:, 0]
    return model, (eigenvalue(model).imag, np.abs(simulated - y).mean() / np.abs(y).max())


def ship(folder):
    model = lyapsr.fit(
        lyapsr.read(folder / "ship_roll" / "model_test_21337.csv", columns="phi"), order="auto"
    )
    return model, (model.report.fitted[0][0], model.report.error[0])


def motor(folder):
    model = lyapsr.fit(lyapsr.read(folder / "motor_coast" / "encoder_data_255.csv"), order="auto")
    return model, (model.report.fitted[0][0], model.report.error[0])


def tank(folder):
    model = lyapsr.fit(lyapsr.read(folder / "draining_tank" / "liq_level_data_empty_train.csv"), order="auto")
    return model, (model.report.fitted[0][0], model.equilibrium[0], model.report.error[0])


def beam(folder):
    data = lyapsr.read(folder / "two_mode_beam" / "data.mat")
    model = lyapsr.fit(data, order="auto")
    fitted = data.t[0] >= model.report.fitted[0][0]
    y, rates = data.x[0][fitted], np.linalg.eigvals(model.linearize().A).imag
    error = model.observe(model.simulate(model.report.starts[0], data.t[0][fitted])) - y
    return model, (*np.sort(rates)[-2:] / (2 * np.pi), np.sqrt(np.mean(error**2)) / y.std())


def flag(folder):
    return lyapsr.fit(lyapsr.read(folder / "flag" / "xData.mat"), order="auto")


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
    ship: [("release, s", "about 26"), ("error", "0.0054")],
    motor: [("release, s", "about 5.4"), ("error", "0.054")],
    tank: [("release, s", "about 75"), ("level at rest", "507.7"), ("error", "0.053")],
    beam: [("first mode, Hz", "122.38"), ("second mode, Hz", "243.4"), ("error on the first run", "0.15")],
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
            says = "no, and says so" if re.search("twice the data|Whole turns", str(model)) else "no"
            coverage, returns = f"{model.report.coverage or 0:.1%}", "yes" if comes_back(model) else says
            models.append([case.__name__, equations, coverage, returns, seconds])
        try:
            verdict = f"It was fitted: {flag(folder).report.warnings}"
        except lyapsr.NotStableError as error:
            verdict = f'It raises `NotStableError`: "{str(error).split(". If")[0]}."'
    return f"""# Measured records

Files are read unchanged, with at most their columns named, and `fit` gets `order="auto"` and nothing else.
Only the RLC record is cropped, past its drive pulse. An error is the root mean square of a free simulation
over the signal's standard deviation, unless stated. ["Comes back"](lab_records.md) is from twice the data's
extent.

| Record | Source | Reference |
| --- | --- | --- |
| pendulum | Kaheman et al., arXiv:2205.06231 | Their model, from each later piece's first sample |
| torsion | martin8ner/P1 | A damped sine |
| rlc | nicmontalti/RLC-Pulse | Their values |
| sloshing | Bäuerlein and Avila, JFM 925 | SSMLearn's. Runs 1 and 3 are fitted; 1 s of run 2 starts it. |
| ship | martinlarsalbert/roll_decay_damping | Linear and quadratic damping, with a cubic spring |
| motor | AymenTurki0/DC_Motor_Transfer_Function_Identification | Dry and viscous friction |
| tank | Fabusola and Simon, Chem. Eng. Sci. 309 | Torricelli's law |
| beam | Cenedese et al., arXiv:2110.01929 | Their frequencies, and two linear modes |

{table(["Record", "Figure", "`fit`", "Reference"], rows)}

{table(["Record", "Model", "Samples in the proved region", "Comes back", "Seconds"], models)}

The inverted flag (Xu et al., JFM 987) has a limit cycle. {verdict}
"""
