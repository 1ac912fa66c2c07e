"""The MIQCP of Li and Mitrai, with the equation numbers and symbols of their paper.

Z. Li and I. Mitrai, "Learning interpretable and stable dynamical models via mixed-integer
Lyapunov-constrained optimization", section II. A comment with ≠ marks a departure from it.

The program learns the equations ẋ = f(x) together with a Lyapunov function V. Each is a sum of candidate
terms φ, with the coefficients c for f and v for V. The binary variables z say which terms are in use.
"""

from collections.abc import Callable
from itertools import product
from math import inf

from .program import AbsoluteLoss, Program
from .solvers import Expression


def miqcp(
    p: Program, variable: Callable[..., Expression], subject_to: Callable, Σ: Callable[..., Expression]
) -> tuple[Expression, list[Expression]]:
    """State problem (21) with a solver's own functions. Returns its objective, then c, z_f and z_V."""
    assert isinstance(p.loss, AbsoluteLoss)

    # Data: j counts samples, i states and k terms. For the loss, ẋ[j][i] and f's terms Φ[j][k].
    x_dot, Φ = p.loss.rates.tolist(), p.loss.design.tolist()
    # For the Lyapunov conditions, the terms at the samples off the equilibrium, and then at it.
    φ_f, φ_V, dφ_V, norm_squared = (array.tolist() for array in p.points)
    φ_f_0, φ_V_0 = p.terms_at_equilibrium.tolist(), p.lyapunov_terms_at_equilibrium.tolist()

    # Constants and index sets
    c_lb, c_ub, v_lb, v_ub = p.lower.tolist(), p.upper.tolist(), -p.lyapunov_bound, p.lyapunov_bound
    α_1, α_2, ω_1, ω_2 = p.min_growth, p.min_decay, p.term_penalty, p.lyapunov_term_penalty
    C_f, C_V, N_D = p.max_terms, p.max_lyapunov_terms, len(x_dot)
    N_x, K_f, K_V = range(len(c_lb)), range(len(φ_f_0)), range(len(φ_V_0))
    J, J_off_equilibrium = range(N_D), range(len(φ_V))

    # The differential equations: c_ik is zero unless z_ik is one.
    c = {(i, k): variable(lb=c_lb[i][k], ub=c_ub[i][k]) for i, k in product(N_x, K_f)}
    z_f = {(i, k): variable(vtype="B") for i, k in product(N_x, K_f)}

    def f(i: int, φ: list[float]) -> Expression:
        return Σ(c[i, k] * φ[k] for k in K_f)  # (5)

    for i, k in product(N_x, K_f):
        subject_to(c[i, k] >= c_lb[i][k] * z_f[i, k])  # (6)
        subject_to(c[i, k] <= c_ub[i][k] * z_f[i, k])  # (6)

    # The Lyapunov function: v_k is zero unless z_k is one.
    v = {k: variable(lb=v_lb, ub=v_ub) for k in K_V}
    z_V = {k: variable(vtype="B") for k in K_V}

    def V(φ: list[float]) -> Expression:
        return Σ(v[k] * φ[k] for k in K_V)  # (8)

    for k in K_V:
        subject_to(v[k] <= v_ub * z_V[k])  # (9)
        subject_to(v[k] >= v_lb * z_V[k])  # (9)

    # The Lyapunov conditions. α_2 is fixed, which the paper allows.
    for j in J_off_equilibrium:
        # ≠ The norm is squared: a smooth V is flat at its minimum, and cannot stay above a cone.
        subject_to(V(φ_V[j]) >= α_1 * norm_squared[j])  # (12)
        # The products of v and c make the program nonconvex.
        V_dot = Σ(Σ(v[k] * dφ_V[j][k][i] for k in K_V) * f(i, φ_f[j]) for i in N_x)
        subject_to(V_dot <= -α_2 * V(φ_V[j]))  # (14)
    subject_to(V(φ_V_0) == 0)  # (13)
    for i in N_x:
        # ≠ The paper asks for V̇ = 0 at the equilibrium. f = 0 implies that, and makes it an equilibrium.
        subject_to(f(i, φ_f_0) == 0)  # (15)

    # Complexity
    L_c_f, L_c_V = Σ(z_f.values()), Σ(z_V.values())  # (18)
    if C_f is not None:
        subject_to(L_c_f <= C_f)  # (16)
    if C_V is not None:
        subject_to(L_c_V <= C_V)  # (17)

    # The prediction error: each absolute value is the sum of two parts that are not negative.
    ε_plus, ε_minus = {}, {}
    for i, j in product(N_x, J):
        ε_plus[i, j], ε_minus[i, j] = variable(lb=0, ub=inf), variable(lb=0, ub=inf)
        subject_to(x_dot[j][i] - f(i, Φ[j]) == ε_plus[i, j] - ε_minus[i, j])  # (19)
    L_a = Σ(ε_plus[i, j] + ε_minus[i, j] for i, j in product(N_x, J)) / N_D  # (20)

    return L_a + ω_1 * L_c_f + ω_2 * L_c_V, [*c.values(), *z_f.values(), *z_V.values()]  # (21)
