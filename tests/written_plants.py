"""A driven plant with a hidden state and a sensor that saturates, as a model that needs no fit."""

import numpy as np

from lyapsr import Model
from lyapsr.report import Report
from lyapsr.systems import System, generate

TANKS = System(
    ["u - 1.5*h1", "1.5*h1 - 0.4*h2"], "h1 h2", inputs=["u"], outputs=["min(h2, 2.5)"], start=(0.2, 0.5)
)
T = np.arange(150) * 0.1
U = np.repeat([1.0, 0.2, 1.8, 0.0, 0.7], 30)
RECORD = generate(TANKS, t=T, u=U)


def tanks_model(region=None, **report):
    facts = {"extent": ((0, 1.2), (0.5, 3)), "input_ranges": ((0, 2),), "input_means": (0.6,)} | report
    return Model(
        TANKS.states,
        TANKS.f,
        region and region.V,
        (0.4, 1.5),
        region,
        Report("written", "finished", **facts),
        order=2,
        outputs=TANKS.outputs,
        inputs=TANKS.inputs,
        hold="step",
        delays=(0.0,),
    )
