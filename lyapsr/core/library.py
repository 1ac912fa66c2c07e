"""Libraries: the candidate terms from which the equations f and the Lyapunov function V are built."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeAlias

import numpy as np
import sympy

from ..errors import InputError
from .checks import MAX_LIBRARY_TERMS, Array, Mask, quoted_text, whole_number
from .exact_numbers import decimal, exact
from .expressions import numeric, numeric_jacobian, to_text
from .parsing import ExpressionLike, parse
from .symbolic import Function, States, apply, shield

# `apply` builds a function of an argument without any simplification that may be false.
_ANTIDERIVATIVES: dict[Function, Function] = {
    sympy.sin: lambda u: -apply(sympy.cos, u),
    sympy.cos: lambda u: apply(sympy.sin, u),
    sympy.exp: lambda u: apply(sympy.exp, u),
    sympy.sinh: lambda u: apply(sympy.cosh, u),
    sympy.tanh: lambda u: apply(sympy.log, apply(sympy.cosh, u)),
}


@dataclass(frozen=True)
class Library:
    """Candidate terms, not yet tied to state names. Libraries and lists of terms add and subtract."""

    degree: int | None = None  # of the monomials; None means that there are none
    trigonometric: bool = False
    expressions: tuple[ExpressionLike, ...] = ()
    # Further parts, each a pair of a library and what was subtracted from it. The terms that are left can
    # only be listed once the states are known.
    differences: tuple[tuple["Library", "Library"], ...] = field(default=(), kw_only=True)

    def __add__(self, other: "LibraryLike") -> "Library":
        other = as_library(other)
        return Library(
            max((part.degree for part in (self, other) if part.degree is not None), default=None),
            self.trigonometric or other.trigonometric,
            self.expressions + other.expressions,
            differences=self.differences + other.differences,
        )

    def __radd__(self, other: "LibraryLike") -> "Library":
        # sum() starts from 0.
        return self if isinstance(other, int) and other == 0 else as_library(other) + self

    def __sub__(self, other: "LibraryLike") -> "Library":
        return Library(differences=((self, as_library(other)),))

    def __rsub__(self, other: "LibraryLike") -> "Library":
        return as_library(other) - self

    def __repr__(self) -> str:
        """Return the Python expression that builds this library, as reports and messages show it."""
        parts: list[str] = []
        for whole, subtracted in self.differences:
            is_only_monomials = subtracted == Library(subtracted.degree)
            is_only_a_list = subtracted == Library(expressions=subtracted.expressions)
            subtrahend = f"{subtracted!r}" if is_only_monomials or is_only_a_list else f"({subtracted!r})"
            text = f"{whole!r} - {subtrahend}"
            # Without its brackets, a later difference would also take from what stands before it.
            parts.append(f"({text})" if parts else text)
        if self.degree is not None:
            parts.append(f"polynomial({self.degree})")
        if self.trigonometric:
            parts.append("trigonometric()")
        if self.expressions:
            parts.append(repr([str(expression) for expression in self.expressions]))
        return " + ".join(parts) or "[]"

    @property
    def unreduced(self) -> "Library":
        """The library without its subtractions. `fit` warns if that would explain the data better."""
        return sum((whole.unreduced for whole, _ in self.differences), replace(self, differences=()))

    def removed(self, states: States) -> set[sympy.Expr]:
        """Return the terms that were subtracted and not added again, so that a fit can keep them out."""
        return set(self.unreduced.terms(states)) - set(self.terms(states)) if self.differences else set()

    def terms(
        self, states: States, centre: Sequence[sympy.Expr | float] | None = None
    ) -> tuple[sympy.Expr, ...]:
        """List the distinct terms: monomials by degree, sine and cosine of each state, then the user's own.

        With a `centre`, the monomials are in the deviations from it. The other terms stay as written.
        """
        if self.differences:
            return self._remaining_terms(states, centre)
        term_count = len(self.expressions)
        if self.trigonometric:
            term_count += 2 * len(states)
        if self.degree is not None:
            term_count += math.comb(len(states) + self.degree, len(states))
        if not 1 <= term_count <= MAX_LIBRARY_TERMS:
            raise InputError(
                f"The library has {term_count:,} terms in {len(states)} states, and lyapsr takes 1 to "
                f"{MAX_LIBRARY_TERMS:,}. Change the degree, or list the terms that you expect."
            )
        bases = list(states) if centre is None else [s - c for s, c in zip(states, centre, strict=True)]
        degrees = () if self.degree is None else range(self.degree + 1)
        terms = [
            sympy.Mul(*factors)
            for degree in degrees
            for factors in itertools.combinations_with_replacement(bases, degree)
        ]
        if self.trigonometric:
            terms += [function(state) for state in states for function in (sympy.sin, sympy.cos)]
        terms += [parse(source, states, what="The term") for source in self.expressions]
        if any(term.is_zero for term in terms):
            raise InputError("The library holds a term that is zero everywhere. Remove it.")
        return tuple(dict.fromkeys(terms))

    def _remaining_terms(
        self, states: States, centre: Sequence[sympy.Expr | float] | None
    ) -> tuple[sympy.Expr, ...]:
        """List the terms of a library with subtractions. Subtracting x² also takes out (x - centre)²."""
        kept = self._uncentred_terms(states)
        if not kept:
            raise InputError(f"The library {self!r} has no term left. Subtract fewer.")
        whole = self.unreduced
        uncentred = {}
        if whole.degree is not None:
            monomials = Library(whole.degree)
            uncentred = dict(zip(monomials.terms(states, centre), monomials.terms(states), strict=True))
        return tuple(term for term in whole.terms(states, centre) if uncentred.get(term, term) in kept)

    def _uncentred_terms(self, states: States) -> set[sympy.Expr]:
        """Return the terms that the subtractions leave, about zero. Naming an absent term is an error."""
        added = replace(self, differences=())
        found = set() if added == Library() else set(added.terms(states))
        for whole, subtracted in self.differences:
            terms = whole._uncentred_terms(states)
            for source in subtracted.expressions:
                if parse(source, states, what="The term") not in terms:
                    raise InputError(
                        f"The term {quoted_text(source)} is not in {whole!r}, so it cannot be subtracted. "
                        "Check its spelling, or leave it out."
                    )
            found |= terms - subtracted._uncentred_terms(states)
        return found


LibraryLike: TypeAlias = Library | ExpressionLike | Iterable[Library | ExpressionLike]


def polynomial(degree: int) -> Library:
    """All monomials of the states up to a degree, the constant included.

    Parameters
    ----------
    degree : int
        The highest total degree.

    Returns
    -------
    Library
        Other libraries and lists of terms can be added to it, and subtracted from it.

    Examples
    --------
    >>> import lyapsr
    >>> lyapsr.polynomial(2) + ["sqrt(h)"]
    polynomial(2) + ['sqrt(h)']
    >>> lyapsr.polynomial(3) - ["Q**3"]
    polynomial(3) - ['Q**3']
    """
    return Library(degree=whole_number(degree, "degree", minimum=0))


def trigonometric() -> Library:
    """The sine and cosine of each state.

    Returns
    -------
    Library
        It can be added to other libraries, and to lists of terms.

    Examples
    --------
    >>> import lyapsr
    >>> lyapsr.trigonometric() + lyapsr.polynomial(1)
    polynomial(1) + trigonometric()
    """
    return Library(trigonometric=True)


def as_library(source: LibraryLike) -> Library:
    """Return a `Library`, from a library, an expression, or a list of either."""
    if isinstance(source, Library):
        return source
    if isinstance(source, str | sympy.Expr):
        return Library(expressions=(source,))
    if not isinstance(source, Iterable):
        raise InputError(
            f"{source!r} is no library. Use polynomial(degree), trigonometric(), a list of terms such as "
            "['x1', 'exp(-x1)'], or a sum of these."
        )
    # A set is sorted, so that the terms come in the same order in every process.
    source = sorted(source, key=str) if isinstance(source, set | frozenset) else source
    parts = (item if isinstance(item, Library) else Library(expressions=(item,)) for item in source)
    return sum(parts, Library())


def term_values(terms: Sequence[sympy.Expr], states: States, points: Array) -> Array:
    """Evaluate the terms as `(points, terms)`. One that is undefined at a point is an `InputError`."""
    values = numeric(terms, states)(points)
    _require_defined(np.isfinite(values), "The term", terms, states, points)
    return values


def term_gradients(terms: Sequence[sympy.Expr], states: States, points: Array) -> Array:
    """Evaluate the gradients as `(points, terms, states)`. An undefined one is an `InputError`.

    `fit_miqcp` needs those of the terms of V, to write V̇ = ∇V·f at each sample.
    """
    gradients = numeric_jacobian(terms, states)(points)
    _require_defined(np.isfinite(gradients.sum(axis=-1)), "The gradient of the term", terms, states, points)
    return gradients


def combine(coefficients: Iterable[float], terms: Sequence[sympy.Expr]) -> sympy.Expr:
    """Return the sum of the terms times their coefficients, as an equation or a V is written out.

    Like terms are added as fractions, so that 0.1 x + 0.2 x gives 0.3 x and not 0.30000000000000004 x.
    """
    sums: dict[sympy.Expr, sympy.Expr] = defaultdict(lambda: sympy.S.Zero)
    for coefficient, term in zip(coefficients, terms, strict=True):
        if not coefficient:
            continue
        for part in sympy.Add.make_args(term):
            factor, function = part.as_coeff_Mul()
            sums[function] += decimal(coefficient) * exact(factor)
    return sympy.Add(*(sympy.Float(float(total)) * function for function, total in sums.items() if total))


def _require_defined(
    finite: Mask, what: str, terms: Sequence[sympy.Expr], states: States, points: Array
) -> None:
    """Raise `InputError` for the first term and point at which `finite` `(points, terms)` is false."""
    if not finite.all():
        row, column = np.argwhere(~finite)[0]
        where = ", ".join(f"{state} = {value:.6g}" for state, value in zip(states, points[row], strict=True))
        raise InputError(
            f"{what} {to_text(terms[column])} is undefined at {where} (sample {row}). "
            "Remove it from the library, or keep to data on which it is defined."
        )


def potential(term: sympy.Expr) -> sympy.Expr | None:
    """Return the integral of g(u) over u, if the term is g(u) with g in `_ANTIDERIVATIVES`, or else None.

    An energy that is built from these potentials often makes a short Lyapunov function.
    """
    if term.func not in _ANTIDERIVATIVES or not term.free_symbols:
        return None
    return _ANTIDERIVATIVES[term.func](shield(term.args[0]))
