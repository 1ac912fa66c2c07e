"""A region of attraction: the claim, which points it holds, and the only way to mark it as proved."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import sympy

from ...core import sampling
from ...core.checks import Array, Box, Mask, PerState, as_box, point
from ...core.decimals import decimals, exact, in_decimals, rounded, shortest
from ...core.expressions import show, to_text
from ...core.names import as_points
from ...core.parsing import parse
from ...core.symbolic import States
from ...errors import InputError, NotProvedError
from .branch_and_bound import BoxBudget
from .certificate import prove_level
from .enclosure import Enclosure
from .equilibrium import Centre
from .scaled import ScaledSystem

_MAX_HOLES = 500


@dataclass(frozen=True, repr=False)
class Region:
    """The states with V <= level around an equilibrium, every one of which is proved to converge to it.

    The proof is about the model's equations, not the system that was measured. A region that you build
    yourself, or with `from_record`, is only a claim, and prints as one.

    Attributes
    ----------
    V : sympy.Expr
        The Lyapunov function.
    level : float
        Its bound.
    states : tuple of sympy.Symbol
        The states, as SymPy symbols.
    box : tuple
        One `(low, high)` per state. The region lies inside, and does not touch its edge.
    equilibrium : tuple of float
        Where the trajectories end, as floats.
    holes : tuple
        Boxes that are left out, because they hold other, unconnected parts of V <= level.

    Examples
    --------
    >>> import lyapsr
    >>> region = lyapsr.region_of_attraction(["-x", "-y"], "x y", [(-1, 1)] * 2, V="x**2 + y**2")
    >>> region.contains([0.5, 0.5]), round(region.volume, 1)
    (True, 3.1)
    """

    V: sympy.Expr
    level: float
    states: tuple[sympy.Symbol, ...]
    box: Box
    equilibrium: tuple[float, ...]
    holes: tuple[Box, ...] = ()
    # The equations for which it was proved. Only a proof sets this, and `replace` does not copy it.
    _proved_for: tuple[sympy.Expr, ...] | None = field(default=None, init=False, compare=False)

    def contains(self, points: PerState) -> Mask | bool:
        """Whether each point is proved to converge. Rounding can only turn a yes into a no.

        Parameters
        ----------
        points : array_like, pandas.DataFrame or dict
            One state, or an array `(..., states)`. With a single state, also a flat list of its values.

        Returns
        -------
        bool or numpy.ndarray
            One answer per point.
        """
        x = as_points(points, self.states, "points")
        flat = x.reshape(-1, len(self.states)).T
        held = self._in_domain(flat)
        if held.any():
            system, V = self._evaluator
            held[held] = V(*system.enclose(flat[:, held], flat[:, held]))[1][0] <= self.level
        return held.reshape(x.shape[:-1]) if x.ndim > 1 else bool(held[0])

    @cached_property
    def volume(self) -> float:
        """The length, area or volume. Sampled: to about 0.1% in two states, and some percent in many."""
        system, V = self._evaluator
        size, cell = system.size, float(np.prod(system.scale))

        def held(z: Array) -> Mask:
            return self._in_domain(system.to_x(z)) & (V.estimate(z)[0] <= self.level)

        share = held(sampling.kronecker(system.box, 100_000)).mean()
        if share > 0.02:
            return float(share * np.prod(np.ptp(self.box, axis=1)))
        # A thin region, or one in many states, is measured along rays on which it is about round.
        stretch = sampling.stretch(system.curvature(system.V))
        rays = stretch @ sampling.directions(size, 4_000)
        edges = sampling.to_edge(rays, system.box)
        radii = sampling.crossing(held, edges) * np.linalg.norm(edges, axis=0) / np.linalg.norm(rays, axis=0)
        ball = math.pi ** (size / 2) / math.gamma(size / 2 + 1)
        return float(ball * np.mean(radii**size) * abs(np.linalg.det(stretch)) * cell)

    def to_record(self) -> dict[str, Any]:
        """Plain JSON values, from which `from_record` makes an equal region.

        Returns
        -------
        dict
            V as text, and the level, box, equilibrium and holes.
        """
        return {
            "V": to_text(self.V),
            "level": self.level,
            "box": [list(side) for side in self.box],
            "equilibrium": list(self.equilibrium),
            "holes": [[list(side) for side in hole] for hole in self.holes],
        }

    @classmethod
    def from_record(cls, record: Mapping[str, Any], states: States) -> "Region":
        """The region that a record describes. This checks its form, and does not prove it again.

        Parameters
        ----------
        record : dict
            As `to_record` gives it.
        states : sequence of sympy.Symbol
            The symbols in V.

        Returns
        -------
        Region
            A claim, which prints as one.
        """
        if not isinstance(record, Mapping) or not {"V", "level", "box", "equilibrium"} <= set(record):
            raise InputError("A region needs V, level, box and equilibrium.")
        holes = record.get("holes", [])
        if not isinstance(holes, list) or len(holes) > _MAX_HOLES:
            raise InputError(f"The region's holes must be a list of at most {_MAX_HOLES} boxes.")
        return cls(
            in_decimals(parse(record["V"], states, what="The region's V", exactly=True)),
            float(point(record["level"], ["level"], "The region's level")[0]),
            tuple(states),
            as_box(record["box"], states, "The region's box"),
            tuple(point(record["equilibrium"], states, "The region's equilibrium").tolist()),
            tuple(as_box(hole, states, "A hole of the region") for hole in holes),
        )

    def __repr__(self) -> str:
        ranges = [f"{a!r} < {s} < {b!r}" for s, (a, b) in zip(self.states, self.box, strict=True)]
        word, remark = "Proved", "The proof is about the model's equations, not the system that was measured."
        if not is_proved(self):
            word, remark = "Claimed", "For a proof, pass its V to region_of_attraction."
        return (
            f"{word} to converge to {self._shown_equilibrium}: V <= {self.level!r}, within "
            f"{', '.join(ranges)}{' (the part connected to the equilibrium)' if self.holes else ''}\n"
            f"V = {to_text(self.V)}\n{remark}"
        )

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A pickle is trusted. Those of version 0.1 do not name the equations.
        vars(self).update({"_proved_for": ()} | state)

    @cached_property
    def _shown_equilibrium(self) -> str:
        """With digits enough for the region itself, which may be far smaller than its box."""
        x = np.array(self.equilibrium)
        for digits in range(6, 17) if is_proved(self) else ():
            if self._is_at(np.array([rounded(value, digits) for value in x])):
                return show(x, self.box, digits)
        return show(x, self.box, 17 if is_proved(self) else 6)

    def _is_at(self, x: Array) -> bool:
        """Whether x is the equilibrium, to a thousandth of the region's extent in its direction."""
        return bool(np.all(self.contains(self.equilibrium + 1e3 * (x - self.equilibrium))))

    @cached_property
    def _evaluator(self) -> tuple[ScaledSystem, Enclosure]:
        still = [sympy.S.Zero] * len(self.states)
        system = ScaledSystem(still, exact(self.V), self.states, self.box, decimals(self.equilibrium))
        return system, Enclosure(system.algebra, [system.V], system.V_guards)

    def _in_domain(self, x: Array) -> Mask:
        def within(box: Box) -> Mask:
            return np.asarray(((x >= np.array(box)[:, :1]) & (x <= np.array(box)[:, 1:])).all(axis=0))

        held = within(self.box)
        for hole in self.holes:
            held &= ~within(hole)
        return held


def is_proved(region: Region | None, f: Sequence[sympy.Expr] | None = None) -> bool:
    """Whether a proof made this region; given f, a proof about those very equations."""
    if region is None or region._proved_for is None:
        return False
    return f is None or region._proved_for in ((), tuple(map(exact, f)))


def prove_region(
    claim: Region, f: Sequence[sympy.Expr], centre: Centre, work: BoxBudget, *, lower_it: bool
) -> Region:
    """The claim, proved for x' = f(x): at its own level or, with `lower_it`, at the highest below that."""
    c = claim
    level = prove_level(
        f, c.V, c.states, c.box, c.holes, c.equilibrium, centre, c.level, work, lower_it=lower_it
    )
    return _proved(replace(claim, level=level), tuple(map(exact, f)))


def with_short_level(region: Region) -> Region:
    """A slightly lower level with few digits. That also leaves a second proof room to cut other boxes."""
    system, V = region._evaluator
    rise = abs(region.level - V.estimate(np.zeros((system.size, 1)))[0, 0])
    level = min(region.level, shortest(region.level - 4e-4 * rise, 3e-4 * rise))
    lower = _proved(replace(region, level=level), region._proved_for)
    if not lower.contains(lower.equilibrium):
        raise NotProvedError("The level that could be proved is within rounding of V at the equilibrium.")
    return lower


def _proved(region: Region, f: tuple[sympy.Expr, ...] | None) -> Region:
    vars(region)["_proved_for"] = f
    return region
