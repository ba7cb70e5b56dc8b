"""dx/dt, x² and x_{k+1} as the tokens of x', a power and x[k+1]. A declared name is never taken apart."""

from __future__ import annotations

import itertools
import re
import unicodedata
from collections.abc import Collection, Iterator, Sequence

from lark import Token

from symobs.model.characters import respelt, touches
from symobs.model.source import Source
from symobs.model.spelling import SUPERSCRIPTS, as_derivatives
from symobs.model.statements import CLOSING

_ORDER = r"[²³⁴-⁹]|(?:\^|\*\*)[1-9]"
_OF = rf"(?P<open>\( *)?(?P<name>[^\W\d{SUPERSCRIPTS}][^\W{SUPERSCRIPTS}]*)(?:\(t\))?(?(open) *\))"
_OVER_DT = rf" */ *dt(?P<below>{_ORDER})?"
_LEIBNIZ = (
    re.compile(rf"d(?P<above>{_ORDER})? *{_OF}{_OVER_DT}(?![\w.])"),
    re.compile(rf"d(?P<above>{_ORDER})?{_OVER_DT}(?!\w) *{_OF}(?!\w)"),
)
_PARTS = re.compile(f"([{SUPERSCRIPTS}]+)|[^{SUPERSCRIPTS}]+")


def in_plain_notation(
    statements: Sequence[list[Token]], text: str, source: Source, known: Collection[str]
) -> Iterator[list[Token]]:
    declared = {*known, *(name for statement in statements for name in _declared(statement))}
    for statement in statements:
        tokens = _with_primes(statement, text, source, declared)
        yield list(_with_indices([part for token in tokens for part in _parts(token, declared)], source))


def _declared(statement: Sequence[Token]) -> Iterator[str]:
    first, second = statement[:2]
    if first.type == "NAME" and second == "=":
        for name, _ in as_derivatives(first):
            yield from (name, first)
    elif first.type == "NAME" and (second.type == "PRIME" or second == "["):
        yield first
    elif first.type in ("_PARAMS", "_INPUTS", "_LET", "_OUTPUT"):
        depth = 0
        for previous, token in itertools.pairwise(statement):
            if not depth and (previous is first or previous == ","):
                yield token
            depth += (token in CLOSING) - (token in CLOSING.values())


def _with_primes(statement: Sequence[Token], text: str, source: Source, declared: set[str]) -> Iterator[Token]:
    place = 0
    while place < len(statement):
        token, end = statement[place], place + 1
        forms = _LEIBNIZ if token.type == "NAME" and token[0] == "d" else ()
        match = next(filter(None, (form.match(text, token.start_pos or 0) for form in forms)), None)
        while match and end < len(statement) and (statement[end].start_pos or 0) < match.end():
            end += 1
        parts = [part for part in statement[place:end] if part is token or part.startswith("dt")]
        if not match or (place and declared.issuperset(parts)):
            yield token
            place += 1
            continue
        above, below = (int(unicodedata.digit((match[side] or "1")[-1])) for side in ("above", "below"))
        if above != below:
            raise source.error(token, "The orders of this derivative differ. Write d²x/dt², or (dx/dt)^2 for a power.")
        if match.re is _LEIBNIZ[1] and statement[end].type in ("_POWER", "SUPERSCRIPT", "STAR", "SLASH"):
            message = f"It is ambiguous how far this derivative reaches. Write (d{match['name']}/dt) in brackets"
            raise source.error(token, f"{message}, or work out the derivative of the whole.")
        yield respelt(token, "NAME", match["name"])
        yield _spanning(statement[end - 1], token.end_pos, "PRIME", "'" * above)
        place = end


def _spanning(last: Token, start: int | None, kind: str, text: str) -> Token:
    token = respelt(last, kind, text)
    token.start_pos = start
    return token


def _parts(token: Token, declared: set[str]) -> Iterator[Token]:
    """Python counts ² as a letter, so the lexer gives x² as one name."""
    if token.type != "NAME" or token.isascii() or token in declared:
        yield token
        return
    start, column = token.start_pos or 0, token.column or 1
    for part in _PARTS.finditer(token):
        kind, (left, right) = "SUPERSCRIPT" if part[1] else "NAME", part.span()
        yield Token(kind, part[0], start + left, token.line, column + left, token.line, column + right, start + right)


def _with_indices(tokens: Sequence[Token], source: Source) -> Iterator[Token]:
    for previous, token, following in zip([tokens[-1], *tokens], tokens, [*tokens[1:], tokens[-1]], strict=False):
        if _is_subscripted(token, following):
            yield respelt(token, "NAME", token[:-1])
        elif token == "{" and not _is_subscripted(previous, token):
            raise source.error(token, "Braces hold a step, as in x_{k+1}. Write round brackets here.")
        elif token in ("{", "}"):
            yield respelt(token, *(("LSQB", "[") if token == "{" else ("RSQB", "]")))
        elif token.type == previous.type == "SUPERSCRIPT":
            raise source.error(token, "An exponent with several parts needs '^', as in x^(2 - 1).")
        else:
            yield token


def _is_subscripted(name: Token, brace: Token) -> bool:
    return brace == "{" and name.type == "NAME" and name[1:].endswith("_") and touches(name, brace)
