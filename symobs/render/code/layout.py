"""Breaking the long lines of generated code."""

from __future__ import annotations

import re
from collections.abc import Iterator

WIDTH = 120
# How readily a line breaks at each sign, among those at the same depth of brackets.
_RANKS = {") return ": 0, "; ": 1, ", ": 1, " ? ": 2, " || ": 3, " && ": 4, " + ": 5, " - ": 5, "*": 6, "/": 6}
_PRODUCT = _RANKS["*"]
_TOKENS = re.compile(
    r""""[^"]*"|(?<![\w)\]])'[^']*'|\*\*|\) return |[()\[\]{}]|[;,] | (?:\?|\|\||&&|\+|-) |(?<=[\w)])[*/](?=[\w(])"""
)


def folded(source: str, comment: str, continuation: str | None) -> str:
    """Without a `continuation` mark, as in Python, a line breaks inside brackets alone."""
    lines = []
    for line in source.split("\n"):
        indent = " " * (len(line) - len(line.lstrip()) + 4)
        is_enclosed = continuation is not None or line.endswith(",")
        places = list(_places(line, is_enclosed)) if len(line) > WIDTH and comment not in line else []
        start, lead, mark = 0, "", continuation or ""
        while len(lead) + len(line) - start > WIDTH and (ahead := [item for item in places if item[0] > start]):
            end = start + WIDTH - len(lead) - len(mark)
            fitting = [item for item in ahead if item[0] <= end]
            late = [item for item in fitting if item[0] >= start + WIDTH // 3]
            place = (
                min(late, key=lambda item: (item[2] == _PRODUCT, item[1:], -item[0]))[0]
                if late
                else (fitting or ahead[:1])[-1][0]
            )
            lines.append(lead + line[start:place].rstrip() + mark)
            start, lead = place, indent
        lines.append(lead + line[start:])
    return "\n".join(lines)


def _places(line: str, is_enclosed: bool) -> Iterator[tuple[int, int, int]]:
    """Where a new line may begin, with the depth of brackets and the rank of the sign there."""
    depth = 0
    for match in _TOKENS.finditer(line):
        sign = match[0]
        depth += (sign[0] in "([{") - (sign[0] in ")]}")
        if sign in _RANKS and (depth > 0 or is_enclosed):
            before = match.start() + (2 if sign[0] in ",;)" else sign[0] == " ")
            yield before, depth, _RANKS[sign]
