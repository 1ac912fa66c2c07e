"""Expressions as polynomials with exact fractions for coefficients.

Terms that cancel do so here, before any interval is formed. The variables of a polynomial are called its
generators, and they are of two kinds:

- z = (x - centre) / scale, the scaled deviation of each state from a centre, which is usually the
  equilibrium.
- An atom, which stands for one part that is no polynomial, such as sin(x) or 1 / (1 + x**2).

A guard is an atom that must be defined for an expression to be. For example, x * (1 / x) cancels to 1, but
keeps the guard 1 / x.

A `Poly` is such a polynomial, in the library FLINT, and an `fmpq` is one of its fractions. An axis is the
index of one entry of z.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias, TypeVar

import sympy
from flint import fmpq, fmpq_mpoly, fmpq_mpoly_ctx

from ...core.budget import Budget
from ...core.exact_numbers import Constant, Enclosed
from ...core.symbolic import Extremum, States, apply, exact_power, is_zero, shield
from ...errors import NotProvedError

Poly: TypeAlias = fmpq_mpoly
_Counted = TypeVar("_Counted")

# FLINT cannot be interrupted, so a time limit only holds if no polynomial grows beyond this length.
MAX_EXPANDED_TERMS = 50_000
# A product is not even tried if it multiplies more pairs of terms than this, since few of them cancel.
_MAX_PAIRS_OF_TERMS = 100 * MAX_EXPANDED_TERMS
# Each factor of a denominator takes an atom, and those are few. So a longer denominator is left whole.
_MAX_DENOMINATOR_TERMS_TO_FACTOR = 12
# The number of generators is fixed at the start. This leaves room for the atoms that derivatives add.
_ATOMS_PER_FUNCTION = 20
# Looking at the clock costs more than handling one term, so a loop over terms only does so now and then.
_TERMS_BETWEEN_BUDGET_CHECKS = 1_000
# Each of these is a kind of atom. The other functions are rewritten.
_SMOOTH_FUNCTIONS = ("sin", "cos", "exp", "log", "tanh", "atan")


@dataclass
class Atom:
    """A function of a polynomial p in the states and in earlier atoms. It depends on these `axes` of z.

    Its `kind` is the name of a smooth function, "Abs", "sign", or one of these:

    - "inverse" is 1 / p, and "power" is p to the fraction `detail`.
    - "group" is p itself, kept as one variable so that its powers are not multiplied out.
    - "dirac" is the derivative of sign. It is zero, but undefined at p = 0.
    - "remainder" is the factor in a Taylor remainder: the derivative that `detail` encloses, at an unknown
      point between the two arguments.
    - "pi" is π, and "enclosed" is the constant `detail`, of which only bounds are known.
    """

    kind: str
    arguments: tuple[Poly, ...]
    detail: Any
    axes: frozenset[int]
    nonnegative_argument: bool = False

    @property
    def is_constant(self) -> bool:
        """Whether it is one number wherever it is defined."""
        return not self.axes and self.kind in ("pi", "enclosed", *_SMOOTH_FUNCTIONS)


def rational(value: float | sympy.Rational) -> fmpq:
    """Convert a float or a SymPy fraction to a FLINT fraction, exactly."""
    return fmpq(value.p, value.q) if isinstance(value, sympy.Rational) else fmpq(*value.as_integer_ratio())


def sympy_fraction(value: fmpq) -> sympy.Rational:
    """Convert a FLINT fraction to a SymPy fraction, exactly."""
    return sympy.Rational(int(value.p), int(value.q))


def terms(poly: Poly) -> Iterator[tuple[tuple[int, ...], fmpq]]:
    """Yield each term as the powers of all generators, and its coefficient."""
    return ((tuple(map(int, poly.monomial(i))), poly.coefficient(i)) for i in range(len(poly)))


def generators_in(poly: Poly) -> list[int]:
    """Return the indices of the generators that occur in the polynomial."""
    return [index for index, degree in enumerate(poly.degrees()) if degree > 0]


class Algebra:
    """The ring of polynomials whose generators are first the `axis_count` entries of z, and then the atoms.

    `expressions` tells how many atoms to make room for. The caller vouches that the `nonnegative` expressions
    are never below zero, so that rounding cannot make their roots undefined. Work on long polynomials ends
    with NotProvedError once the `budget` is spent.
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
        self.states = tuple(states)
        self.axis_count = len(states)
        self._budget = budget
        # Shielding hides constants from SymPy, which would otherwise guess their signs in floating point.
        self.centre = tuple(map(shield, centre or [sympy.S.Zero] * self.axis_count))
        self.scale = [sympy.Rational(float(s)) for s in ([1] * self.axis_count if scale is None else scale)]
        nodes = {node for expression in (*expressions, *self.centre) for node in _non_polynomial(expression)}
        # Where V holds log(cosh(p)), tanh(p) is written in the form that cancels against its slope.
        self._log_cosh_arguments = {
            node.args[0].args[0]
            for node in nodes
            if isinstance(node, sympy.log) and isinstance(node.args[0], sympy.cosh)
        }
        # A min or max of n arguments needs n - 1 atoms.
        functions = sum(max(1, len(node.args) - 1) for node in nodes)
        self.ring = fmpq_mpoly_ctx.get(("g", self.axis_count + _ATOMS_PER_FUNCTION * functions), "lex")
        self.generators = self.ring.gens()
        self.zero, self.one = self.ring.constant(0), self.ring.constant(1)
        # The atoms so far, by the index of their generator.
        self.atoms: dict[int, Atom] = {}
        # The axes in which the equations are linear. The owner may set this, as a hint that only saves work.
        self.linear_axes: frozenset[int] = frozenset()
        self._indices: dict[Any, int] = {}
        self._nonnegative = set(nonnegative)
        # The atoms that the latest call of `read` has met, whether or not they cancel.
        self._atoms_read: set[int] = set()
        # The derivative of an atom along an axis, by the indices of both.
        self._slopes: dict[tuple[int, int], Poly] = {}
        # Each state x, as the polynomial centre + scale * z.
        self._state_polys = {
            state: self.convert(self.centre[i]) + rational(self.scale[i]) * self.generators[i]
            for i, state in enumerate(self.states)
        }

    def timed(
        self, items: Iterable[_Counted], every: int = _TERMS_BETWEEN_BUDGET_CHECKS
    ) -> Iterator[_Counted]:
        """Yield the items, and raise NotProvedError once the budget is spent.

        Loops over long polynomials use this, so that they keep to the user's time limit. `every` is the
        number of items between two checks. Each check also reports progress.
        """
        for count, item in enumerate(items, 1):
            if count % every == 0 and self._budget is not None and self._budget.tell("Proving"):
                remedy = "" if self._budget.cancelled else " Raise time_limit, or simplify f and V."
                raise NotProvedError(f"The work was stopped on the long series of f and V.{remedy}")
            yield item

    def atom(self, kind: str, *arguments: Poly, detail: Any = None, nonnegative: bool = False) -> Poly:
        """Return the generator of this atom, which is added on its first use.

        Equal atoms share one generator, so that they cancel. `nonnegative` says that the argument of a power
        is never below zero.
        """
        key = (kind, tuple(map(str, arguments)), detail)
        if key not in self._indices:
            index = self._indices[key] = self.axis_count + len(self.atoms)
            if index >= len(self.generators):
                raise NotProvedError("The functions in f and V are nested too deeply for the prover.")
            axes = frozenset().union(*map(self.axes_of, arguments))
            nonnegative = nonnegative or (kind == "power" and self.plainly_nonnegative(arguments[0]))
            self.atoms[index] = Atom(kind, arguments, detail, axes, nonnegative)
        self._atoms_read.add(self._indices[key])
        return self.generators[self._indices[key]]

    def axes_of(self, poly: Poly) -> frozenset[int]:
        """Return the axes on which the polynomial depends, directly or through its atoms."""
        return frozenset().union(
            *(self.atoms[i].axes if i in self.atoms else {i} for i in generators_in(poly))
        )

    def atoms_of(self, polys: Iterable[Poly], more: Iterable[int] = ()) -> list[int]:
        """Return the atoms needed to evaluate the polynomials and `more` atoms, innermost first."""
        found = {i for poly in polys for i in generators_in(poly) if i in self.atoms} | set(more)
        # An atom's arguments hold only earlier atoms, so one pass backwards finds them all.
        for index in reversed(self.atoms):
            if index in found:
                found.update(
                    i for p in self.atoms[index].arguments for i in generators_in(p) if i in self.atoms
                )
        return sorted(found)

    def never_negative(self, index: int) -> bool:
        """Whether this generator is an atom that cannot be below zero."""
        return index in self.atoms and self.atoms[index].kind in ("Abs", "exp", "power", "pi")

    def plainly_nonnegative(self, poly: Poly) -> bool:
        """Whether each term is a positive number times even powers and atoms that are never negative.

        Such a polynomial cannot be negative, and that needs no intervals to show.
        """
        return all(
            c > 0 and all(k % 2 == 0 or self.never_negative(i) for i, k in enumerate(powers))
            for powers, c in terms(poly)
        )

    def read(self, expressions: Iterable[sympy.Expr]) -> tuple[list[Poly], set[int]]:
        """Return the expressions as polynomials, and their guards, including atoms that have cancelled."""
        self._atoms_read = set()
        polys = [self.reduce(self.convert(expression)) for expression in expressions]
        # A sign is defined everywhere. It matters only where it remains, because it then makes a jump.
        guards = {index for index in self._atoms_read if self.atoms[index].kind != "sign"}
        return polys, guards | set(self.atoms_of(polys))

    def convert(self, node: sympy.Expr, inner: bool = False) -> Poly:
        """Return the expression as a polynomial.

        `inner` is true inside a function's argument. There, powers of sums are not multiplied out, because
        intervals would then lose a narrow bump such as exp(-1e8*(x - 1)**2).
        """
        if node.is_Rational:
            return self.ring.constant(rational(node))
        # A `Constant` only hides its definition from SymPy. Of an `Enclosed` number, only bounds are known.
        if isinstance(node, Constant):
            return self.convert(node.definition)
        if isinstance(node, Enclosed):
            return self.atom("enclosed", detail=node)
        if node.is_Symbol:
            return self._state_polys[node]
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
            # max(a, b) = (a + b + |a - b|) / 2. For min, `side` is -1.
            first, *others = (self.convert(argument, inner) for argument in node.args)
            for other in others:
                first = (first + other + node.side * self._abs_or_sign("Abs", self.reduce(first - other))) / 2
            return first
        return self._function(node)

    def _function(self, node: sympy.Expr) -> Poly:
        """Return a function of one argument, as an atom or rewritten in atoms."""
        name = type(node).__name__
        if name not in (*_SMOOTH_FUNCTIONS, "tan", "sinh", "cosh", "Abs", "sign"):
            raise NotProvedError(f"The prover cannot bound {node}.")
        argument = self.reduce(self.convert(node.args[0], inner=True))
        if name == "tan":
            return self.atom("sin", argument) * self._inverse(self.atom("cos", argument))
        if name == "sinh":
            return (self.atom("exp", argument) - self.atom("exp", -argument)) / 2
        if name == "cosh":
            return (self.atom("exp", argument) + self.atom("exp", -argument)) / 2
        if name == "tanh" and node.args[0] in self._log_cosh_arguments:
            # Only in this form does it cancel against the slope of log(cosh).
            rising, falling = self.atom("exp", argument), self.atom("exp", -argument)
            return (rising - falling) * self._inverse(rising + falling)
        return self.atom(name, argument) if name in _SMOOTH_FUNCTIONS else self._abs_or_sign(name, argument)

    def _abs_or_sign(self, name: str, argument: Poly) -> Poly:
        """Return Abs or sign of the argument. All multiples of it share one atom, so that they can cancel."""
        if argument.is_zero():
            return argument
        leading = argument.leading_coefficient()
        # A sign needs this atom too, for the identity p * sign(p) = |p|.
        absolute = self.atom("Abs", argument / leading)
        if name == "Abs":
            return abs(leading) * absolute
        return leading / abs(leading) * self.atom("sign", argument / leading)

    def times(self, a: Poly, b: Poly) -> Poly:
        """Return the product, or raise NotProvedError if it has too many terms."""
        if len(a) * len(b) > _MAX_PAIRS_OF_TERMS or len(product := a * b) > MAX_EXPANDED_TERMS:
            raise NotProvedError(
                f"f and V expand to over {MAX_EXPANDED_TERMS:,} terms, too many for the prover."
            )
        return product

    def _power(self, base: sympy.Expr, exponent: sympy.Expr, inner: bool) -> Poly:
        """Return base**exponent, with `inner` as in `convert`."""
        if not exponent.is_Rational:
            # This is exp(exponent * log(base)), and so needs a positive base.
            logarithm = self.atom("log", self.convert(base, inner=True))
            return self.atom("exp", self.convert(exponent, inner=True) * logarithm)
        needs_atom = not (exponent.is_Integer and exponent > 0)
        poly = self.convert(base, inner or needs_atom)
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
        """Return 1 / poly, with one atom for each factor, so that each can cancel on its own."""
        is_short = 0 < len(poly) <= _MAX_DENOMINATOR_TERMS_TO_FACTOR
        content, factors = poly.factor() if is_short else (1, [(poly, 1)])
        result = self.one / content
        for factor, k in factors:
            # FLINT's factors have whole coefficients, which may be so long that their powers overflow.
            # Dividing by a power of two brings the largest near 1.
            exponents = (int(c.p).bit_length() - int(c.q).bit_length() for c in factor.coeffs())
            divisor = fmpq(2) ** max(exponents, default=0)
            result *= (self.atom("inverse", factor / divisor) / divisor) ** k
        return result

    def reduce(self, poly: Poly) -> Poly:
        """Simplify the polynomial by identities between its atoms.

        Intervals treat each atom as independent of the others, so what does not cancel here widens every
        bound. Each identity is a polynomial that is always zero. The remainder of a division by it, which `%`
        gives, is therefore the same function as before. This may add the atoms |p| and cos(p).
        """
        for index in generators_in(poly):
            atom, value = self.atoms.get(index), self.generators[index]
            if atom is None or atom.kind not in ("Abs", "sign", "inverse", "sin"):
                continue
            (p,) = atom.arguments
            if atom.kind == "Abs":
                # Replace |p|² by p², until no higher power of |p| is left.
                quotient, remainder = divmod(poly, value**2)
                while quotient:
                    poly = self.times(quotient, p**2) + remainder
                    quotient, remainder = divmod(poly, value**2)
            elif atom.kind == "sign":
                # Use sign(p) p = |p|, and then replace sign(p) |p| by p.
                absolute = self.atom("Abs", p)
                poly = poly % (value * p - absolute)
                quotient, remainder = divmod(poly, value * absolute)
                poly = quotient * p + remainder
            else:
                # Use (1 / p) p = 1 or sin² + cos² = 1, but only if that leaves fewer terms.
                one = value * p if atom.kind == "inverse" else value**2 + self.atom("cos", p) ** 2
                poly = min(poly, poly % (one - 1), key=len)
        return poly

    def diff(self, poly: Poly, axis: int) -> Poly:
        """Return the derivative along one axis of z, with the chain rule for the atoms."""
        result = poly.derivative(axis)
        for index in generators_in(poly) if self.atoms else ():
            if index in self.atoms and axis in self.atoms[index].axes:
                if (index, axis) not in self._slopes:
                    inner = self.diff(self.atoms[index].arguments[0], axis)
                    self._slopes[index, axis] = self._slope_in_argument(index) * inner
                result += self.times(poly.derivative(index), self._slopes[index, axis])
        return self.reduce(result) if self.atoms else result

    def _slope_in_argument(self, index: int) -> Poly:
        """Return the derivative of an atom with respect to its argument."""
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
        # Only sign is left.
        return self.atom("dirac", p)

    def along(self, poly: Poly, field: Sequence[Poly]) -> Poly:
        """Return the polynomial's rate of change along z' = field, which is its Lie derivative."""
        products = (self.times(self.diff(poly, i), field[i]) for i in self.axes_of(poly))
        return self.reduce(sum(products, self.zero))

    def to_sympy(self, poly: Poly) -> sympy.Expr:
        """Return the polynomial as an expression in the original states."""
        values = {index: self._generator_to_sympy(index) for index in generators_in(poly)}
        return sympy.Add(
            *(
                sympy.Mul(sympy_fraction(c), *(values[i] ** powers[i] for i in values))
                for powers, c in terms(poly)
            )
        )

    def _generator_to_sympy(self, index: int) -> sympy.Expr:
        """Return one generator as an expression. A "dirac" is zero wherever it is defined."""
        if index < self.axis_count:
            return (self.states[index] - self.centre[index]) / self.scale[index]
        atom = self.atoms[index]
        if atom.kind == "pi":
            return sympy.pi
        if atom.kind == "dirac":
            return sympy.S.Zero
        if atom.kind == "enclosed":
            return atom.detail
        return atom_expression(atom, self.to_sympy(atom.arguments[0]))

    def clean(self, poly: Poly) -> Poly:
        """Drop terms whose constants, such as sqrt(3)**2 - 3, add up to exactly zero.

        An interval around such a sum holds both signs. To show that f and V vanish at the equilibrium, a
        proof needs to know that the term is absent.
        """
        constants = {i for i in generators_in(poly) if i in self.atoms and not self.atoms[i].axes}
        # Terms with the same varying part form a group. The sum of their constant parts is its factor.
        groups: dict[tuple[int, ...], dict[tuple[int, ...], fmpq]] = {}
        for powers, c in terms(poly) if constants else ():
            varying = tuple(0 if i in constants else k for i, k in enumerate(powers))
            constant = tuple(k if i in constants else 0 for i, k in enumerate(powers))
            groups.setdefault(varying, {})[constant] = c
        for varying, group in groups.items():
            factor = self.ring.from_dict(group)
            if not factor.is_constant() and is_zero(self.to_sympy(factor)):
                poly = poly - factor * self.ring.from_dict({varying: 1})
        return poly


def atom_expression(atom: Atom, argument: sympy.Expr) -> sympy.Expr:
    """Return the atom's function, applied to a SymPy argument.

    This gives an atom back to SymPy, or, with a new variable as the argument, the function to be expanded in
    a series.
    """
    if atom.kind == "power":
        return exact_power(argument, sympy_fraction(atom.detail))
    if atom.kind == "inverse":
        return argument**-1
    if atom.kind == "group":
        return argument
    return apply(getattr(sympy, atom.kind), argument)


def _non_polynomial(expression: sympy.Expr) -> Iterator[sympy.Expr]:
    """Yield the parts of the expression that will need atoms, so that an `Algebra` can make room for them.

    An `Enclosed` is a number of which only bounds are known. A `Constant` is a symbol that hides a constant
    expression, its `definition`, from SymPy's simplifications.
    """
    for node in expression.atoms(sympy.Function, sympy.Pow, sympy.NumberSymbol, Enclosed, Constant):
        if isinstance(node, Constant):
            yield from _non_polynomial(node.definition)
        elif not (node.is_Pow and node.exp.is_Integer and node.exp > 0):
            yield node
