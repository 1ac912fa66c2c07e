"""Equations as plain text and as LaTeX."""

import re
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import sympy
from sympy.printing.latex import LatexPrinter, greek_letters_set, tex_greek_dictionary

from ..core.decimals import exact, in_decimals, rounded
from ..core.expressions import to_display, to_text
from ..core.symbolic import States

# A constant with more digits than this is long, and is worth writing as a coefficient times the equilibrium.
_MOST_DIGITS_OF_SHORT_CONSTANT = 6
# An equilibrium is found to more than this number of digits.
_DIGITS_OF_EQUILIBRIUM = 11
# A V that needs more characters than one line holds is printed last.
_LINE_IN_CHARACTERS = 100
_LATEX_LINE_IN_CHARACTERS = 90
_LATEX_LINE_IN_TERMS = 5
_LATEX_ESCAPES = {
    **{character: rf"\{character}" for character in "#$%&_{}"},
    "\\": r"\backslash ",
    "^": r"\hat{}",
    "~": r"\sim ",
    "<": "< ",
    ">": "> ",
}


@dataclass(frozen=True)
class Equations:
    """A model's equations for reading. Every digit is shown, so that the model printed is the model proved.

    `outputs` are the signals that are no states, by name. `symbols` are short names for the states.
    """

    states: States
    f: Sequence[sympy.Expr]
    V: sympy.Expr | None = None
    outputs: Mapping[str, sympy.Expr] = field(default_factory=dict)
    symbols: Sequence[str] = ()
    equilibrium: Sequence[float] | None = None

    def lines(self) -> list[str]:
        """One line of plain text for each rate, each output and V, and a legend for any short names."""
        rates = [f"{state.name}' = {to_display(rate)}" for state, rate in self._rates()]
        return [*rates, *(f"{name} = {to_display(side)}" for name, side in self._others()), *self._legend()]

    def latex(self, remarks: Sequence[str] = ()) -> str:
        """An `aligned` environment, with long sums and remarks broken into lines."""
        sides = [(rf"\frac{{d{latex(state)}}}{{dt}}", rate) for state, rate in self._rates()]
        sides += [(latex(name), side) for name, side in self._others()]
        rows = [f"{left} &= {_broken(right)}" for left, right in sides]
        for remark in (*self._legend(), *remarks):
            rows += [f"&{latex_text(line)}" for line in textwrap.wrap(remark, _LATEX_LINE_IN_CHARACTERS)]
        return "\\begin{aligned}\n" + " \\\\[0.8ex]\n".join(rows) + "\n\\end{aligned}"

    def with_long_V_apart(self) -> tuple["Equations", list[str]]:
        """The equations without a V that would dwarf them, and that V's line. A short V stays."""
        line = "" if self.V is None else f"V = {to_display(self.V.xreplace(self._short))}"
        return (self, []) if len(line) <= _LINE_IN_CHARACTERS else (replace(self, V=None), [line])

    @property
    def _short(self) -> dict[sympy.Symbol, sympy.Symbol]:
        """The short name of each state that has one."""
        pairs = zip(self.states, self.symbols, strict=False)
        return {state: sympy.Symbol(symbol) for state, symbol in pairs if symbol != state.name}

    def _rates(self) -> list[tuple[sympy.Symbol, sympy.Expr]]:
        """Each state with its right-hand side, under the short names, and in deviations if that helps."""
        short = self._short
        rates = in_deviations(
            [rate.xreplace(short) for rate in self.f],
            {short.get(x, x): c for x, c in zip(self.states, self.equilibrium or (), strict=False)},
        )
        return [(short.get(state, state), rate) for state, rate in zip(self.states, rates, strict=True)]

    def _others(self) -> list[tuple[sympy.Symbol, sympy.Expr]]:
        """The outputs and V, each with its name."""
        sides = [*self.outputs.items(), *([] if self.V is None else [("V", self.V)])]
        return [(sympy.Symbol(name), side.xreplace(self._short)) for name, side in sides]

    def _legend(self) -> list[str]:
        """A line that says what the short names stand for, or no line if there are none."""
        pairs = [f"{short} is {state}" for state, short in self._short.items()]
        return [f"Here {', '.join(pairs)}."] if pairs else []


def equation_lines(states: States, f: Sequence[sympy.Expr], V: sympy.Expr | None = None) -> list[str]:
    """The lines of plain text for equations that belong to no `Model`, such as the demo's true system."""
    return Equations(states, f, V).lines()


def in_deviations(f: Sequence[sympy.Expr], equilibrium: Mapping[sympy.Symbol, float]) -> list[sympy.Expr]:
    """The same sums, with a*(x - c) in place of a*x where that shortens the constant term.

    SymPy multiplies a*(x - c) out, which leaves a constant with many digits. The centre c is one that other
    terms already hold, as in (x - c)**2, or else the equilibrium.
    """
    inner_sums = set().union(*(rate.atoms(sympy.Add) - {rate} for rate in f))
    shifts = sorted((node.as_coeff_Add() for node in inner_sums), key=str)
    centres = {x: -constant for constant, x in shifts if x.is_Symbol}
    if centres:
        return [_regrouped(rate, centres) for rate in f]
    at_rest = {x: sympy.Float(rounded(c, _DIGITS_OF_EQUILIBRIUM)) for x, c in equilibrium.items() if c}
    return [_regrouped(rate, at_rest) if _has_long_constant(rate) else rate for rate in f]


def _has_long_constant(rate: sympy.Expr) -> bool:
    constant = float(rate.as_coeff_Add()[0])
    return rounded(constant, _MOST_DIGITS_OF_SHORT_CONSTANT) != constant


def _regrouped(rate: sympy.Expr, centres: Mapping[sympy.Expr, sympy.Expr]) -> sympy.Expr:
    """Exactly the same rate with its linear terms about these centres, if its constant is then shorter."""
    constant, rest = rate.as_coeff_Add()
    remainder, terms = exact(constant), []
    for term in sympy.Add.make_args(rest):
        factor, x = term.as_coeff_Mul()
        if x in centres:
            remainder += exact(factor) * exact(centres[x])
            term = sympy.Mul(factor, x - centres[x], evaluate=False)
        terms.append(term)
    if remainder == exact(constant) or len(to_text(in_decimals(remainder))) >= len(to_text(constant)):
        return rate
    if remainder:
        terms.append(in_decimals(remainder))
    return sympy.Add(*terms, evaluate=False)


def latex(expression: sympy.Expr) -> str:
    """One expression, for math mode."""
    text = str(_Latex({"mul_symbol": r"\,"}).doprint(expression))
    return re.sub(r"(?<![\d.])1\.0\\,", "", text)


def latex_text(text: str) -> str:
    """Text for math mode that stays text. Special characters stand outside `\\text`, where TeX and
    MathJax agree on their escapes."""
    pieces = re.split(r"([#$%&_{}\\^~<>])", " ".join(text.split()))
    return "".join(_LATEX_ESCAPES.get(piece) or rf"\text{{{piece}}}" for piece in pieces if piece)


def _broken(expression: sympy.Expr) -> str:
    """A sum in LaTeX, broken into lines."""
    terms = [latex(term) for term in expression.as_ordered_terms()]
    signed = [terms[0], *(term if term.startswith("-") else f"+ {term}" for term in terms[1:])]
    starts = range(0, len(signed), _LATEX_LINE_IN_TERMS)
    return r" \\ &\quad ".join(" ".join(signed[i : i + _LATEX_LINE_IN_TERMS]) for i in starts)


class _Latex(LatexPrinter):
    """SymPy's printer, with every digit of a float, and with x_dot as a dotted x. SymPy fixes the names."""

    def _print_Float(self, number: sympy.Float) -> str:
        mantissa, _, exponent = to_display(number).partition("e")
        return mantissa + (rf" \cdot 10^{{{int(exponent)}}}" if exponent else "")

    def _print_Symbol(self, symbol: sympy.Symbol, style: str = "plain") -> str:
        rate = re.fullmatch(r"(.+)_(d{1,3})ot", symbol.name)
        signal = self._print_Symbol(sympy.Symbol(rate[1])) if rate else ""
        # A dot over a whole word is too easily missed, so a word keeps its ending.
        if rate and not signal.startswith(r"\mathrm"):
            # The dots go over the letter, and its index stays outside.
            letter, mark, index = signal.rpartition("_{")
            letter, index = (letter, mark + index) if mark else (index, "")
            return rf"\{rate[2]}ot{{{letter}}}{index}"
        # SymPy's own rules read a name such as "lambdabar" or "xdot" as an accent.
        stem, index = re.fullmatch(r"(.+?)_?(\d*)", symbol.name).groups()  # type: ignore[union-attr]
        if stem in greek_letters_set or stem in tex_greek_dictionary:
            stem = "{" + tex_greek_dictionary.get(stem, f"\\{stem}") + "}"
        elif len(stem) > 1 or stem == "_":
            stem = r"\mathrm{" + stem.replace("_", r"\_") + "}"
        return f"{stem}_{{{index}}}" if index else stem
