"""Expressions as LaTeX, in the user's own symbols, and an estimate of how wide they are."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable, Collection, Iterable, Sequence
from decimal import Decimal

import sympy as sp
from sympy.printing.latex import LatexPrinter

from symobs.analysis.derivation import Notation
from symobs.model.cases import Case, Table, TableSlope
from symobs.model.writer import long_decimal

RELATIONS = {"=": "=", "≡": r"\equiv", "≈": r"\approx", "≤": r"\le"}
_LOWER_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi "
    "rho sigma tau upsilon phi chi psi omega"
)
_UPPER_GREEK = "Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
_GREEK = {*_LOWER_GREEK.split(), *_UPPER_GREEK.split(), "varphi", "vartheta", "varepsilon"}
# The letters of the general formulas that stand for the model's states, signals and time are not set apart.
_SHARED_LETTERS = set("tuvwxyz")
_LETTER = re.compile(r"\\(?:text|operatorname|mathcal|mathsf|mathrm)\{[^}]*\}|\\[a-zA-Z]+|[a-zA-Z]")
_ACCENTS = {"hat": "hat", "ddot": "ddot", "dot": "dot", "bar": "bar", "tilde": "tilde"}
_ACCENT = re.compile(rf"(.+?)(_?)({'|'.join(_ACCENTS)})")


def character_latex(character: str, any_script: bool = False) -> str:
    """One character of a name, for mathematics mode. pdflatex has no other scripts, so there those show their code."""
    if character.isascii():
        return r"\_" if character == "_" else character
    base = unicodedata.normalize("NFKD", character)[0]
    words = unicodedata.name(base, "").split()
    if words[:1] == ["GREEK"]:
        letter = words[-1].lower().replace("lamda", "lambda")
        letter = letter.capitalize() if "CAPITAL" in words else letter
        if letter in _GREEK:
            return f"\\{letter} "
    if any_script:
        return rf"\text{{{character}}}"
    return base if base.isascii() and base.isalnum() else rf"\mathrm{{u{ord(character):04X}}}"


def _letters(word: str, any_script: bool) -> str:
    return "".join(character_latex(character, any_script) for character in word)


def _word(word: str, font: str, any_script: bool) -> str:
    if word in _GREEK:
        return f"\\{word}"
    letters = _letters(word, any_script).strip()
    return letters if len(word) == 1 or word.isdigit() else f"\\{font}{{{letters}}}"


def _spelled_out(name: str, any_script: bool) -> str:
    return rf"\mathit{{{_letters(name, any_script)}}}"


def name_latex(name: str, any_script: bool = False) -> str:
    """x1 is x_1, theta and θ are Greek, k_on has an upright subscript, and x1_hat and xdot have accents."""
    accents = []
    while (match := _ACCENT.fullmatch(name)) and (
        match[2] or len(match[1].rstrip("0123456789")) == 1 or match[1] in _GREEK
    ):
        name = match[1]
        accents.append(_ACCENTS[match[3]])
    head, *tails = name.split("_")
    if not head or not all(tails):
        latex, subscripts = _spelled_out(name, any_script), []
    else:
        stem = head.rstrip("0123456789")
        subscripts = [_word(part, "mathrm", any_script) for part in (head[len(stem) :], *tails) if part]
        latex = _word(stem, "mathit", any_script)
    for accent in reversed(accents):
        latex = f"\\{accent}{{{latex}}}"
    return f"{latex}_{{{','.join(subscripts)}}}" if subscripts else latex


def with_dot(latex: str) -> str:
    head, mark, subscript = latex.partition("_{")
    return rf"\dot{{{head}}}{mark}{subscript}"


def clashing(names: Iterable[str], notation: Iterable[str]) -> set[str]:
    """The letters of a derivation's own notation that the model uses too."""
    letters = {letter for latex in notation for letter in _LETTER.findall(latex)} - _SHARED_LETTERS
    return {name_latex(name).partition("_{")[0] for name in names} & letters


def set_apart(latex: str, taken: Collection[str]) -> str:
    """The notation with those letters in another type."""

    def changed(match: re.Match[str]) -> str:
        font = r"\boldsymbol" if match[0].startswith("\\") else r"\mathsf"
        return f"{{{font}{{{match[0]}}}}}" if match[0] in taken else match[0]

    return _LETTER.sub(changed, latex)


class MathPrinter(LatexPrinter):
    """One printer serves a document, so that two names never look the same in it."""

    def __init__(self, taken: Collection[str] = (), any_script: bool = False) -> None:
        self._taken, self._any_script = taken, any_script
        super().__init__({"inv_trig_style": "full", "ln_notation": True, "imaginary_unit": "rj"})
        self._owners: dict[str, str] = {}
        # A page that lists each table's points apart gives the table a name.
        self.table_name: Callable[[Table], str] | None = None

    def _print_Symbol(self, symbol: sp.Symbol, style: str = "plain") -> str:
        if isinstance(symbol, Notation):
            return set_apart(symbol.name, self._taken)
        latex = name_latex(symbol.name, self._any_script)
        is_own = self._owners.setdefault(latex, symbol.name) == symbol.name
        return latex if is_own else _spelled_out(symbol.name, self._any_script)

    _print_Dummy = _print_Symbol

    def _print_Side(self, side: sp.Expr, exp: str | None = None) -> str:
        return self._print_Case(side.as_case(), exp)

    def _print_Case(self, case: Case, exp: str | None = None) -> str:
        rows = (
            rf"{self._print(value)} & "
            + (r"\text{otherwise}" if test is None else rf"\text{{if }} {self._print(test)}")
            for value, test in case.branches()
        )
        body = r" \\ ".join(rows)
        return rf"\left\{{\begin{{array}}{{ll}} {body} \end{{array}}\right\}}" + (f"^{{{exp}}}" if exp else "")

    _print_ClosedCase = _print_Case

    def _print_Table(self, table: Table, exp: str | None = None) -> str:
        prime, argument = "'" * isinstance(table, TableSlope), self._print(table.args[0])
        if self.table_name is not None:
            latex = rf"{self.table_name(table)}{prime}\left({argument}\right)"
        else:
            knots, values = map(self._abridged, zip(*table.points, strict=True))
            latex = rf"\text{{interp1}}{prime}\left([{knots}], [{values}], {argument}\right)"
        return latex + (f"^{{{exp}}}" if exp else "")

    _print_TableSlope = _print_Table

    def _abridged(self, entries: Sequence[sp.Expr]) -> str:
        shown = list(map(self._print, entries))
        return ", ".join(shown if len(shown) <= 5 else [*shown[:2], r"\dots", shown[-1]])

    def _print_Rate(self, rate: sp.Expr) -> str:
        return with_dot(self._print(rate.args[0]))

    def _print_Partial(self, partial: sp.Expr) -> str:
        return rf"\partial_{{{self._print(partial.args[0])}}}"

    def _print_Next(self, following: sp.Expr) -> str:
        return f"{self._print(following.args[0])}[k+1]"

    def _print_Rational(self, number: sp.Rational) -> str:
        return _decimal(number) or super()._print_Rational(number)

    def _print_Float(self, number: sp.Float) -> str:
        return _decimal(number)

    def _print_ComplexRootOf(self, root: sp.Expr) -> str:
        return rf"\operatorname{{root}}_{{{root.index + 1}}}\left({self._print(root.expr)}\right)"

    def _print_Mul(self, product: sp.Mul) -> str:
        coefficient, rest = product.as_coeff_Mul()
        if not _decimal(coefficient):
            return super()._print_Mul(product)
        factors = rf"\left({self._print(rest)}\right)" if rest.is_Add else self._print(rest)
        return _decimal(coefficient) + (r" \cdot " if factors[0].isdigit() else r"\, ") + factors

    def _print_Exp1(self, _: sp.Expr, exp: str | None = None) -> str:
        return r"\mathrm{e}"

    def _print_ExpBase(self, power: sp.Expr, exp: str | None = None) -> str:
        argument = self._print(power.args[0])
        latex = rf"\exp\left({argument}\right)" if r"\frac" in argument else rf"\mathrm{{e}}^{{{argument}}}"
        return self._do_exponent(latex, exp)


def _decimal(number: sp.Expr) -> str:
    """4.61 as it was typed, and a float to six digits. Halves and quarters read better as fractions."""
    if number.is_Float:
        digits = f"{float(number):.6g}"
    elif number.is_Rational and number.q % 5 == 0 and 10**6 % number.q == 0 and abs(number.p) <= 10**12:
        digits = format(Decimal(number.p) / Decimal(number.q), "f")
    else:
        digits = long_decimal(number)
    mantissa, _, exponent = digits.partition("e")
    return rf"{mantissa} \cdot 10^{{{int(exponent)}}}" if exponent else mantissa


_TOKEN = re.compile(r"\\[a-zA-Z]+|\\.|\S")
# The innermost rows of cases, which are as wide as the widest of them.
_CASES = re.compile(r"\\begin\{array\}\{ll\}((?:(?!\\begin).)*?)\\end\{array\}")
_WIDTHS = {
    **dict.fromkeys(("+", "-"), 1.25),
    **dict.fromkeys(("=", "<", ">", r"\neq", r"\le", r"\ge", r"\leq", r"\geq", r"\sum"), 1.45),
    **dict.fromkeys((r"\left", r"\right", r"\,"), 0.3),
    **dict.fromkeys(
        (
            r"\mathrm",
            r"\mathit",
            r"\mathsf",
            r"\boldsymbol",
            r"\mathcal",
            r"\operatorname",
            r"\text",
            *(f"\\{a}" for a in _ACCENTS),
        ),
        0.05,
    ),
    **dict.fromkeys("mw", 0.88),
    **dict.fromkeys("MW", 1.1),
    **dict.fromkeys("()[],.|", 0.45),
    **dict.fromkeys("0123456789", 0.5),
    **{f"\\{letter}": 0.7 for letter in (*_GREEK, "partial")},
    r"\sqrt": 1.2,
    r"\qquad": 2.0,
}


def width(latex: str) -> float:
    """In ems, erring on the wide side."""
    while cases := _CASES.search(latex):
        latex = latex[: cases.start()] + max(cases[1].split(r" \\ "), key=width) + "MM" + latex[cases.end() :]
    tokens = _TOKEN.findall(latex)[::-1]

    def group(scale: float) -> float:
        token = tokens.pop()
        if token == "{":
            total = 0.0
            while tokens[-1] != "}":
                total += group(scale)
            tokens.pop()
            return total
        if token == r"\frac":
            return max(group(scale), group(scale)) + 0.4
        if token in ("^", "_"):
            return group(max(0.8 * scale, 0.7)) + 0.05
        usual = 0.5 * len(token) if len(token) > 2 else 0.85 if token.isupper() else 0.58
        return scale * _WIDTHS.get(token, usual)

    total = 0.0
    while tokens:
        total += group(1.0)
    return total
