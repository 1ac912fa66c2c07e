"""Sums of squares: their reach in five and more states, and attacks on what they prove."""

import json
from dataclasses import replace
from types import SimpleNamespace
from unittest.mock import Mock

import clarabel
import numpy as np
import pytest
import sympy
from flint import fmpq, fmpq_mpoly_ctx
from scipy.integrate import solve_ivp

import lyapsr
from lyapsr import LyapSRWarning, Model, NotProvedError, Region, cli, region_of_attraction, verify
from lyapsr.core.budget import Budget
from lyapsr.core.exact_numbers import decimals
from lyapsr.core.expressions import numeric
from lyapsr.core.names import make_states
from lyapsr.core.parsing import parse, parse_field
from lyapsr.proof.attraction import reprove
from lyapsr.proof.check.algebra import terms
from lyapsr.proof.check.branch_and_bound import BoxBudget
from lyapsr.proof.check.inclusion import ScaledSystem
from lyapsr.proof.check.intervals import Enclosure
from lyapsr.proof.check.region import prove_region
from lyapsr.proof.check.sum_of_squares import (
    Certificate,
    IntervalPolynomial,
    Lifting,
    MonomialForm,
    Question,
    certifies,
    exceeds_on_faces,
    positive_by_squares,
)
from lyapsr.proof.search.semidefinite import find_squares
from lyapsr.report import Report

STATES = make_states("a b c d e")
BALL = "a**2 + b**2 + c**2 + d**2 + e**2"
GOODWIN = ["1/(1 + e**2) - a", "a - b", "b - c", "c - d", "d - e"]
SPIN = "(a*p + b*q + c*r)"
ATTITUDE = [
    f"(p + b*r - c*q + a*{SPIN})/2",
    f"(q + c*p - a*r + b*{SPIN})/2",
    f"(r + a*q - b*p + c*{SPIN})/2",
    *("-q*r - a - p", "(2*p*r - b - q)/2", "(-p*q - c - r)/3"),
]
MACHINES = ["c", "d", "0.2 - sin(a) - sin(a - b)/2 - c + e/4", "-sin(b) - sin(b - a)/2 - d", "-e - tanh(c)"]


def field(f):
    return parse_field(f, STATES, exactly=True)


def with_squares(find=find_squares):
    """No box may be halved, so only a certificate can help."""
    return BoxBudget(Budget(), 0, find_squares=find)


def assert_converges(region, f, horizon):
    """SciPy takes 200 points of the region's edge to the equilibrium, and V never rises above its level."""
    centre, size = np.array(region.equilibrium), len(f)
    rays = np.random.default_rng(0).normal(size=(200, size)) * np.ptp(region.box, axis=1)
    low, high = np.zeros((200, 1)), np.ones((200, 1))
    for _ in range(20):
        inside = region.contains(centre + rays * (middle := (low + high) / 2))[:, None]
        low, high = np.where(inside, middle, low), np.where(inside, high, middle)
    rates = numeric(parse_field(f, region.states), region.states)
    run = solve_ivp(
        lambda _, x: rates(x.reshape(-1, size)).ravel(),
        (0, horizon),
        (centre + rays * low).ravel(),
        t_eval=np.geomspace(1e-3, horizon, 40),
        rtol=1e-9,
        atol=1e-11,
    )
    trajectories = run.y.T.reshape(40, -1, size)
    assert region.contains(trajectories).all()
    assert np.abs(trajectories[-1] - centre).max() < 1e-4


@pytest.fixture(scope="module")
def goodwin():
    return region_of_attraction(GOODWIN, STATES, [(0, 2)] * 5, time_limit=600)


# Reach


def test_a_rational_field_with_an_irrational_equilibrium(goodwin):
    assert goodwin.volume / 2**5 > 0.015
    assert_converges(goodwin, GOODWIN, 60)


@pytest.mark.parametrize(
    ("f", "names", "width", "share"), [(ATTITUDE, "a b c p q r", 1, 0.025), (MACHINES, "a b c d e", 2, 0.02)]
)
def test_polynomial_and_trigonometric_fields(f, names, width, share):
    region = region_of_attraction(f, names, [(-width, width)] * len(f), time_limit=600)
    assert region.volume / (2 * width) ** len(f) > share
    assert_converges(region, f, 100)


def test_points_are_held_that_the_matrix_test_cannot_reach():
    points = 0.68 + 0.6 * np.vstack([np.eye(5), -np.eye(5), np.ones(5) / 5**0.5, -np.ones(5) / 5**0.5])
    region = region_of_attraction(GOODWIN, STATES, [(-1, 3)] * 5, holding=points, time_limit=600)
    assert region.contains(points).all()
    assert_converges(region, GOODWIN, 60)


def test_a_saved_region_is_proved_again_and_a_false_one_is_not(goodwin, tmp_path):
    path, f = tmp_path / "model.json", parse_field(GOODWIN, STATES)
    Model(STATES, f, goodwin.V, goodwin.equilibrium, goodwin, Report("fit", "converged")).save(path)
    assert lyapsr.load(path).region == goodwin
    assert cli.main(["verify", str(path)]) == 0
    # Nothing but squares reaches this far.
    with pytest.raises(NotProvedError):
        prove_region(goodwin, f, decimals(goodwin.equilibrium), with_squares(None), may_lower_level=False)
    record = json.loads(path.read_text())
    record["region"]["level"] *= 1.5
    path.write_text(json.dumps(record))
    with pytest.warns(LyapSRWarning) as caught:
        assert lyapsr.load(path).region is None
    assert "could not be proved again" in str(caught[-1].message)


def test_verify_proves_what_only_squares_can():
    # -V'/2 = |x|² + (ab - cd + ...)², whose square is large on this box and zero along a cone.
    cone = "(a*b - c*d + e*a - b*c)"
    f = [f"-{x} - {cone}*{slope}" for x, slope in zip("abcde", ["b", "-c", "-d", "0", "a"], strict=True)]
    verdict = verify(f, BALL, STATES, [(-10, 10)] * 5, time_limit=600)
    assert verdict.status == "proved"
    assert 1 < verdict.decay_rate <= 2


def test_a_solver_that_breaks_down_leaves_the_other_proofs(monkeypatch):
    def break_down():
        raise type("PanicException", (BaseException,), {})("Eigval error")

    broken = SimpleNamespace(set_termination_callback=lambda _: None, solve=break_down)
    monkeypatch.setattr(clarabel, "DefaultSolver", lambda *_: broken)
    f = [f"-{x} + ((a + b + c + d + e)/5)**3" for x in "abcde"]
    assert 0.1 < region_of_attraction(f, STATES, [(-3, 3)] * 5, V=BALL, time_limit=600).level < 4.5


# Planted escapes


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("shift", [0, 1 / 7])
@pytest.mark.parametrize("growth", ["{s}**3", "{s}**2", "2*{s}**2/(1 + {s}**2)", "{s}*sin({s})/sin(1)"])
def test_no_level_reaches_a_planted_equilibrium(seed, shift, growth):
    """Along a direction u, s' = growth(s) - s rests at s = 1. So |x| = 1 bounds any ball that converges."""
    random = np.random.default_rng(seed)
    u = random.permutation([1, 1, 1, 2, 3]) * random.choice([-1, 1], 5) / 4
    x = [f"({state} - {shift!r})" for state in STATES]
    s = "(" + " + ".join(f"{k}*{deviation}" for k, deviation in zip(u, x, strict=True)) + ")"
    f = field([f"{k}*{growth.format(s=s)} - {deviation}" for k, deviation in zip(u, x, strict=True)])
    V, box = parse(" + ".join(f"{d}**2" for d in x), STATES, exactly=True), ((shift - 1.1, shift + 1.1),) * 5
    system = ScaledSystem(f, V, STATES, box, decimals([shift] * 5))
    assert positive_by_squares(system, system.W_products, find_squares, Budget(), level=0.1)
    for inner_radius in (0.0, 0.03):
        assert not positive_by_squares(
            system, system.W_products, find_squares, Budget(), level=1.0, inner_radius=inner_radius
        )


def test_the_level_of_a_given_V_ends_at_the_basin():
    f = [f"-{x} + ((a + b + c + d + e)/5)**3" for x in "abcde"]
    assert 4.5 < region_of_attraction(f, STATES, [(-3, 3)] * 5, V=BALL, time_limit=600).level < 5


@pytest.mark.parametrize("offset", ["1e-3", "1e-12"])
def test_a_centre_that_is_no_equilibrium_needs_an_inner_radius(offset):
    f = field([f"{offset} - a", "-b", "-c", "-d", "-e"])
    system = ScaledSystem(f, parse(BALL, STATES), STATES, ((-1, 1),) * 5, decimals([0] * 5))
    shown = [
        positive_by_squares(
            system, system.W_products, find_squares, Budget(), inner_radius=share * float(offset)
        )
        for share in (0, 0.99, 1.1)
    ]
    assert shown == [False, False, True]


@pytest.mark.parametrize("side", range(2))
def test_V_must_exceed_the_level_on_every_face(side):
    V = parse("2 - 2*cos(a) + b**2 + c**2 + d**2 + e**2", STATES)
    box = (((-1.5, 2.0), (-2.0, 1.5))[side], *[(-2.0, 2.0)] * 4)
    system, lowest = ScaledSystem(field(["0"] * 5), V, STATES, box, decimals([0] * 5)), 2 - 2 * np.cos(1.5)
    # The parabola under 1 - cos(a) on this box gives 0.86 of the true level.
    assert exceeds_on_faces(system, 0.8 * lowest, find_squares, Budget())
    assert not exceeds_on_faces(system, 1.0001 * lowest, find_squares, Budget())


@pytest.mark.parametrize("term", ["1e-9*b**2/(a - 0.5)", "1e-9*b**2*log(0.5 - a)", "b**2*(1/(a - 0.5))*0"])
def test_a_pole_in_the_region_is_not_multiplied_away(term):
    claim = Region(parse(BALL, STATES), 0.8, STATES, ((-1.0, 1.0),) * 5, (0.0,) * 5)
    with pytest.raises(NotProvedError):
        prove_region(
            claim,
            field([f"-a + {term}", "-b", "-c", "-d", "-e"]),
            decimals([0] * 5),
            with_squares(),
            may_lower_level=False,
        )


def test_a_region_is_not_proved_for_other_equations(goodwin):
    steeper = "0.6823278038280193 + 8*(1/(1 + e**2) - 0.6823278038280193) - a"
    with pytest.raises(NotProvedError):
        reprove(replace(goodwin), field([steeper, *GOODWIN[1:]]), Budget(2))


# The facts about atoms


@pytest.mark.parametrize("centre", ["0", "0.3", "pi/7"])
@pytest.mark.parametrize(
    "function",
    [
        "sin(3*a) + cos(3*a)*b",
        "sin(a - 2*b)*cos(a - 2*b) + exp(a*b)",
        "1/(1 + (a - 1)**2) + a/(3 + a + b)",
        "1e10*exp(-25/(a + 3)) + log(2 + b)",
        "abs(a)*a + abs(a - b) + max(a, 0.5)",
        "sqrt(2 + a) + (3 + a*b)**1.3 + tanh(5*b) + atan(a + sin(b))",
        "1/(4 + sin(a) + (a - b)**2)**2 + tan(a)",
    ],
)
def test_each_fact_about_an_atom_is_true(function, centre):
    states = STATES[:2]
    f, at = parse_field([function, "0"], states, exactly=True), parse(centre, states, exactly=True)
    system = ScaledSystem(f, sympy.S.Zero, states, ((-0.7, 1.1), (-1.0, 0.6)), [at, at / 2])
    lifting, algebra = Lifting(system, system.field), system.algebra
    z = np.random.default_rng(0).uniform(-1.2, 1.2, (2, 3000)) * np.geomspace(1e-3, 3, 3000)
    z = np.clip(z, *system.box)

    def value(ball, y):
        return sum(float(c) * np.prod(y.T**powers, axis=1) for powers, c in terms(ball.middle)) + 0 * y[0]

    # Each atom is an offset plus a scale times its variable.
    y = np.vstack([z, np.zeros((len(lifting.variables) - 2, z.shape[1]))])
    for row, index in enumerate(lifting.variables[2:], 2):
        atom = Enclosure(algebra, [algebra.generators[index]])
        scale = float(lifting.lift(algebra.generators[index]).derivative(index).leading_coefficient())
        y[row] = (atom.estimate(z)[0] - atom.estimate(0 * z)[0]) / scale
    assert len(lifting.nonnegative) > len(y) > 2
    for fact in lifting.nonnegative:
        assert value(lifting.enclose(fact), y).min() > -1e-11
    for identity in lifting.zero:
        assert np.abs(value(lifting.enclose(identity), y)).max() < 1e-11
    monomials, (low, _) = lifting.bounds(lifting.lift(system.field[0]))
    lifted = low @ np.prod(y.T ** np.array(monomials)[:, None], axis=2)
    assert lifted * system.scale[0] == pytest.approx(
        numeric(f, states)(system.to_x(z).T)[:, 0], rel=1e-9, abs=1e-9
    )


# Tampered certificates

RING = fmpq_mpoly_ctx.get(("y", 2), "lex")
X, Y = RING.gens()
LINEAR, ONE = [(1, 0), (0, 1)], [(0, 0)]


def exactly(poly):
    return IntervalPolynomial(poly, RING.constant(0))


def ask(poly, facts=(), zero=(), radius=0 * X):
    return Question(
        IntervalPolynomial(poly, radius), list(map(exactly, facts)), list(map(exactly, zero)), LINEAR
    )


def answer(gram, facts=(), zero=(), monomials=LINEAR):
    weights = [[MonomialForm(m, np.array(v, dtype=float)) for m, v in part] for part in (facts, zero)]
    return Certificate(MonomialForm(monomials, np.array(gram, dtype=float)), *weights)


def test_a_rough_certificate_is_projected_onto_an_exact_one():
    assert certifies(answer([[0.9, 0.1], [0.3, 1.2]]), ask(X**2 + X * Y + Y**2))
    assert certifies(answer(np.eye(2)), ask((X - Y) ** 2 + fmpq(1, 10**40) * Y**2))


@pytest.mark.parametrize(
    ("certificate", "question"),
    [
        pytest.param(answer(np.eye(2)), ask((X - Y) ** 2), id="only semidefinite"),
        pytest.param(answer(np.eye(2)), ask((X - Y) ** 2 - fmpq(1, 10**40) * Y**2), id="beyond floats"),
        pytest.param(answer(-np.eye(2)), ask(-(X**2) - Y**2), id="positive determinant"),
        pytest.param(answer([[1, 6], [0, 1]]), ask(X**2 + 6 * X * Y + Y**2), id="not symmetric"),
        pytest.param(answer(np.eye(2)), ask(X**2 + Y**2 - fmpq(1, 10**40) * X**3), id="a term left over"),
        pytest.param(answer([[1]], monomials=LINEAR[:1]), ask(X**2), id="a state left out"),
        pytest.param(answer(np.eye(2)), ask(X**2 + Y**2, radius=2 * X * Y), id="open coefficient"),
        pytest.param(answer(np.eye(2)), ask(X**2 + Y**2, radius=X / 10**40), id="open linear term"),
        pytest.param(answer(np.eye(2), [(ONE, [[-2]])]), ask(Y**2 - X**2, [X**2]), id="negative multiplier"),
        pytest.param(
            answer(np.eye(2), zero=[(ONE, [-2])]),
            Question(exactly(Y**2 - X**2), [], [IntervalPolynomial(X**2, X**2)], LINEAR),
            id="open fact",
        ),
        pytest.param(answer(np.eye(2), [(ONE, [[1]])]), ask(X**2 + Y**2), id="a multiplier too many"),
        pytest.param(answer([[np.nan, 0], [0, 1]]), ask(X**2 + Y**2), id="not a number"),
        pytest.param(answer([[np.inf, 0], [0, 1]]), ask(X**2 + Y**2), id="infinite"),
        pytest.param(answer(np.eye(3)), ask(X**2 + Y**2), id="wrong shape"),
        pytest.param(answer(np.eye(3), monomials=[*LINEAR, (1, 0)]), ask(X**2 + Y**2), id="repeated"),
        pytest.param(answer(np.eye(3), monomials=[*LINEAR, (-1, 2)]), ask(X**2 + Y**2), id="negative power"),
        pytest.param(answer(np.eye(3), monomials=[*LINEAR, (1,)]), ask(X**2 + Y**2), id="short monomial"),
    ],
)
def test_a_bad_certificate_is_refused(certificate, question):
    assert not certifies(certificate, question)


def test_no_change_to_a_true_certificate_proves_a_false_level():
    f = field([f"-{x} + ((a + b + c + d + e)/5)**3" for x in "abcde"])
    system = ScaledSystem(f, parse(BALL, STATES), STATES, ((-2.3, 2.3),) * 5, decimals([0] * 5))
    found, random = [], np.random.default_rng(0)

    def remembering(question, budget):
        found.append(find_squares(question, budget))
        return found[0]

    def shaken(part, noise):
        return part._replace(values=part.values * (1 + noise * random.normal(size=part.values.shape)))

    assert positive_by_squares(system, system.W_products, remembering, Budget(), level=4.99)
    gram, nonnegative, zero = found[0]
    for noise in (0, *np.geomspace(1e-9, 1, 10)):
        forged = Certificate(shaken(gram, noise), [shaken(part, noise) for part in nonnegative], zero)
        forger = Mock(return_value=forged)
        assert positive_by_squares(system, system.W_products, forger, Budget(), level=4.99) or noise
        assert not positive_by_squares(system, system.W_products, forger, Budget(), level=5.0)
