"""A derivation as data: steps of prose and equations, which the terminal and LaTeX both render."""

from __future__ import annotations

import dataclasses
import itertools
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import sympy as sp

from symobs.algebra.field import Field, Vector
from symobs.algebra.ring import Fraction
from symobs.model.names import counted
from symobs.model.writer import is_short, number_text, text

# Intermediate results above this many terms are described by their size. Final ones are always whole.
MOST_TERMS_SHOWN = 120
_MOST_NAMED = 45
_LONGEST_RUN = 8
_LONGEST_CONDITION = 80

_PLAIN = {
    **{
        r"\tau": "τ",
        r"\gamma": "γ",
        r"\xi": "ξ",
        r"\psi": "ψ",
        r"\zeta": "ζ",
        r"\partial": "∂",
        r"\sum": "Σ",
    },
    **{
        r"\le": "≤",
        r"\infty": "∞",
        r"\ge": "≥",
        r"\ne": "≠",
        r"\dots": "…",
        r"\circ": "∘",
        r"\cdot": "·",
        r"\varphi": "φ",
        r"\chi": "χ",
        r"\kappa": "κ",
        r"\lambda": "λ",
        r"\rho": "ρ",
        r"\sigma": "σ",
        r"\theta": "θ",
        r"\Gamma": "Γ",
        r"\int": "∫",
        r"\Lambda": "Λ",
        r"\Phi": "Φ",
        r"\Psi": "Ψ",
        r"\|": "‖",
        r"\,": " ",
        r"\ ": " ",
    },
    **{r"\operatorname": "", r"\text": ""},
}


class Notation(sp.Symbol):
    """A piece of the derivation's own notation. Its name is LaTeX, and never holds a user's text."""


class Rate(sp.Function):
    """The time derivative of a symbol, for the left of an equation."""


class Next(sp.Function):
    """The next value of a symbol in discrete time."""


class Partial(sp.Function):
    """The basis vector ∂/∂x. It does not commute, so that it stays behind its coefficient."""

    is_commutative = False


@dataclass(frozen=True)
class Verbatim:
    """A `text` that is shown as it is, such as a user's name for a system."""

    text: str


@dataclass(frozen=True)
class Text:
    """Prose in `parts`. A plain string may hold LaTeX between $ signs, and an expression is set inline."""

    parts: tuple[str | Verbatim | sp.Basic, ...]

    def __str__(self) -> str:
        return "".join(map(plain, self.parts))


@dataclass(frozen=True)
class Equation:
    left: sp.Basic
    right: sp.Basic
    relation: str = "="


@dataclass(frozen=True)
class Points:
    """A list of separate statements."""

    entries: tuple[Text, ...]


Item = Text | Equation | Points


@dataclass(frozen=True)
class Step:
    """A section of a derivation: its `title`, and its sentences and equations as `items`.

    A step that `is_part` belongs to the last one before it that is not. One that `is_model` states the system.
    """

    title: str
    items: tuple[Item, ...]
    is_part: bool = False
    is_model: bool = dataclasses.field(default=False, compare=False)


@dataclass(frozen=True)
class Derivation:
    """A document with a `title`. `summary` states the result, and the `steps` prove it."""

    title: Text
    summary: tuple[Text, ...]
    steps: tuple[Step, ...]


def say(*parts: str | Verbatim | sp.Basic | Text) -> Text:
    return Text(tuple(piece for part in parts for piece in (part.parts if isinstance(part, Text) else [part])))


def series(items: Iterable[str | sp.Basic | Text], last: str = " and ", whole: bool = False) -> Text:
    """ "a, b and c"."""
    items = list(items)
    if len(items) > _MOST_NAMED and not whole:
        items, last = [*items[: _MOST_NAMED - 5], f"{len(items) - _MOST_NAMED + 5} more"], " and "
    parts = [piece for item in items for piece in (", ", item)][1:]
    if len(parts) > 1:
        parts[-2] = last
    return say(*parts)


def provided(conditions: Iterable[sp.Rel]) -> Text:
    """The conditions that a sentence has room for, and a count of the others."""
    short, long = sp.sift(conditions, lambda condition: is_short(condition, _LONGEST_CONDITION), binary=True)
    return series(
        [
            *short,
            *(
                [f"{counted(len(long), 'longer condition')} in its 'region' hold{'s' * (len(long) == 1)}"]
                if long
                else []
            ),
        ]
    )


def at_values(values: Iterable[tuple[sp.Symbol, sp.Expr]], whole: bool = False) -> Text:
    return series((sp.Eq(symbol, value, evaluate=False) for symbol, value in values), ", ", whole)


def named(latex: str, right: sp.Basic, relation: str = "=") -> Equation:
    return Equation(Notation(latex), right, relation)


def about(latex: str, values: Any) -> Equation:
    """A matrix of numbers, to the six digits that a page shows."""
    return named(latex, rounded(values), "≈")


def rounded(values: Any) -> sp.ImmutableMatrix:
    return sp.ImmutableMatrix([[sp.Float(f"{float(value):.6g}", 17) for value in row] for row in values.tolist()])


def numbers(values: Iterable[int]) -> str:
    runs = [(value, len(list(run))) for value, run in itertools.groupby(values)]
    parts = (
        f"{value} [{count} times]" if count > _LONGEST_RUN else ", ".join([str(value)] * count) for value, count in runs
    )
    return f"({', '.join(parts)})"


def shown(field: Field, fraction: Fraction) -> sp.Expr:
    if fraction.size > MOST_TERMS_SHOWN:
        return Notation(rf"\text{{({fraction.size} terms)}}")
    return field.expression(fraction)


def shown_column(field: Field, vector: Vector) -> sp.ImmutableMatrix:
    return sp.ImmutableMatrix([shown(field, entry) for entry in vector])


def lie_name(output: int, order: int, along: str = "f") -> str:
    power = "" if order == 1 else f"^{{{order}}}"
    return f"L_{along}{power} h_{{{output + 1}}}" if order else f"h_{{{output + 1}}}"


def ad_name(output: int, order: int, along: str = "-f") -> str:
    power = "" if order == 1 else f"^{{{order}}}"
    return (rf"\operatorname{{ad}}_{{{along}}}{power} " if order else "") + rf"\tau_{{{output + 1}}}"


def plain(part: str | Verbatim | sp.Basic) -> str:
    """A part of a derivation as terminal text."""
    if isinstance(part, Verbatim):
        return part.text
    if isinstance(part, str):
        return re.sub(r"\$(.*?)\$", lambda match: _plain_mathematics(match[1]), part)
    if isinstance(part, sp.Eq) and part.rhs.is_number:
        return f"{plain(part.lhs)} = {number_text(part.rhs)}"
    if isinstance(part, sp.Expr) and part.is_number and (part.has(sp.I) or (part.is_Rational and part.q % 5 == 0)):
        return number_text(part)
    if isinstance(part, sp.MatrixBase) and part.cols == 1:
        return f"({', '.join(map(plain, part))})"
    if isinstance(part, Rate | Next):
        return text(part.args[0]) + ("'" if isinstance(part, Rate) else "[k+1]")
    return text(part.xreplace({item: sp.Symbol(_plain_mathematics(item.name)) for item in part.atoms(Notation)}))


def _plain_mathematics(latex: str) -> str:
    latex = re.sub(r"\\hat (\w)", r"\1_hat", latex.replace(r"^{\mathsf{T}}", "ᵀ"))
    latex = re.sub(r"\\dot (\w)", r"\1'", latex.replace(r"\partial ", "∂"))
    words = re.sub(r"\\[a-zA-Z]+|\\.", lambda match: _PLAIN.get(match[0], match[0][1:]), latex)
    return re.sub(r"([_^])\{([^{}]*[-+,][^{}]*)\}", r"\1(\2)", words).replace("{", "").replace("}", "")
