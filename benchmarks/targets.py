"""Regions with a target: a bounded input, dry friction, an empty tank, error bars, and a stirred tank."""

from collections.abc import Callable

import numpy as np
from scipy.integrate import solve_ivp

import lyapsr
from lyapsr import Region, region_of_attraction, systems
from lyapsr.core.expressions import numeric
from lyapsr.core.sampling import directions

from .harness import on_all_cores, table, timed

DUFFING = ["v", "0.4996*u - 0.4945*x - 0.0681*v - 1.978*x**3 + 0.0174*x**2 - 0.181*x**2*v - 0.0027"]
FRICTION = ["w", "-sin(q) - 0.3*w - 0.1*sign(w)"]
REACTION = "7.2e10*exp(-8750/T)*c"
STIRRED = [f"1 - c - {REACTION}", f"350 - T + 209*{REACTION} + 2.092*(290 - T)"]
NOISE, CONFIDENCE = 0.03, 0.95
# Each with the default library, and with one that lacks a term of the true system.
FITS = {
    "Oscillator": (systems.OSCILLATOR, None),
    "Pendulum": (systems.PENDULUM, None),
    "Oscillator, without x2³": (systems.OSCILLATOR, lyapsr.polynomial(2) + ["x1**3", "x1**2*x2", "x1*x2**2"]),
    "Pendulum, without sin": (systems.PENDULUM, lyapsr.polynomial(3)),
}


def share(region: Region, box: list[tuple[float, float]]) -> str:
    return f"{region.volume / np.prod(np.ptp(box, axis=1)):.1%}"


def duffing_reach() -> float:
    """The greatest |x| under the input 0.1·sign(v), which pumps in the most energy."""
    system = systems.System([DUFFING[0], DUFFING[1].replace("u", "0.1*tanh(1000*v)")], ["x", "v"])
    field = numeric(system.f, system.states)
    times = np.linspace(0, 200, 20_001)
    run = solve_ivp(lambda _, x: field(x), (0, 200), [0, 0.01], t_eval=times, rtol=1e-8, atol=1e-10)
    return float(np.abs(run.y[0]).max())


def known_rows() -> list[list[object]]:
    def row(
        name: str, f: list[str], names: str, box: list, found: Callable[[Region], str], **more: object
    ) -> list:
        region, seconds = timed(lambda: region_of_attraction(f, names, box, **more))
        return [name, share(region, box), found(region), seconds]

    def bound(region: Region) -> str:
        proved, reached = np.abs(region.target[0]).max(), duffing_reach()
        return f"abs(x) ≤ {proved:g}: {proved / reached:.2f} times the {reached:.3f} that 0.1·sign(v) reaches"

    def band(region: Region) -> str:
        (angle, speed), start = np.abs(region.target).max(axis=1), region.contains([2, 0])
        return (
            f"abs(q) ≤ {angle:g} and abs(w) ≤ {speed:g}: {angle / np.arcsin(0.1):.2f} times the band in "
            f"which it sticks. The region {'holds' if start else 'misses'} (2, 0)."
        )

    def point(region: Region) -> str:
        return "The equilibrium itself" if region.target is None else str(region.target)

    return [
        row(
            "Duffing, abs(u) ≤ 0.1",
            DUFFING,
            "x v",
            [(-1.6, 1.6), (-1.8, 1.8)],
            bound,
            uncertain={"u": (-0.1, 0.1)},
        ),
        row("Pendulum with dry friction", FRICTION, "q w", [(-3, 3)] * 2, band),
        row("h' = −0.01·√h, on 0 ≤ h ≤ 10", ["-0.01*sqrt(h)"], "h", [(0, 10)], point),
        row("Stirred tank, in kelvin", STIRRED, "c T", [(0, 1.2), (280, 380)], point),
    ]


def holds_for(system: systems.System, region: Region) -> bool:
    """Whether the system does as the region claims, from its equilibrium and from 128 points of its edge."""
    centre, widths = np.array(region.equilibrium), np.ptp(region.box, axis=1)
    rays, low, high = directions(2, 128).T * widths, np.zeros(128), np.ones(128)
    for _ in range(20):
        inside = region.contains(centre + rays * (middle := (low + high) / 2)[:, None])
        low, high = np.where(inside, middle, low), np.where(inside, high, middle)
    starts, field = (
        np.vstack([centre, centre + 0.9999 * rays * low[:, None]]),
        numeric(system.f, system.states),
    )
    times = np.append(0, np.geomspace(1e-3, 60, 300))
    run = solve_ivp(
        lambda _, x: field(x.reshape(-1, 2)).ravel(),
        (0, 60),
        starts.ravel(),
        t_eval=times,
        rtol=1e-8,
        atol=1e-10,
    )
    paths = run.y.T.reshape(len(times), -1, 2)
    least, most = np.transpose(region.target) + 1e-6 * np.outer([-1, 1], widths)
    in_target = ((least <= paths) & (paths <= most)).all(axis=2)
    return bool(region.contains(paths).all() and in_target[-1].all() and in_target[:, 0].all())


def trial(name: str, seed: int) -> tuple[bool, bool, bool, float]:
    """Whether a region is proved, holds most samples, and is true of the system; and the proof's seconds."""
    system, library = FITS[name]
    data = systems.generate(system, noise=NOISE, seed=seed)
    try:
        model = lyapsr.fit(data, library=library)
        region, seconds = timed(lambda: region_of_attraction(model, confidence=CONFIDENCE))
    except (lyapsr.NotProvedError, lyapsr.NotStableError):
        return False, False, False, np.nan
    return True, np.mean(region.contains(data.samples)) > 0.5, holds_for(system, region), seconds


def confidence_row(name: str, seeds: int) -> list[object]:
    proved, most, true, seconds = np.transpose(on_all_cores(trial, [(name, seed) for seed in range(seeds)]))
    return [name, seeds, int(proved.sum()), int(most.sum()), int(true.sum()), float(np.nanmedian(seconds))]


def run(*, quick: bool) -> str:
    parts = [
        "# Regions with a target",
        "## Given equations",
        "`region_of_attraction` with no V given, so the time is for search and proof together. Regions and "
        "targets are proved. The share of the box is sampled.",
        table(["System", "Share of the box", "Target", "Seconds"], known_rows()),
        "## Error bars",
        f"The paper's systems with noise of σ = {NOISE} on the states: `fit`, and then "
        f"`region_of_attraction(model, confidence={CONFIDENCE})`. The claim is then tried on the true "
        "system, by simulation from the equilibrium and from 128 points of the region's edge. It counts as "
        "true if all of them stay in the region and end in the target, and the first never leaves that. In "
        "the last two rows the library lacks a true term, so the confidence has no basis.",
        table(
            [
                "System",
                "Seeds",
                "Proved",
                "Holds most samples",
                "True of the system",
                "Median seconds to prove",
            ],
            [confidence_row(name, 5 if quick else 100) for name in FITS],
        ),
    ]
    return "\n\n".join(parts)
