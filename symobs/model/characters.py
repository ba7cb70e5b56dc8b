"""From a model's text to tokens, with typographic characters read as the plain ones."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterator

from lark import Lark, Token, UnexpectedCharacters

from symobs.model.bounds import LONGEST_NAME, MOST_TOKENS
from symobs.model.source import Source

_LOOKALIKES = {"-": "−‐‑‒–—―﹣", "*": "·×⋅∙•∗⨯", "/": "÷∕⁄", "'": "′’‘´", '"': "”“", "≤": "⩽≦", "≥": "⩾≧", "^": "∧"}
_FULL_WIDTH = {chr(code): chr(code - 0xFEE0) for code in range(0xFF01, 0xFF5F)}
# One character stands for one, so that positions hold. Letters are left, as a name keeps its spelling.
_PLAIN = str.maketrans(
    {wide: plain for wide, plain in _FULL_WIDTH.items() if not plain.isalnum()}
    | {odd: plain for plain, odds in _LOOKALIKES.items() for odd in odds}
)
_RELATIONS = {"≤": "<=", "≥": ">=", "≠": "!=", "~=": "!="}
_PERCENTAGE = re.compile(r"%[^\S\n]*[,;*/)\]\n]")
_REMEDIES = {
    "%": "Close the block comment with a line '%}'.",
    "|": "Write abs(x).",
    "±": "Write both poles, as in -1+2j, -1-2j.",
    "°": "Write an angle in radians, as in 30*pi/180.",
    ".": "Write * / ^ without a point. To continue a line, end it with '...'.",
    "\\": "Write names and functions without it. It continues a line only at the end.",
    "∂": "Write a derivative in time as dx/dt.",
}


def plain_text(source: Source) -> str:
    return source.text.translate(_PLAIN)


def tokens_of(text: str, lexer: Lark, source: Source) -> Iterator[Token]:
    try:
        for count, token in enumerate(lexer.lex(text)):
            if count >= MOST_TOKENS:
                message = f"A model may have {MOST_TOKENS:,} names, numbers, signs and lines at most."
                raise source.error(token, f"{message} Make it smaller.")
            if token.type == "NAME" and len(token) > LONGEST_NAME:
                raise source.error(token, f"A name may have {LONGEST_NAME} characters at most. Shorten it.")
            if token.type == "NUMBER" and _PERCENTAGE.match(text, token.end_pos or 0):
                raise source.error(token, f"'%' starts a comment. Write {token}/100, or put a space before the '%'.")
            if token.type == "RELATION":
                token = respelt(token, token.type, _RELATIONS.get(token, token))
            yield token
    except UnexpectedCharacters as error:
        raise source.error_at(error.line, error.column, _bad_character(error.char)) from None


def respelt(token: Token, kind: str, text: str) -> Token:
    """Another token in the same place."""
    return Token.new_borrow_pos(kind, str(text), token)


def touches(left: Token, right: Token) -> bool:
    return left.end_pos == right.start_pos


def _bad_character(character: str) -> str:
    if character == "\ufffd":
        return "This is not UTF-8 text. Save the file as UTF-8."
    shown = f"'{character}'" if character.isprintable() else unicodedata.name(character, repr(character))
    return f"{shown} is not part of the model language. {_REMEDIES.get(character, 'Remove it.')}"
