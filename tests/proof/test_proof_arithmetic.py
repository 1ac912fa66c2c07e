"""The vectorised arithmetic against Arb and exact rationals."""

from fractions import Fraction

import numpy as np
import pytest
import sympy
from flint import arb, ctx, fmpq, fmpq_mat
from hypothesis import given
from hypothesis import strategies as st

from lyapsr.core.exact_numbers import ball, decimals
from lyapsr.core.expressions import numeric
from lyapsr.core.names import make_states
from lyapsr.core.parsing import parse, parse_field
from lyapsr.core.symbolic import is_zero
from lyapsr.proof.check import intervals
from lyapsr.proof.check.algebra import Algebra
from lyapsr.proof.check.branch_and_bound import Modes
from lyapsr.proof.check.inclusion import Inclusion
from lyapsr.proof.check.intervals import Enclosure, LowerBound
from lyapsr.proof.check.invariance import barriers
from lyapsr.proof.check.taylor import expand

STATES = make_states("x y")
REFERENCES = {
    "sin": (np.sin, arb.sin),
    "cos": (np.cos, arb.cos),
    "exp": (np.exp, arb.exp),
    "log": (np.log, arb.log),
    "tanh": (np.tanh, arb.tanh),
    "atan": (np.arctan, arb.atan),
}
PIECES = [
    "x", "y", "(x - 0.3*y)**3", "sin(2*x + y)", "cos(x*y + pi/3)", "exp(-x**2)", "log(3 + y)", "tanh(3*x)",
    "sqrt(2 + x)", "1/(1 + (x - y)**2)", "1/(x - 0.4)", "x*abs(x)", "abs(y - 0.2)", "atan(5*y)", "tan(x)",
    "sinh(y)", "cosh(x)", "(3 + x)**y", "(1 + y**2)**(-1/3)", "y*sign(y)", "exp(sin(x))",
]  # fmt: skip
products = st.tuples(st.integers(-30, 30), st.sampled_from(PIECES), st.sampled_from(PIECES))
sums = st.lists(products, min_size=1, max_size=4).map(
    lambda parts: parse(" + ".join(f"{c}/7*({a})*({b})" for c, a, b in parts), STATES, exactly=True)
)


@pytest.fixture(autouse=True)
def precise():
    before, ctx.prec = ctx.prec, 200
    yield
    ctx.prec = before


def wide_range(random, count):
    turns = np.pi / 2 * random.integers(-1000, 1000, count)
    return np.concatenate([random.choice([-1, 1], count) * 10 ** random.uniform(-20, 8, count), turns])


@pytest.mark.parametrize("name", REFERENCES)
def test_this_numpy_is_as_accurate_as_the_proofs_assume(name):
    function, reference = REFERENCES[name]
    x = wide_range(np.random.default_rng(0), 1_500)
    x = {"log": np.abs(x[x != 0]), "exp": x[np.abs(x) < 700]}.get(name, x)
    for argument, value in zip(x.tolist(), function(x).tolist(), strict=True):
        true = reference(arb(argument))
        assert abs(arb(value) - true) <= abs(true) * 2.0**-42


def test_this_numpy_takes_powers_as_accurately():
    random = np.random.default_rng(0)
    bases, exponents = 10 ** random.uniform(-30, 30, 1_000), random.uniform(-5, 5, 1_000)
    for base, exponent, value in zip(bases, exponents, np.power(bases, exponents), strict=True):
        assert abs(arb(float(value)) / arb(float(base)) ** arb(float(exponent)) - 1) <= 2.0**-42


@pytest.mark.parametrize("name", [*REFERENCES, "inverse", "power"])
def test_functions_enclose_every_point_of_an_interval(name):
    random = np.random.default_rng(1)
    middle = wide_range(random, 200)
    low, high = middle - 10 ** random.uniform(-15, 1, 400), middle + 10 ** random.uniform(-15, 1, 400)
    special = {"inverse": lambda v: 1 / v, "power": lambda v: v ** arb(fmpq(-7, 3))}
    reference = special.get(name) or REFERENCES[name][1]
    with np.errstate(all="ignore"):
        box = low, high
        least, most = (
            intervals.fractional_power(box, -7 / 3)
            if name == "power"
            else intervals.INTERVAL_FORMS[name](box)
        )
    finite = np.flatnonzero(np.isfinite(most - least))
    assert len(finite) > 80
    for k in finite:
        for x in (low[k], middle[k], high[k], random.uniform(low[k], high[k])):
            value = reference(arb(float(x)))
            assert value.is_finite()
            assert not value < least[k]
            assert not value > most[k]


@given(sums, st.integers(0, 2**32))
def test_bounds_hold_at_points_of_their_boxes(expression, seed):
    random, algebra = np.random.default_rng(seed), Algebra(STATES, [expression])
    (poly,), guards = algebra.read([expression])
    low = random.uniform(-1.5, 1.5, (2, 12))
    high = low + 10 ** random.uniform(-6, 0, low.shape)
    least, most = Enclosure(algebra, [poly], guards)(low, high)
    lower = LowerBound(algebra, poly, guards)(low, high).lower
    for share in (0, 1, np.array([[0], [1]]), np.array([[1], [0]]), random.random(low.shape)):
        points = np.clip(low + share * (high - low), low, high)
        for k, point in enumerate(points.T):
            value = ball(expression, dict(zip(STATES, point, strict=True)))
            assert value.is_finite() or lower[k] == -np.inf
            assert not any([value < lower[k], value < least[0, k], value > most[0, k]])


@given(sums, st.sampled_from([[0], [0, 1]]), st.integers(0, 2**32))
def test_a_series_with_its_remainder_encloses_the_function(expression, small, seed):
    algebra = Algebra(STATES, [expression])
    series = expand(algebra, algebra.read([expression])[0][0], small, 3)
    points = np.random.default_rng(seed).uniform(-0.15, 0.15, (2, 10))
    least, most = Enclosure(algebra, [series])(points, points)
    assert np.isfinite(most - least).all()
    for k, point in enumerate(points.T):
        value = ball(expression, dict(zip(STATES, point, strict=True)))
        assert least[0, k] <= value <= most[0, k]


def test_a_pole_is_seen_even_where_it_cancels():
    expression = parse("(1 + y)/x - y/x - 1/x + 1", STATES, exactly=True)
    algebra = Algebra(STATES, [expression])
    polys, guards = algebra.read([expression])
    assert polys[0].is_constant()
    low, _ = Enclosure(algebra, polys, guards)(
        np.array([[-1.0, 1.0], [0, 0]]), np.array([[1.0, 2.0], [1, 1]])
    )
    assert np.isnan(low[0, 0])
    assert low[0, 1] == pytest.approx(1)


def test_definiteness_is_never_claimed_within_rounding_of_singular():
    random, claimed = np.random.default_rng(2), 0
    for size in (2, 3, 6):
        rotations = np.linalg.qr(random.standard_normal((150, size, size)))[0]
        values = random.uniform(0.1, 1, (150, size))
        values[:, 0] = random.choice([-1, 1], 150) * 10 ** random.uniform(-18, -8, 150)
        matrices = rotations * values[:, None, :] @ rotations.mT
        matrices = matrices + matrices.mT
        for matrix in matrices[intervals.positive_definite((matrices, matrices))]:
            rows = [[fmpq(*Fraction(entry).as_integer_ratio()) for entry in row] for row in matrix]
            assert all(fmpq_mat([row[:k] for row in rows[:k]]).det() > 0 for k in range(1, size + 1))
            claimed += 1
    assert claimed > 50


def test_definiteness_covers_the_whole_interval():
    middle, off = np.array([[[1.0, 0.5], [0.5, 1.0]]]), np.array([[0.0, 1.0], [1.0, 0.0]])
    assert intervals.positive_definite((middle - 0.49 * off, middle + 0.49 * off))[0]
    assert not intervals.positive_definite((middle - 0.5 * off, middle + 0.5 * off))[0]


def test_zero_means_exactly_zero():
    assert is_zero(sympy.sin(1) ** 2 + sympy.cos(1) ** 2 - 1)
    assert not is_zero(sympy.cos(sympy.Rational(1, 10**200)) - 1)


def test_the_worst_case_is_a_lower_bound_on_every_box():
    (x, y), perturbations = make_states("x y"), sympy.symbols("a b c d")
    rate = parse(
        "a*x*y + (b - c)*sin(3*x) + exp(d*y)*b + c*sign(x - y) + abs(x - y)*a - x", (x, y, *perturbations)
    )
    inclusion = Inclusion((rate, -y), (x, y), (perturbations[:1], perturbations[1:]))
    system = inclusion.scaled(x**2 + x * y, ((-1.0, 1.0),) * 2, decimals([0, 0]))
    bound, W = (
        Modes(system.algebra, system.W, system.domain, inclusion.ball_axes),
        -(2 * x + y) * rate + x * y,
    )
    assert sorted(bound.affine) == [2, 3, 4]
    random = np.random.default_rng(0)
    points = random.uniform(-1, 1, (6, 300, 400))
    points[2], points[3:] = np.sign(points[2]), points[3:] / np.linalg.norm(points[3:], axis=0)
    centres, widths = random.uniform(-0.7, 0.7, (6, 300)), 0.3 * 10 ** random.uniform(-3, 0, 300)
    points[[0, 1, 5]] = centres[[0, 1, 5], :, None] + widths[:, None] * random.uniform(-1, 1, (3, 300, 400))
    points[3:5] *= np.sqrt(1 - points[5] ** 2) / np.linalg.norm(points[3:5], axis=0)
    least = numeric([W], (x, y, *perturbations))(np.moveaxis(points, 0, -1))[..., 0].min(axis=1)
    lower = bound(centres - widths, centres + widths).lower
    assert (lower <= least).all()
    assert np.median((least - lower)[widths < 1e-3]) < 0.01


@pytest.mark.parametrize(
    ("rate", "is_barred"),
    [
        ("-sqrt(x)", True),
        ("-sqrt(max(x, 0))", True),
        ("-x + y", True),
        ("-1e-30 - sqrt(x)", False),
        ("y - 1e-30 - x", False),
        # Each is zero on the face, and yet a solution leaves through it.
        ("-sqrt(abs(x))", False),
        ("sign(x)", False),
        ("sign(x*y) - x", False),
    ],
)
def test_a_face_is_a_barrier_only_if_no_solution_crosses_it(rate, is_barred):
    states = make_states("x y")
    inclusion = Inclusion(parse_field([rate, "-y"], states, exactly=True), states)
    assert ((0, 0) in barriers(inclusion, ((0.0, 1.0), (0.0, 1.0)))) == is_barred
