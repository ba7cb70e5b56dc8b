"""Names: what counts as one, fresh ones, and the nearest to a misspelt one."""

from __future__ import annotations

import difflib
import re
from collections.abc import Iterable

import sympy as sp

NAME = re.compile(r"[^\W\d]\w*")
TITLE = re.compile(r"\w[\w.-]*")


class Names:
    """Hands out symbols whose names are not yet in use."""

    def __init__(self, taken: Iterable[sp.Symbol]) -> None:
        self._taken = {symbol.name for symbol in taken}

    def one(self, name: str) -> sp.Symbol:
        stem, count = name, 1
        while name in self._taken:
            count += 1
            name = f"{stem}_{count}"
        self._taken.add(name)
        return sp.Symbol(name)

    def numbered(self, count: int, *stems: str) -> tuple[sp.Symbol, ...]:
        """stem1 … stem<count>, with the first stem that the user has not used in any such name."""
        used = {name.rstrip("0123456789_") for name in self._taken}
        stem = next((stem for stem in stems if stem not in used), stems[0] * 2)
        return tuple(self.one(f"{stem}{index + 1}") for index in range(count))


def suggestion(name: str, known: Iterable[str]) -> str:
    """The sentence " Did you mean 'x'?", or nothing when no known name is near."""
    by_lower = {candidate.lower(): candidate for candidate in sorted(known, reverse=True)}
    nearest = difflib.get_close_matches(name.lower(), by_lower, n=1, cutoff=0.5)
    return f" Did you mean '{by_lower[nearest[0]]}'?" if nearest else ""


def listed(items: Iterable[object], last: str = "and") -> str:
    """ "a", "a and b", "a, b and c"."""
    words = [str(item) for item in items]
    return f"{', '.join(words[:-1])} {last} {words[-1]}" if len(words) > 1 else "".join(words)


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"
