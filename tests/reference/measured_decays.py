"""Other people's measurements of free decays. Each function fits one, and returns the figures to compare."""

import numpy as np
import sympy

import lyapsr
from lyapsr.core.expressions import numeric_jacobian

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
