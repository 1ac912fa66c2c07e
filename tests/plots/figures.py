"""Models that need no fit, and ways to read what a figure shows."""

import functools

from written_plants import TANKS, T, U, tanks_model

import lyapsr
from lyapsr import Model
from lyapsr.report import Report
from lyapsr.systems import PENDULUM, System, generate

CUBIC = System(["-x1 + x1**3"], start=[0.8], samples=100)
# Both levels of the tanks, of which their record holds only one.
TANK_STATES = generate(System(TANKS.f, TANKS.states, inputs=["u"]), TANKS.start, T, u=U)


def written(f):
    system = System(f)
    return Model(system.states, system.f, None, None, None, Report("written", "finished"))


def model_of(system, V, box):
    region = lyapsr.region_of_attraction(system.f, system.states, box, V=V)
    return Model(system.states, system.f, region.V, region.equilibrium, region, Report("written", "finished"))


@functools.cache
def proved_pendulum():
    return model_of(PENDULUM, "1 - cos(x1) + x1**2/4 + x1*x2/2 + x2**2/2", [(-3, 3), (-3, 3)])


@functools.cache
def tanks_above_the_mean():
    """The tanks with a region for inputs from 1 to 2, while the model's mean input is 0.6."""
    return tanks_model(lyapsr.region_of_attraction(TANKS, box=[(-8, 8), (-20, 20)], uncertain={"u": (1, 2)}))


def legend_entries(figure):
    return {text.get_text() for text in figure.legends[0].get_texts()}


def drawn(axes, label):
    """The lines and patches whose label begins with `label`."""
    return [artist for artist in (*axes.lines, *axes.patches) if artist.get_label().startswith(label)]


def one_drawn(axes, label):
    [found] = drawn(axes, label)
    return found


def lines(axes, label):
    return [line.get_xydata() for line in axes.lines if line.get_label() == label]
