"""Expressions as exact polynomials, in scaled deviations from a centre and in atoms such as sin(x).

Terms that cancel do so here, in rational numbers, before any interval is formed.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias, TypeVar

import sympy
from flint import fmpq, fmpq_mpoly, fmpq_mpoly_ctx

from ...core.balls import Constant, Enclosed
from ...core.budget import Budget
from ...core.symbolic import Extremum, States, apply, is_zero, power, shield
from ...errors import NotProvedError

Poly: TypeAlias = fmpq_mpoly
Item = TypeVar("Item")

# Limits on work: a product or a factorisation cannot be interrupted.
MAX_TERMS = 50_000
_MAX_TERMS_TO_FACTOR = 12
_ATOMS_PER_FUNCTION = 20
_TERMS_PER_LOOK = 1_000
_NAMED = ("sin", "cos", "exp", "log", "tanh", "atan")


@dataclass
class Atom:
    """A function of a polynomial in the states and in earlier atoms.

    A "group" is its argument, left unexpanded, and "dirac" is the derivative of sign.
    A "remainder" is the last factor of a Taylor remainder: the
    `detail` polynomial of one variable, somewhere between the two arguments.
    """

    kind: str
    arguments: tuple[Poly, ...]
    detail: Any
    states: frozenset[int]
    nonnegative_argument: bool = False

    @property
    def is_constant(self) -> bool:
        """Whether it is one number wherever it is defined."""
        return not self.states and self.kind in ("pi", "enclosed", *_NAMED)


def rational(value: float | sympy.Rational) -> fmpq:
    """A float or a SymPy fraction, exactly."""
    return fmpq(value.p, value.q) if isinstance(value, sympy.Rational) else fmpq(*value.as_integer_ratio())


def terms(poly: Poly) -> Iterator[tuple[tuple[int, ...], fmpq]]:
    return ((tuple(map(int, poly.monomial(i))), poly.coefficient(i)) for i in range(len(poly)))


def used(poly: Poly) -> list[int]:
    return [index for index, degree in enumerate(poly.degrees()) if degree > 0]


def _non_polynomial(expression: sympy.Expr) -> Iterator[sympy.Expr]:
    for node in expression.atoms(sympy.Function, sympy.Pow, sympy.NumberSymbol, Enclosed, Constant):
        if isinstance(node, Constant):
            yield from _non_polynomial(node.definition)
        elif not (node.is_Pow and node.exp.is_Integer and node.exp > 0):
            yield node


class Algebra:
    """Polynomials in z = (x - centre) / scale, whose generators are the z and then the atoms.

    `expressions` only tells how many atoms to make room for. `nonnegative` expressions are never below zero.
    Work on long polynomials ends with NotProvedError once the `budget` is spent.
    """

    def __init__(
        self,
        states: States,
        expressions: Iterable[sympy.Expr] = (),
        centre: Sequence[sympy.Expr] | None = None,
        scale: Sequence[float] | None = None,
        nonnegative: Iterable[sympy.Expr] = (),
        budget: Budget | None = None,
    ) -> None:
        self.states, self.size, self._budget = tuple(states), len(states), budget
        self.centre = tuple(map(shield, centre or [sympy.S.Zero] * self.size))
        self.scale = [sympy.Rational(float(s)) for s in ([1] * self.size if scale is None else scale)]
        nodes = {node for expression in (*expressions, *self.centre) for node in _non_polynomial(expression)}
        self._log_cosh = {
            node.args[0].args[0]
            for node in nodes
            if isinstance(node, sympy.log) and isinstance(node.args[0], sympy.cosh)
        }
        functions = sum(max(1, len(node.args) - 1) for node in nodes)
        self.ring = fmpq_mpoly_ctx.get(("g", self.size + _ATOMS_PER_FUNCTION * functions), "lex")
        self.generators = self.ring.gens()
        self.zero, self.one = self.ring.constant(0), self.ring.constant(1)
        self.atoms: dict[int, Atom] = {}
        self.linear_states: frozenset[int] = frozenset()
        self._indices: dict[Any, int] = {}
        self._nonnegative = set(nonnegative)
        self._met: set[int] = set()
        self._slopes: dict[tuple[int, int], Poly] = {}
        self._x = {
            state: self.convert(self.centre[i]) + rational(self.scale[i]) * self.generators[i]
            for i, state in enumerate(self.states)
        }

    def timed(self, items: Iterable[Item], every: int = _TERMS_PER_LOOK) -> Iterator[Item]:
        """The items, with a look at the budget after `every` so many."""
        for count, item in enumerate(items, 1):
            if count % every == 0 and self._budget is not None and self._budget.tell("Proving"):
                remedy = "" if self._budget.cancelled else " Raise time_limit, or simplify f and V."
                raise NotProvedError(f"The work was stopped on the long series of f and V.{remedy}")
            yield item

    def atom(self, kind: str, *arguments: Poly, detail: Any = None, nonnegative: bool = False) -> Poly:
        key = (kind, tuple(map(str, arguments)), detail)
        if key not in self._indices:
            index = self._indices[key] = self.size + len(self.atoms)
            if index >= len(self.generators):
                raise NotProvedError("The functions in f and V are nested too deeply for the prover.")
            states = frozenset().union(*map(self.states_of, arguments))
            nonnegative = nonnegative or (kind == "power" and self.plainly_nonnegative(arguments[0]))
            self.atoms[index] = Atom(kind, arguments, detail, states, nonnegative)
        self._met.add(self._indices[key])
        return self.generators[self._indices[key]]

    def states_of(self, poly: Poly) -> frozenset[int]:
        return frozenset().union(*(self.atoms[i].states if i in self.atoms else {i} for i in used(poly)))

    def atoms_of(self, polys: Iterable[Poly], more: Iterable[int] = ()) -> list[int]:
        """Every atom needed to evaluate these, each after those that it needs."""
        found = {i for poly in polys for i in used(poly) if i in self.atoms} | set(more)
        for index in reversed(self.atoms):
            if index in found:
                found.update(i for p in self.atoms[index].arguments for i in used(p) if i in self.atoms)
        return sorted(found)

    def never_negative(self, index: int) -> bool:
        return index in self.atoms and self.atoms[index].kind in ("Abs", "exp", "power", "pi")

    def plainly_nonnegative(self, poly: Poly) -> bool:
        """Whether each term is."""
        return all(
            c > 0 and all(k % 2 == 0 or self.never_negative(i) for i, k in enumerate(powers))
            for powers, c in terms(poly)
        )

    def read(self, expressions: Iterable[sympy.Expr]) -> tuple[list[Poly], set[int]]:
        """The polynomials, and the atoms that must be defined for them to be, cancelled ones included."""
        self._met = set()
        polys = [self.reduce(self.convert(expression)) for expression in expressions]
        return polys, {i for i in self._met if self.atoms[i].kind != "sign"} | set(self.atoms_of(polys))

    def convert(self, node: sympy.Expr, inner: bool = False) -> Poly:
        """Inside a function (`inner`), powers of sums stay unexpanded, which keeps narrow bumps narrow."""
        if node.is_Rational:
            return self.ring.constant(rational(node))
        if isinstance(node, Constant):
            return self.convert(node.definition)
        if isinstance(node, Enclosed):
            return self.atom("enclosed", detail=node)
        if node.is_Symbol:
            return self._x[node]
        if node.is_Add:
            return sum((self.convert(term, inner) for term in node.args), self.zero)
        if node.is_Mul:
            product = self.one
            for factor in node.args:
                product = self.times(product, self.convert(factor, inner))
            return product
        if node.is_Pow:
            return self._power(node.base, node.exp, inner)
        if node is sympy.pi:
            return self.atom("pi")
        if node is sympy.E:
            return self.atom("exp", self.one)
        if isinstance(node, Extremum):
            first, *others = (self.convert(argument, inner) for argument in node.args)
            for other in others:
                first = (first + other + node.side * self._kink("Abs", self.reduce(first - other))) / 2
            return first
        name = type(node).__name__
        if name not in (*_NAMED, "tan", "sinh", "cosh", "Abs", "sign"):
            raise NotProvedError(f"The prover cannot bound {node}.")
        argument = self.reduce(self.convert(node.args[0], inner=True))
        if name == "tan":
            return self.atom("sin", argument) * self._inverse(self.atom("cos", argument))
        if name in ("sinh", "cosh"):
            return (self.atom("exp", argument) + (-1) ** (name == "sinh") * self.atom("exp", -argument)) / 2
        if name == "tanh" and node.args[0] in self._log_cosh:
            # Only in this form does it cancel against the slope of log(cosh).
            rising, falling = self.atom("exp", argument), self.atom("exp", -argument)
            return (rising - falling) * self._inverse(rising + falling)
        return self.atom(name, argument) if name in _NAMED else self._kink(name, argument)

    def _kink(self, name: str, argument: Poly) -> Poly:
        """Abs or sign, with one atom for all multiples of an argument."""
        if argument.is_zero():
            return argument
        lead = argument.leading_coefficient()
        size = self.atom("Abs", argument / lead)
        return abs(lead) * size if name == "Abs" else lead / abs(lead) * self.atom("sign", argument / lead)

    def times(self, a: Poly, b: Poly) -> Poly:
        if len(a) * len(b) > 100 * MAX_TERMS or len(product := a * b) > MAX_TERMS:
            raise NotProvedError(f"f and V expand to over {MAX_TERMS:,} terms, too many for the prover.")
        return product

    def _power(self, base: sympy.Expr, exponent: sympy.Expr, inner: bool) -> Poly:
        if not exponent.is_Rational:
            logarithm = self.atom("log", self.convert(base, inner=True))
            return self.atom("exp", self.convert(exponent, inner=True) * logarithm)
        poly = self.convert(base, inner or not (exponent.is_Integer and exponent > 0))
        if not exponent.is_Integer:
            return self.atom("power", poly, detail=rational(exponent), nonnegative=base in self._nonnegative)
        if exponent < 0:
            poly = self._inverse(poly)
        elif inner and len(poly) > 1:
            poly = self.atom("group", poly)
        result = self.one
        for _ in range(abs(int(exponent))):
            result = self.times(result, poly)
        return result

    def _inverse(self, poly: Poly) -> Poly:
        """Factor by factor, so that each can cancel on its own."""
        content, factors = poly.factor() if 0 < len(poly) <= _MAX_TERMS_TO_FACTOR else (1, [(poly, 1)])
        result = self.one / content
        for factor, k in factors:
            # FLINT's factors have whole coefficients, which may be so long that their powers overflow.
            size = fmpq(2) ** max(
                (int(c.p).bit_length() - int(c.q).bit_length() for c in factor.coeffs()), default=0
            )
            result *= (self.atom("inverse", factor / size) / size) ** k
        return result

    def reduce(self, poly: Poly) -> Poly:
        """Use identities: those of |p| and sign(p), and where shorter, p / p = sin**2 + cos**2 = 1."""
        for index in (i for i in used(poly) if i in self.atoms):
            atom, generator = self.atoms[index], self.generators[index]
            if atom.kind == "Abs":
                while (parts := divmod(poly, generator**2))[0]:
                    poly = self.times(parts[0], atom.arguments[0] ** 2) + parts[1]
            elif atom.kind == "sign":
                size = self.atom("Abs", *atom.arguments)
                quotient, remainder = divmod(poly % (generator * atom.arguments[0] - size), generator * size)
                poly = quotient * atom.arguments[0] + remainder
            elif atom.kind == "inverse":
                poly = min(poly, poly % (generator * atom.arguments[0] - 1), key=len)
            elif atom.kind == "sin":
                poly = min(poly, poly % (generator**2 + self.atom("cos", *atom.arguments) ** 2 - 1), key=len)
        return poly

    def diff(self, poly: Poly, axis: int) -> Poly:
        result = poly.derivative(axis)
        for index in used(poly) if self.atoms else ():
            if index in self.atoms and axis in self.atoms[index].states:
                if (index, axis) not in self._slopes:
                    inner = self.diff(self.atoms[index].arguments[0], axis)
                    self._slopes[index, axis] = self._outer_slope(index) * inner
                result += self.times(poly.derivative(index), self._slopes[index, axis])
        return self.reduce(result) if self.atoms else result

    def _outer_slope(self, index: int) -> Poly:
        atom, value = self.atoms[index], self.generators[index]
        (p,) = atom.arguments
        match atom.kind:
            case "sin":
                return self.atom("cos", p)
            case "cos":
                return -self.atom("sin", p)
            case "exp":
                return value
            case "log":
                return self._inverse(p)
            case "tanh":
                return 1 - value**2
            case "atan":
                return self._inverse(1 + (self.atom("group", p) if len(p) > 1 else p) ** 2)
            case "inverse":
                return -(value**2)
            case "power":
                lower = self.atom("power", p, detail=atom.detail - 1, nonnegative=atom.nonnegative_argument)
                return atom.detail * lower
            case "Abs":
                return self.atom("sign", p)
            case "group":
                return self.one
        return self.atom("dirac", p)

    def along(self, poly: Poly, field: Sequence[Poly]) -> Poly:
        """The rate of change along z' = field."""
        products = (self.times(self.diff(poly, i), field[i]) for i in self.states_of(poly))
        return self.reduce(sum(products, self.zero))

    def to_sympy(self, poly: Poly) -> sympy.Expr:
        values = {index: self._generator_to_sympy(index) for index in used(poly)}
        return sympy.Add(
            *(
                sympy.Mul(sympy.Rational(int(c.p), int(c.q)), *(values[i] ** powers[i] for i in values))
                for powers, c in terms(poly)
            )
        )

    def _generator_to_sympy(self, index: int) -> sympy.Expr:
        if index < self.size:
            return (self.states[index] - self.centre[index]) / self.scale[index]
        atom = self.atoms[index]
        if atom.kind in ("pi", "dirac", "enclosed"):
            return {"pi": sympy.pi, "dirac": sympy.S.Zero}.get(atom.kind, atom.detail)
        return atom_expression(atom, self.to_sympy(atom.arguments[0]))

    def clean(self, poly: Poly) -> Poly:
        """Drop terms whose constants, such as sqrt(3)**2 - 3, add up to exactly zero."""
        constants = {i for i in used(poly) if i in self.atoms and not self.atoms[i].states}
        groups: dict[tuple[int, ...], dict[tuple[int, ...], fmpq]] = {}
        for powers, c in terms(poly) if constants else ():
            varying = tuple(0 if i in constants else k for i, k in enumerate(powers))
            groups.setdefault(varying, {})[tuple(k - v for k, v in zip(powers, varying, strict=True))] = c
        for varying, group in groups.items():
            factor = self.ring.from_dict(group)
            if not factor.is_constant() and is_zero(self.to_sympy(factor)):
                poly = poly - factor * self.ring.from_dict({varying: 1})
        return poly


def atom_expression(atom: Atom, argument: sympy.Expr) -> sympy.Expr:
    """The atom's function, applied to a SymPy argument."""
    if atom.kind == "power":
        return power(argument, sympy.Rational(int(atom.detail.p), int(atom.detail.q)))
    if atom.kind in ("inverse", "group"):
        return argument ** (-1 if atom.kind == "inverse" else 1)
    return apply(getattr(sympy, atom.kind), argument)
