"""From text to a lark tree, with syntax errors in the user's terms."""

from __future__ import annotations

import functools
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import Any

from lark import Lark, Token, Tree, UnexpectedToken
from lark.lark import PostLex

from symobs.model.bounds import DEEPEST_EXPRESSION, TOO_DEEP
from symobs.model.characters import plain_text, tokens_of
from symobs.model.functions import FUNCTIONS
from symobs.model.names import suggestion
from symobs.model.notation import in_plain_notation
from symobs.model.source import Source
from symobs.model.spelling import as_derivatives
from symobs.model.statements import STATEMENTS, split
from symobs.model.tokens import with_implied_tokens

_EXPECTED = {
    "EQUAL": "'='",
    "RELATION": "a comparison such as '> 0'",
    "_EVERY": "'every'",
    "_FRAME": "'frame'",
    "_STATES": "'states'",
    "_INPUTS": "'inputs'",
    "TITLE": "the system's name",
    "NUMBER": "a number, a name or '('",
    "NAME": "a name",
    "LPAR": "'('",
}


class _KeepMarks(PostLex):
    """lark drops a terminal that no rule uses, unless it is named here."""

    always_accept = ("MARK",)

    def process(self, stream: Iterator[Token]) -> Iterator[Token]:
        return stream


@functools.cache
def _parser() -> Lark:
    package = Path(__file__).parent.parent
    # A wheel holds the grammar inside the package, a checkout beside it.
    folder = package / "grammar" if (package / "grammar").is_dir() else package.parent / "grammar"
    grammar = (folder / "model.lark").read_text(encoding="utf-8")
    return Lark(grammar, parser="lalr", lexer="basic", propagate_positions=True, postlex=_KeepMarks())


def parse_statements(source: Source, known: Collection[str] = ()) -> list[Tree[Token]]:
    """`known` holds the names that are declared outside the text."""
    text = plain_text(source)
    statements = list(split(list(tokens_of(text, _parser(), source)), source))
    parser: Any = _parser().parse_interactive()
    for statement in in_plain_notation(statements, text, source, known):
        tokens = with_implied_tokens(statement, source)
        for place, token in enumerate(tokens):
            try:
                parser.feed_token(token)
            except UnexpectedToken:
                if _is_implicit(tokens, place):
                    message = "Solve the equation for its highest derivative, as in x'' = (u - c*x' - k*x)/m."
                    raise source.error(tokens[0], message) from None
                raise source.error(*_bad_token(tokens[:place], token, parser.accepts())) from None
    trees = parser.feed_eof().children
    _check_depth(trees, source)
    return trees


def _check_depth(trees: list[Tree[Token]], source: Source) -> None:
    for _ in range(DEEPEST_EXPRESSION):
        trees = [child for tree in trees for child in tree.children if isinstance(child, Tree)]
    if trees:
        raise source.error(trees[0], TOO_DEEP)


def _is_implicit(statement: Sequence[Token], place: int) -> bool:
    """Whether the parser stopped in a left side such as m*x'' + k*x."""
    if statement[0].type.startswith("_") or "=" not in statement[place + 1 :] or "=" in statement[:place]:
        return False
    left = statement[: statement.index("=")]
    return any(token.type == "PRIME" or as_derivatives(token) for token in left)


def _bad_token(before: Sequence[Token], token: Token, accepted: set[str]) -> tuple[Token, str]:
    found = "the end of the line" if token == "\n" else f"'{token}'"
    forms = "A line is an equation such as x' = -x, or starts with one of: " + ", ".join(STATEMENTS) + "."
    if not before:
        return token, f"A line cannot start with {found}. {forms}"
    if len(before) == 1 and before[0].lower() in ("state", "states"):
        return before[0], "States are not declared. Each gets an equation, such as x' = -x."
    if before[0] in STATEMENTS and before[1:2] == ["="]:
        return before[1], f"Write '{before[0]} …' without this '='."
    if before[-1] in FUNCTIONS and token.type in ("NAME", "NUMBER"):
        return token, f"A function takes its argument in brackets: {before[-1]}({token})."
    if len(before) == 1 and before[0].type == "NAME":
        hint = suggestion(before[0], STATEMENTS) if token.type in ("NAME", "NUMBER", "MINUS") else ""
        return before[0], f"'{before[0]}' does not start a statement.{hint or ' ' + forms}"
    if before[0].type == "_OUTPUT" and "EQUAL" in accepted:
        return token, "An output needs a name and an expression, as in 'output y = x1'."
    if token == "," and before[-1].type == "NUMBER":
        return token, "A ',' cannot stand here. Write decimals with a point, and one equation on a line."
    if token.type == "MARK":
        return token, "A ':' may follow a keyword, and stand nowhere else. Remove it."
    if "STAR" in accepted and token.type in ("NAME", "NUMBER", "LPAR", "ROOT"):
        separator = " or ','" if "COMMA" in accepted else ""
        return token, f"An operator is missing before {found}. Put in a '*'{separator}."
    if "COMMA" in accepted and token.type == "NAME":
        return token, f"A ',' is missing before {found}."
    if token.type == "NUMBER" and before[-1] == ",":
        return token, f"Expected a name, but found {found}. Write decimals with a point."
    if "_NEWLINE" in accepted:
        return token, f"The statement is complete before {found}. Start a new line, or remove it."
    wanted = next((words for kind, words in _EXPECTED.items() if kind in accepted), "an operator")
    return token, f"Expected {wanted}, but found {found}."
