"""The paper's program, written equation by equation for SCIP. It is the baseline, and a reference for tests.

Two things differ from the paper, as they do in lyapsr: V's lower bound uses the squared norm, and f must
vanish at the equilibrium.
"""

from dataclasses import dataclass

from pyscipopt import Model, quicksum

from lyapsr.miqcp.statement import Program


@dataclass(frozen=True)
class Ending:
    """SCIP's status, its best objective (None if it found none), and its lower bound."""

    status: str
    objective: float | None
    bound: float


def solve_literally(program: Program, seconds: float, gap: float = 1e-4) -> Ending:
    model = Model()
    model.hideOutput()
    model.setParams({"limits/time": seconds, "limits/gap": gap})
    design, rates = program.loss.design, program.loss.rates
    states, terms = map(range, program.lower.shape)
    lyapunov_terms, bound = range(len(program.lyapunov_terms_at_rest)), program.lyapunov_bound

    def dot(values, variables):
        return quicksum(float(a) * x for a, x in zip(values, variables, strict=True) if a)

    c = [[model.addVar(lb=program.lower[i, k], ub=program.upper[i, k]) for k in terms] for i in states]
    z = [[model.addVar(vtype="B") for _ in terms] for _ in states]
    v = [model.addVar(lb=-bound, ub=bound) for _ in lyapunov_terms]
    y = [model.addVar(vtype="B") for _ in lyapunov_terms]
    for i in states:
        model.addCons(dot(program.terms_at_rest, c[i]) == 0)
        for k in terms:
            model.addCons(c[i][k] >= program.lower[i, k] * z[i][k])
            model.addCons(c[i][k] <= program.upper[i, k] * z[i][k])
    for k in lyapunov_terms:
        model.addCons(v[k] >= -bound * y[k])
        model.addCons(v[k] <= bound * y[k])
    field_terms, v_terms = quicksum(switch for own in z for switch in own), quicksum(y)
    for count, limit in ((field_terms, program.max_terms), (v_terms, program.max_lyapunov_terms)):
        if limit is not None:
            model.addCons(count <= limit)

    errors = []
    for j in range(len(rates)):
        for i in states:
            predicted, above, below = model.addVar(lb=None), model.addVar(), model.addVar()
            model.addCons(predicted == dot(design[j], c[i]))
            model.addCons(rates[j, i] - predicted == above - below)
            errors += [above, below]

    model.addCons(dot(program.lyapunov_terms_at_rest, v) == 0)
    for j, size in enumerate(program.sizes):
        value = model.addVar()
        model.addCons(value == dot(program.lyapunov_terms[j], v))
        model.addCons(value >= program.min_growth * size)
        change = quicksum(
            dot(program.lyapunov_gradients[j, :, i], v) * dot(program.terms[j], c[i]) for i in states
        )
        model.addCons(change <= -program.min_decay * value)

    loss = quicksum(errors) / len(rates)
    model.setObjective(loss + program.term_penalty * field_terms + program.lyapunov_term_penalty * v_terms)
    model.optimize()
    return Ending(model.getStatus(), model.getObjVal() if model.getNSols() else None, model.getDualbound())
