"""A lag with error bars and a dead time, as a model that needs no fit."""

import numpy as np

from lyapsr import Model
from lyapsr.report import Covariance, Report
from lyapsr.systems import System

# Its zero cancels the lag, which leaves the loop gain 2/s. The delay margin is π/4.
PI = ([1, 1], [1, 0])


def fitted_lag(delay=0.0, delay_error=0.0):
    """x' = 2 u(t - delay) - x."""
    system = System(["2*u - x"], ["x"], inputs=["u"])
    matrix = tuple(map(tuple, np.diag(np.square([0.01, 0.02, delay_error])).tolist()))
    names = ("a", "b", "u_delay")
    report = Report(
        "written",
        "finished",
        covariance=Covariance(("a*x + b*u",), names, names, (-1.0, 2.0, delay), matrix, 500.0),
        covariance_outputs=("x",),
        covariance_delays=("u_delay",),
        extent=((0.0, 2.0),),
        input_ranges=((0.0, 1.0),),
        input_means=(0.5,),
    )
    return Model(
        system.states,
        system.f,
        None,
        (1.0,),
        None,
        report,
        inputs=system.inputs,
        hold="step",
        delays=(delay,),
    )
