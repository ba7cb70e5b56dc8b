"""From text to a lark tree, with syntax errors in the user's terms."""

from __future__ import annotations

import functools
import unicodedata
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from lark import Lark, Token, Tree, UnexpectedCharacters, UnexpectedToken

from symobs.model.functions import FUNCTIONS
from symobs.model.names import suggestion
from symobs.model.source import Source
from symobs.model.tokens import STATEMENTS, prepare

_TYPOGRAPHIC = {"−": "-", "–": "-", "·": "*", "×": "*", "′": "'", "’": "'", "‘": "'", "≥": ">=", "≤": "<="}
_REMEDIES = {"%": "A comment starts with '#'.", "|": "Write abs(x).", "±": "Write both poles, as in -1+2j, -1-2j."}
_EXPECTED = {
    "EQUAL": "'='",
    "RELATION": "a comparison such as '> 0'",
    "EVERY": "'every'",
    "FRAME": "'frame'",
    "STATES": "'states'",
    "INPUTS": "'inputs'",
    "TITLE": "the system's name",
    "NUMBER": "a number, a name or '('",
    "NAME": "a name",
    "LPAR": "'('",
}


@functools.cache
def _parser() -> Lark:
    package = Path(__file__).parent.parent
    # A wheel holds the grammar inside the package, a checkout beside it.
    folder = package / "grammar" if (package / "grammar").is_dir() else package.parent / "grammar"
    grammar = (folder / "model.lark").read_text(encoding="utf-8")
    return Lark(grammar, parser="lalr", lexer="basic", propagate_positions=True)


def parse_statements(source: Source) -> list[Tree[Token]]:
    try:
        tokens = list(_parser().lex(source.text))
    except UnexpectedCharacters as error:
        raise source.error_at(error.line, error.column, _bad_character(error.char)) from None
    parser: Any = _parser().parse_interactive()
    statement: list[Token] = []
    for token in prepare(tokens, source):
        try:
            parser.feed_token(token)
        except UnexpectedToken:
            culprit, message = _bad_token(statement, token, parser.accepts())
            raise source.error(culprit, message) from None
        if token.type == "_NEWLINE":
            statement = []
        else:
            statement.append(token)
    return parser.feed_eof().children


def _bad_character(character: str) -> str:
    if character == "\ufffd":
        return "This is not UTF-8 text. Save the file as UTF-8."
    if character in _TYPOGRAPHIC:
        return f"'{character}' is not part of the model language. Write {_TYPOGRAPHIC[character]} instead."
    if character in _REMEDIES:
        return f"'{character}' is not part of the model language. {_REMEDIES[character]}"
    shown = f"'{character}'" if character.isprintable() else unicodedata.name(character, repr(character))
    return f"{shown} is not part of the model language. Remove it."


def _bad_token(before: Sequence[Token], token: Token, accepted: set[str]) -> tuple[Token, str]:
    found = "the end of the line" if token.type == "_NEWLINE" else f"'{token}'"
    forms = "A line is an equation such as x' = -x, or starts with one of: " + ", ".join(STATEMENTS) + "."
    if not before:
        return token, f"A line cannot start with {found}. {forms}"
    if len(before) == 1 and before[0] in ("state", "states"):
        return before[0], "States are not declared. Each gets an equation, such as x' = -x."
    if before[0] in STATEMENTS and before[1:2] == ["="]:
        return before[1], f"Write '{before[0]} …' without this '='."
    if before[-1] in FUNCTIONS and token.type in ("NAME", "NUMBER"):
        return token, f"A function takes its argument in brackets: {before[-1]}({token})."
    if len(before) == 1 and before[0].type == "NAME":
        hint = suggestion(before[0], STATEMENTS) if token.type in ("NAME", "NUMBER", "MINUS") else ""
        return before[0], f"'{before[0]}' does not start a statement.{hint or ' ' + forms}"
    if token == "'" and before[-1] == "'":
        return token, f"Write a higher derivative as first-order equations: {before[0]}' = v and v' = …."
    if before[0].type == "OUTPUT" and "EQUAL" in accepted:
        return token, "An output needs a name and an expression, as in 'output y = x1'."
    if token == "," and before[-1].type == "NUMBER":
        return token, "A ',' cannot stand here. Write decimals with a point, and one equation on a line."
    if "STAR" in accepted and token.type in ("NAME", "NUMBER", "LPAR"):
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
