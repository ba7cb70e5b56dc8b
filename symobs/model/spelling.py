"""The other ways in which a name may be spelt: in other characters, or as a derivative."""

from __future__ import annotations

import re
import unicodedata

SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹"

_DOTS = {"\u0307": 1, "\u0308": 2, "\u20db": 3}
_DOTTED = re.compile(r"(.+?)_?dot")
# Dots stand on a name's one letter or at its end. Elsewhere they are spelling, as in größe.
_ACCENTED = re.compile(r"(.)([\u0307\u0308\u20db])([\d_₀-₉]\w*)|(\w+)([\u0307\u0308\u20db])()")


def folded(name: str) -> str:
    """The same for x₁ and x1, for full-width letters and plain ones, and for the micro sign and mu."""
    if name.isascii():
        return str(name)
    return "".join(c if c in SUPERSCRIPTS else unicodedata.normalize("NFKC", c) for c in name)


def as_derivatives(name: str) -> list[tuple[str, int]]:
    """What the name may be a derivative of, with the order: xddot is xd' or x'', and ẍ is x''."""
    if dotted := _DOTTED.fullmatch(name):
        readings = [(dotted[1], 1)]
        rest = name.removesuffix("dot")
        while len(rest) > 1 and rest.endswith("d"):
            rest = rest[:-1]
            readings.append((rest.removesuffix("_") or rest, len(readings) + 1))
        return readings
    if accented := _ACCENTED.fullmatch(unicodedata.normalize("NFD", name)):
        head, dots, tail = (part for part in accented.groups() if part is not None)
        return [(unicodedata.normalize("NFC", head + tail), _DOTS[dots])]
    return []


def derivative_name(name: str, order: int) -> str:
    """The name of the state that a higher-order equation adds: x_dot, x_ddot, and so on."""
    return f"{name}_{'d' * order}ot"


def order_of(primes: str) -> int:
    return sum({'"': 2, "″": 2, "‴": 3}.get(mark, 1) for mark in primes)
