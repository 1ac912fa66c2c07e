"""Other people's measurements of driven plants, on their official splits, and the physics of two of them."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.io import loadmat

import lyapsr
from lyapsr.systems import System


def observe(model, states, u):
    """The model's outputs. The inputs are passed on only where an output holds one."""
    if any(output.free_symbols & set(model.inputs) for output in model.outputs):
        return model.observe(states, u=u)
    return model.observe(states)


@dataclass(frozen=True)
class Record:
    """`train` and `tests` hold `(y, u)` pairs. A model sees the first `known` outputs of a test."""

    step: float
    train: list
    tests: list
    known: int
    unit: str = "V"
    factor: float = 1.0
    options: dict = field(default_factory=dict)

    def fit(self, **options):
        y, u = map(list, zip(*self.train, strict=True))
        return lyapsr.fit(y, self.step, u=u, **self.options | options)

    def error(self, simulated, y):
        return self.factor * float(np.sqrt(np.mean((np.ravel(simulated) - y)[self.known :] ** 2)))

    def errors(self, model):
        errors = []
        for y, u in self.tests:
            t, n = self.step * np.arange(len(y)), self.known or len(y)
            start = model.initial_state(y[:n], t[:n], u=u[:n])
            errors.append(self.error(observe(model, model.simulate(start, t, u=u), u), y))
        return errors


def silverbox(folder: Path) -> Record:
    file = loadmat(folder / "silverbox" / "SNLS80mV.mat")
    y, u = file["V2"].ravel(), file["V1"].ravel()
    train, *tests = (
        (y[a:b], u[a:b]) for a, b in [(40650, 105712), (105712, 127400), (100, 40575), (100, 32100)]
    )
    return Record(1 / 610.35, [train], tests, 50, "mV", 1e3, {"order": "auto"})


def cascaded_tanks(folder: Path) -> Record:
    table = pd.read_csv(folder / "cascaded_tanks" / "dataBenchmark.csv")
    train, test = ((table[f"y{part}"].to_numpy(), table[f"u{part}"].to_numpy()) for part in ("Est", "Val"))
    return Record(4.0, [train], [test], 50)


def electric_drives(folder: Path) -> Record:
    table = pd.read_csv(folder / "electric_drives" / "DATAUNIF.csv")
    runs = [(table[f"z{k}"].to_numpy(), table[f"u{k}"].to_numpy()) for k in (11, 12)]
    return Record(0.02, [(y[:400], u[:400]) for y, u in runs], [(y[400:], u[400:]) for y, u in runs], 10)


def heater(folder: Path) -> Record:
    """It has no official split, so the error is in sample."""
    table = pd.read_csv(next((folder / "heater").glob("*.csv")))
    run = table["T1"].to_numpy(), table["Q1"].to_numpy()
    return Record(1.0, [run], [run], 0, "°C")


def unbalanced_disc(folder: Path) -> Record:
    u, y = np.loadtxt(folder / "unbalanced_disc" / "training-val-test-data.csv", delimiter=",", unpack=True)
    return Record(0.025, [(y[:10000], u[:10000])], [(y[25000:], u[25000:])], 50, "rad")


def emps(folder: Path) -> Record:
    """The reference `qg` is left out, because both runs follow it and it would give the answer away."""
    runs = []
    for name in ("DATA_EMPS", "DATA_EMPS_PULSES"):
        file = loadmat(folder / "emps" / f"{name}.mat")
        runs.append((file["qm"].ravel(), file["vir"].ravel()))
    return Record(0.001, runs[:1], runs[1:], 20, "mm", 1e3)


def heater_runs(folder: Path) -> Record:
    runs = []
    for name in ("sin_5_50", "step_50", "sin_2_50"):
        table = pd.read_csv(folder / "heater_runs" / f"validation_experiment_env_2_{name}_run_2.csv")
        runs.append((table["T1"].to_numpy(), table["Q1"].to_numpy()))
    return Record(1.0, runs[:2], runs[2:], 90, "°C")


def battery(folder: Path) -> tuple:
    """The voltage, the times and the current of one cycle. It has no split, and its times are uneven."""
    table = pd.read_csv(folder / "battery" / "cell-low-current-hppc-25c-2.csv")
    cycle = table[table["Time(s)"].between(15_400, 20_200)]
    return tuple(cycle[name].to_numpy() for name in ("Voltage(V)", "Time(s)", "Current(A)"))


def house(folder: Path) -> tuple:
    """The inner temperature, the times and the three inputs. It has no split, and its last sample is wild."""
    table = pd.read_csv(folder / "house" / "armadillo_data_H2.csv")
    inputs = table[["T_ext", "P_hea", "I_sol"]]
    return table["T_int"].to_numpy(), table["Time"].to_numpy(), inputs.to_numpy()


# Each tank drains by a power of its level, and overflows. Some of the upper spill lands in the lower tank.
# The pump has a dead zone, and the sensor an offset.
TANKS = System(
    [
        "b*max(u - u0, 0) - a*h1**n - 0.5*max(h1 - 10, 0)",
        "g*h1**n + 0.5*spill*max(h1 - 10, 0) - c*h2**m - 0.5*max(h2 + y0 - 10, 0)",
    ],
    ["h1", "h2"],
    inputs=["u"],
    outputs=["min(h2 + y0, 10)"],
    parameters={"a": 0.05, "b": 0.04, "c": 0.05, "g": 0.05, "spill": (0.5, 0, 5), "u0": 0, "y0": 0}
    | dict.fromkeys("nm", (0.5, 0.2, 2)),
)
# A motor with dry friction, whose gain changes with its speed. The belt's stiffness and damping do too. A
# filtered sensor reads the speed's size along a curve, and not quite alike in both directions.
DRIVES = System(
    [
        "(k + k1*w)*u - a*w - friction*sign(w)",
        "v",
        "(omega**2 + c1*w)*(w - s) - (d + d1*abs(s) + d2*s)*v",
        "b*(abs(s) + q1*s + q2*s**2 - z)",
    ],
    ["w", "s", "v", "z"],
    inputs=["u"],
    outputs=["z"],
    parameters={"k": 4, "a": 5, "friction": 0.5, "omega": 25, "d": 5, "b": 40}
    | dict.fromkeys(["k1", "c1", "d1", "d2", "q1", "q2"], 0),
)
