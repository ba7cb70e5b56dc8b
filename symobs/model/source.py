"""The text of a model: decoding it, and pointing at a place in it."""

from __future__ import annotations

import codecs
import re
import unicodedata
from dataclasses import dataclass
from pathlib import Path

from lark import Token, Tree

from symobs.errors import ModelError
from symobs.model.bounds import LARGEST_FILE

Node = Token | Tree[Token]

_TOO_LARGE = f"A model file may have {LARGEST_FILE:,} bytes at most. Is it a model?"
_INVISIBLE = re.compile("[\u00ad\u200b-\u200f\u202a-\u202e\u2060\u2066-\u2069\ufeff]")
# Such a run can stand in a comment alone. It is cut, as normalising one of accents takes quadratic time.
_LONG_RUN = re.compile(r"([^\w\s\x00-\x7f]{200})[^\w\s\x00-\x7f]+")
_EXCERPT_WIDTH = 100
# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@dataclass(frozen=True)
class Source:
    name: str
    text: str

    @staticmethod
    def of_text(text: str, name: str) -> Source:
        if len(text) > LARGEST_FILE:
            raise ModelError(_TOO_LARGE, name, 1, 1)
        text = re.sub(r"\r\n?", "\n", _INVISIBLE.sub("", text).removesuffix("\x1a"))
        text = _LONG_RUN.sub(r"\1", text)
        return Source(name, unicodedata.normalize("NFC", text) + "\n")

    @staticmethod
    def of_file(path: Path) -> Source:
        try:
            with path.open("rb") as file:
                data = file.read(LARGEST_FILE + 1)
        except OSError as error:
            raise ModelError(f"Cannot read the model: {error.strerror}. Check the path.", str(path)) from None
        if len(data) > LARGEST_FILE:
            raise ModelError(_TOO_LARGE, str(path), 1, 1)
        # Bytes that do not decode are harmless in a comment. Anywhere else the lexer points at them.
        return Source.of_text(data.decode(encoding_of(data), errors="replace"), str(path))

    def error(self, node: Node, message: str) -> ModelError:
        place = node if isinstance(node, Token) else node.meta
        return self.error_at(place.line or 1, place.column or 1, message)

    def error_at(self, line: int, column: int, message: str) -> ModelError:
        text = "".join(
            c if c.isprintable() else " " for c in self.text.split("\n", line)[line - 1][: column + _EXCERPT_WIDTH]
        )
        start = max(0, column - _EXCERPT_WIDTH // 2) if len(text) > _EXCERPT_WIDTH else 0
        indent = sum(2 if unicodedata.east_asian_width(c) in "WF" else 1 for c in text[start : column - 1])
        excerpt = f"    {text[start : start + _EXCERPT_WIDTH]}\n    {' ' * indent}^"
        return ModelError(message, self.name, line, column, excerpt)


def encoding_of(data: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    even, odd = data[0::2].count(0), data[1::2].count(0)
    if max(even, odd) > len(data) // 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8"
