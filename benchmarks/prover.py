"""The prover on known systems, beside LyZNet's regions and FOSSIL's times."""

import itertools

import numpy as np
import sympy
from scipy.integrate import solve_ivp

from lyapsr import region_of_attraction, verify
from lyapsr.core.budget import Budget
from lyapsr.core.expressions import numeric, to_text
from lyapsr.core.parsing import parse_field
from lyapsr.proof.attraction import reprove

from .harness import table, timed

NAMES = ["x", "y", "z", "w"]
NON_POLY_0 = ["-x + x*y", "-y"]
NON_POLY_2 = ["-x", "-2*y + 0.1*x*y**2 + z", "-z - 1.5*y"]
POLY_2 = ["-x**3 + y", "-x - y"]
PENDULUM = ["y", "-sin(x) - y"]
OSCILLATOR = ["-x + y - 2*x**3", "-3*x - y - 2*y**3"]
SRIRAM = ["-x + y**3 - 3*z*w", "-x - y**3", "x*w - z", "x*z - w**3"]
KNOWN = [
    ("Ahmadi-Krstic-Parrilo", NON_POLY_0, "log(1 + x**2) + y**2"),
    ("FOSSIL NonPoly2", NON_POLY_2, "x**2 + 3*y**2 + 2*z**2"),
    ("FOSSIL Poly2", POLY_2, "x**2 + y**2"),
    ("FOSSIL Poly3", ["-x**3 - y**2", "x*y - y**3"], "x**2 + y**2"),
    ("FOSSIL Sriram4D", SRIRAM, "2*x**2 + y**4 + 3*z**2 + 3*w**2"),
    ("Pendulum", PENDULUM, "1 - cos(x) + x**2/4 + x*y/2 + y**2/2"),
    ("Pendulum", PENDULUM, "1 - cos(x) + y**2/2"),
    ("Oscillator", OSCILLATOR, "x**2 + y**2"),
    ("Oscillator", OSCILLATOR, "3*x**2 + y**2"),
]
# With LyZNet's published share of the basin, and the seconds of its replay.
BASINS = [
    ("Reversed Van der Pol, μ = 1", ["-y", "x - (1 - x**2)*y"], [(-2.5, 2.5), (-3.5, 3.5)], 0.9564, 154),
    ("Reversed Van der Pol, μ = 3", ["-y", "x - 3*(1 - x**2)*y"], [(-3, 3), (-6, 6)], 0.8512, 146),
    ("Two machines", ["y", "-y/2 - (sin(x + pi/3) - sin(pi/3))"], [(-2, 3), (-3, 1.5)], 0.8252, 218),
]
# With the radius, and FOSSIL's published seconds.
FOSSIL = [("NonPoly0", NON_POLY_0, 1, 0.16), ("NonPoly2", NON_POLY_2, 3, 0.45), ("Poly2", POLY_2, 5, 5.64)]
SPIN = "(a*p + b*q + c*r)"
# With the states' names, and the range of each.
MANY_STATES = [
    ("Goodwin's loop", ["1/(1 + e**2) - a", "a - b", "b - c", "c - d", "d - e"], "a b c d e", (0, 2)),
    (
        "Attitude control",
        [
            f"(p + b*r - c*q + a*{SPIN})/2",
            f"(q + c*p - a*r + b*{SPIN})/2",
            f"(r + a*q - b*p + c*{SPIN})/2",
            *("-q*r - a - p", "(2*p*r - b - q)/2", "(-p*q - c - r)/3"),
        ],
        "a b c p q r",
        (-1, 1),
    ),
    (
        "Five species",
        [f"x{i}*(1.3 - x{i} - 0.6*x{(i + 1) % 5} + 0.3*x{(i + 3) % 5})" for i in range(5)],
        "x0 x1 x2 x3 x4",
        (0, 2.5),
    ),
    (
        "Repressilator",
        [*(f"2/(1 + p{(i + 2) % 3}**2) - m{i}" for i in range(3)), *(f"(m{i} - p{i})/2" for i in range(3))],
        "m0 m1 m2 p0 p1 p2",
        (0, 2.5),
    ),
    (
        "Three machines",
        [
            *"uvw",
            "0.2 - sin(a) - sin(a - b)/2 - 0.6*u",
            "-sin(b) - sin(b - a)/2 - sin(b - c)/2 - 0.5*v",
            "-0.1 - sin(c) - sin(c - b)/2 - 0.7*w",
        ],
        "a b c u v w",
        (-2, 2),
    ),
    (
        "Lorenz 96, with a square",
        [f"(x{(i + 1) % 8} - x{(i - 2) % 8})*x{(i - 1) % 8} - x{i} + 0.5 + 0.1*x{i}**2" for i in range(8)],
        "x0 x1 x2 x3 x4 x5 x6 x7",
        (-1, 2),
    ),
]


def basin_area(f: list[str], states: tuple[sympy.Symbol, ...], box: list, side: int) -> float:
    """Of the box's points that converge to the origin, by simulation from a grid."""
    axes = [low + (np.arange(side) + 0.5) * (high - low) / side for low, high in box]
    starts, field = np.array(list(itertools.product(*axes))), numeric(parse_field(f, states), states)

    def slowed(_: float, flat: np.ndarray) -> np.ndarray:
        # The same paths at a bounded speed, so that those which escape do not stall the rest.
        rates = field(flat.reshape(starts.shape))
        return (rates / np.sqrt(1 + (rates**2).sum(axis=1, keepdims=True) / 25)).ravel()

    ends = solve_ivp(slowed, (0, 60), starts.ravel(), t_eval=[60], rtol=1e-6, atol=1e-7).y.reshape(
        starts.shape
    )
    return float(np.mean(np.linalg.norm(ends, axis=1) < 0.05) * np.prod(np.ptp(box, axis=1)))


def known_row(name: str, f: list[str], V: str) -> list:
    verdict, seconds = timed(lambda: verify(f, V, NAMES[: len(f)], [(-3, 3)] * len(f)))
    return [name, f"`{V}`", verdict.status, verdict.decay_rate or "none", seconds]


def basin_row(name: str, f: list[str], box: list, share: float, replay: int, side: int) -> list:
    region, seconds = timed(lambda: region_of_attraction(f, NAMES[:2], box))
    area, terms = basin_area(f, region.states, box, side), len(sympy.Add.make_args(region.V))
    return [name, f"{area:.2f}", f"{region.volume / area:.1%}", terms, seconds, f"{share:.2%}", replay]


def many_states_row(name: str, f: list[str], names: str, side: tuple[float, float]) -> list:
    region, seconds = timed(lambda: region_of_attraction(f, names, [side] * len(f)))
    _, again = timed(lambda: reprove(region, parse_field(f, region.states), Budget()))
    share = region.volume / (side[1] - side[0]) ** len(f)
    return [name, len(f), f"{side[0]} to {side[1]}", f"{share:.2%}", seconds, again]


def fossil_row(name: str, f: list[str], radius: int, published: float) -> list:
    names, cube = NAMES[: len(f)], [(-radius, radius)] * len(f)
    points = list(itertools.product(np.linspace(-radius, radius, 7), repeat=len(f)))

    def find_and_prove() -> tuple:
        region = region_of_attraction(f, names, 6 * np.array(cube), holding=points)
        return region.V, verify(f, region.V, names, cube)

    (V, verdict), seconds = timed(find_and_prove)
    return [name, radius, f"`{to_text(V)}`", verdict.status, seconds, published]


def run(quick: bool = False) -> str:
    # The first call pays for imports.
    region_of_attraction(["-x"], ["x"], [(-1, 1)], holding=[0.5])
    basins = [basin_row(*case, side=60 if quick else 300) for case in BASINS[: 1 if quick else None]]
    parts = [
        "# The prover",
        "## A given V",
        "`verify` on a box of half-width 3, with no neighbourhood of the equilibrium left out.",
        table(
            ["System", "V", "Verdict", "Proved decay rate", "Seconds"], [known_row(*case) for case in KNOWN]
        ),
        "## Regions of attraction",
        "`region_of_attraction` with no V given, so the time is for search and proof together. The region is "
        "proved. Its area is sampled, as is the basin's within the box, by simulation from a grid. LyZNet's "
        "figures are its published ones, for a neural V; its replay ran on an H100.",
        table(
            ["System", "Basin area", "Share proved", "Terms in V", "Seconds", "LyZNet", "Its seconds"], basins
        ),
        "## Five and more states",
        "`region_of_attraction` with no V given. The region is proved, and its share of the box is sampled. "
        "No ellipsoid fills more than 16% of a box in five states, 8.1% in six or 1.6% in eight. The last "
        "column is the proof alone, as `load` repeats it. The equations are in `benchmarks/prover.py`.",
        table(
            ["System", "States", "Each from", "Share of the box", "Seconds", "Seconds to prove again"],
            [many_states_row(*case) for case in MANY_STATES[: 2 if quick else None]],
        ),
        "## Finding and proving a V",
        "`region_of_attraction(..., holding=...)` finds V, and `verify` then proves it on the cube around "
        "the ball of that radius, the origin's neighbourhood included. The time is for both. FOSSIL's times "
        "are its published ones: on other hardware, and with a ball at the origin left out.",
        table(
            ["System", "Radius", "V found", "Verdict", "Seconds", "FOSSIL"], [fossil_row(*c) for c in FOSSIL]
        ),
    ]
    return "\n\n".join(parts)
