"""Prose, equations and tables as HTML with MathML. All text is escaped here."""

from __future__ import annotations

import html
import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import sympy as sp

from symobs.analysis.derivation import Derivation, Equation, Item, Points, Text, Verbatim, say
from symobs.render.latex import taken_letters
from symobs.render.latex_math import RELATIONS, MathPrinter, set_apart, width
from symobs.render.mathml import mathml

# In ems. A wider sum may break between its terms, and a wider matrix is listed by its entries.
_WIDEST_UNBROKEN, _WIDEST_MATRIX = 12.0, 60.0
_MOST_ROWS = 24
_BEFORE_PUNCTUATION = re.compile(r"<math>(?:(?!</math>).)*</math>[,.;:)]+")


@dataclass(frozen=True)
class Table:
    """The first row has the titles, and the first column the labels. A string is shown as it is."""

    rows: Sequence[Sequence[str | Text]]
    is_numeric: bool = True


@dataclass(frozen=True)
class Heading:
    text: Text


Block = Item | Table | Heading


def escaped(text: str) -> str:
    """A dollar sign stands alone in an element, so that a notebook's MathJax does not pair it with the next."""
    return html.escape(text).replace("$", "<span>$</span>")


class Typesetter:
    """One serves a whole page, so that a name looks the same all over it."""

    def __init__(self, content: Sequence[Block | Derivation]) -> None:
        self._taken = taken_letters(tuple(content))
        self._latex = MathPrinter(self._taken, any_script=True).doprint

    def blocks(self, blocks: Sequence[Block]) -> str:
        pieces = []
        for is_equation, group in itertools.groupby(
            _whole_sentences(blocks), lambda block: isinstance(block, Equation)
        ):
            written = "\n".join(map(self._block, group))
            pieces.append(f'<div class="equations">\n{written}\n</div>' if is_equation else written)
        return "\n".join(pieces)

    def derivation(self, derivation: Derivation) -> str:
        pieces = [self.blocks([Points(derivation.summary)])]
        if self._taken:
            letters = ", ".join(mathml(set_apart(letter, self._taken)) for letter in sorted(self._taken))
            pieces.append(
                f"<p>Where the model uses a letter too, this text's own is set in another type: {letters}.</p>"
            )
        for step in derivation.steps:
            tag = "h4" if step.is_part else "h3"
            pieces += [f"<{tag}>{self._words(step.title)}</{tag}>", self.blocks(step.items)]
        return "\n".join(pieces)

    def prose(self, text: Text) -> str:
        pieces = []
        for part in text.parts:
            if isinstance(part, str):
                pieces.append(self._words(part))
            else:
                pieces.append(escaped(part.text) if isinstance(part, Verbatim) else self._inline(part))
        # A line would otherwise break between a formula and its comma.
        return _BEFORE_PUNCTUATION.sub(r'<span class="joined">\g<0></span>', "".join(pieces))

    def _block(self, block: Block) -> str:
        if isinstance(block, Equation):
            return "\n".join(self._equation(block))
        if isinstance(block, Points):
            return f"<ul>{''.join(f'<li>{self.prose(entry)}</li>' for entry in block.entries)}</ul>"
        if isinstance(block, Table):
            return self._table(block)
        if isinstance(block, Heading):
            return f'<p class="heading">{self.prose(block.text)}</p>'
        return f"<p>{self.prose(block)}</p>"

    def _words(self, words: str) -> str:
        pieces = re.split(r"\$(.*?)\$", words)
        return "".join(
            mathml(set_apart(piece, self._taken)) if place % 2 else escaped(piece) for place, piece in enumerate(pieces)
        )

    def _table(self, table: Table) -> str:
        def cell(content: str | Text, is_title: bool) -> str:
            tag = "th" if is_title else "td"
            return f"<{tag}>{escaped(content) if isinstance(content, str) else self.prose(content)}</{tag}>"

        rows = (
            f"<tr>{''.join(cell(content, not i or not j) for j, content in enumerate(row))}</tr>"
            for i, row in enumerate(table.rows)
        )
        kind = "numbers" if table.is_numeric else "words"
        return f'<div class="wide"><table class="{kind}">{"".join(rows)}</table></div>'

    def _inline(self, value: sp.Basic) -> str:
        if isinstance(value, sp.MatrixBase) and value.cols == 1 and value.rows > 1:
            entries = [self._terms(entry) for entry in value]
            entries[0][0] = f"({entries[0][0]}"
            entries[-1][-1] += r")^{\mathsf{T}}"
        else:
            entries = [self._terms(value)]
        return ", ".join("<wbr>".join(map(mathml, terms)) for terms in entries)

    def _equation(self, equation: Equation) -> Iterator[str]:
        left, right, relation = self._whole(equation.left), equation.right, RELATIONS[equation.relation]
        if not isinstance(right, sp.MatrixBase) or self._fits(right):
            yield _row(left, relation, self._terms(right))
            return
        entries = sorted(right.todok().items())
        for (i, j), entry in entries:
            yield _row(f"({left})_{{{i + 1}{f',{j + 1}' * (right.cols > 1)}}}", relation, self._terms(entry))
        if len(entries) < len(right):
            yield _row(rf"\text{{other entries of }} {left}", "=", ["0"])

    def _fits(self, matrix: sp.MatrixBase) -> bool:
        if max(matrix.shape) > _MOST_ROWS:
            return False
        columns = (max(width(self._latex(e)) for e in matrix.col(j)) for j in range(matrix.cols if matrix.rows else 0))
        return sum(columns) <= _WIDEST_MATRIX

    def _whole(self, value: sp.Basic) -> str:
        if not isinstance(value, sp.MatrixBase):
            return self._latex(value)
        if not len(value):
            return r"(\,)"
        body = r" \\ ".join(" & ".join(map(self._latex, row)) for row in value.tolist())
        return rf"\left(\begin{{matrix}} {body} \end{{matrix}}\right)"

    def _terms(self, value: sp.Basic) -> list[str]:
        """The pieces between which a line may break. A browser breaks no formula by itself."""
        whole = self._whole(value)
        if isinstance(value, sp.MatrixBase) or width(whole) <= _WIDEST_UNBROKEN:
            return [whole]
        if isinstance(value, sp.Rel):
            relation = r"\neq" if value.rel_op == "!=" else {"==": "=", "<=": r"\le", ">=": r"\ge"}.get(value.rel_op)
            return [*self._terms(value.lhs), f"{{}} {relation or value.rel_op} {{}}", *self._terms(value.rhs)]
        if not value.is_Add:
            return [whole]
        terms: list[str] = []
        for term in value.as_ordered_terms():
            is_negative = term.could_extract_minus_sign()
            size = -term if is_negative else term
            sign = ("{} - " if is_negative else "{} + ") if terms else "- " * is_negative
            terms.append(sign + (rf"\left({self._latex(size)}\right)" if size.is_Add else self._latex(size)))
        return terms


def _whole_sentences(blocks: Sequence[Block]) -> list[Block]:
    """A sentence that runs on in the next piece of prose shares its paragraph."""
    joined: list[Block] = []
    for block in blocks:
        last = joined[-1] if joined else None
        if isinstance(block, Text) and isinstance(last, Text) and not _is_finished(last):
            joined[-1] = say(last, " ", block)
        else:
            joined.append(block)
    return joined


def _is_finished(text: Text) -> bool:
    end = text.parts[-1] if text.parts else ""
    return isinstance(end, Verbatim) or (isinstance(end, str) and end.rstrip().endswith("."))


def _row(left: str, relation: str, terms: Sequence[str]) -> str:
    right = "<wbr>".join(mathml(term, True) for term in terms)
    return f"<div>{mathml(left, True)}</div><div>{mathml(f'{{}} {relation} {{}}', True)}</div><div>{right}</div>"
