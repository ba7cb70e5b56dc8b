"""A derivation as a LaTeX document, or as a fragment to \\input. It needs only amsmath."""

from __future__ import annotations

import dataclasses
import itertools
import re
from collections.abc import Iterator, Sequence

from symobs.analysis.derivation import Derivation, Equation, Item, Notation, Points, Text, Verbatim
from symobs.errors import InputError
from symobs.limits import DEFAULT_TIME_LIMIT, Deadline, TimeLimit
from symobs.model.validation import symbols_in
from symobs.render.latex_layout import Layout
from symobs.render.latex_math import character_latex, clashing, set_apart

_ESCAPES = {
    **{character: f"\\{character}" for character in "&%$#{}"},
    **{character: f"${character}$" for character in "<>|"},
    "_": r"\_\allowbreak{}",
    "*": r"$*$\allowbreak{}",
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "…": r"\dots{}",
}
_LONGEST_WORD = 24
_LONG_PARAGRAPH = 280


def derive(
    result: object, *, fragment: bool = False, two_column: bool = False, time_limit: TimeLimit = DEFAULT_TIME_LIMIT
) -> str:
    """The derivation of an observer or of an analysis, a "no" too, as LaTeX.

    A `fragment` has no preamble, and goes into a document that loads amsmath. `two_column` fits the lines
    to a column of a two-column paper.
    """
    derivation = getattr(result, "derivation", None)
    if not isinstance(derivation, Derivation):
        hint = "Pass what design, check, observability, sensors, normal_form or dynamic_extension returned."
        raise InputError(f"A {type(result).__name__} has no derivation. {hint}")
    return Deadline.of(time_limit).run("typesetting the derivation", lambda: document(derivation, fragment, two_column))


def document(derivation: Derivation, fragment: bool, two_column: bool) -> str:
    layout = Layout(taken_letters(derivation), two_column)
    title = _prose(derivation.title, layout)
    body = [r"\begingroup", r"\allowdisplaybreaks", r"\sloppy", ""]
    body += [
        r"\subsection*{Result}" if fragment else r"\section*{Result}",
        *_blocks([Points(derivation.summary)], layout),
    ]
    if layout.taken:
        letters = ", ".join(f"${set_apart(letter, layout.taken)}$" for letter in sorted(layout.taken))
        body.append(f"Where the model uses a letter too, this text's own is set in another type: {letters}.")
    for step in derivation.steps:
        heading = "\\" + "sub" * (fragment + step.is_part) + "section" + "*" * fragment
        body += ["", f"{heading}{{{step.title}}}", *_blocks(step.items, layout)]
    body += ["", r"\endgroup"]
    if fragment:
        return "\n".join([f"% {title}", "% Written by symobs. It needs \\usepackage{amsmath}.", *body, ""])
    preamble = [
        rf"\documentclass[{'twocolumn' if two_column else '11pt'},a4paper]{{article}}",
        r"\usepackage{amsmath}",
        rf"\title{{{title}}}",
    ]
    opening = [r"\author{}", r"\date{}", r"\begin{document}", r"\maketitle"]
    return "\n".join(["% Written by symobs.", *preamble, *opening, *body, r"\end{document}", ""])


def passage(items: Sequence[Item]) -> str:
    """Prose and equations, without headings or equation numbers."""
    written = "\n".join(_blocks(items, Layout(taken_letters(tuple(items)), two_column=False)))
    return written.replace("{align}", "{align*}")


def taken_letters(content: Derivation | tuple[object, ...]) -> set[str]:
    """The letters that both the model and the notation around it use."""
    leaves = list(_leaves(content))
    symbols = symbols_in(leaves)
    notation = [symbol.name for symbol in symbols if isinstance(symbol, Notation)]
    notation += [formula for leaf in leaves if isinstance(leaf, str) for formula in re.findall(r"\$.*?\$", leaf)]
    names = (symbol.name for symbol in symbols if not isinstance(symbol, Notation))
    return clashing(names, notation)


def _leaves(part: object) -> Iterator[object]:
    """The derivation's words and expressions."""
    if isinstance(part, tuple | list) or (dataclasses.is_dataclass(part) and not isinstance(part, Verbatim)):
        for item in part if isinstance(part, tuple | list) else vars(part).values():
            yield from _leaves(item)
    else:
        yield part


def _blocks(items: Sequence[Item], layout: Layout) -> Iterator[str]:
    for is_equation, group in itertools.groupby(items, lambda item: isinstance(item, Equation)):
        run = list(group)
        if is_equation:
            yield from layout.displayed([item for item in run if isinstance(item, Equation)])
            # Prose may lead into an equation, so the names in it are defined after that too.
            yield from _definitions(layout, "where")
        else:
            written = ""
            for paragraph in (_paragraph(item, layout) for item in run if not isinstance(item, Equation)):
                if len(written) > _LONG_PARAGRAPH and written.endswith("."):
                    written = ""
                    yield ""
                written += paragraph
                yield paragraph
    yield from _definitions(layout, "Here")


def _paragraph(item: Text | Points, layout: Layout) -> str:
    if isinstance(item, Text):
        return _prose(item, layout).strip()
    entries = (rf"\item{{}} {_prose(entry, layout)}" for entry in item.entries)
    return "\n".join([r"\begin{itemize}", *entries, r"\end{itemize}"])


def _definitions(layout: Layout, lead: str) -> Iterator[str]:
    if layout.pending:
        yield lead
    while layout.pending:
        waiting, layout.pending = layout.pending, []
        yield from layout.displayed(waiting)


def _prose(text: Text, layout: Layout) -> str:
    pieces = []
    for part in text.parts:
        if isinstance(part, str):
            pieces.append(re.sub(r"\$.*?\$", lambda match: set_apart(match[0], layout.taken), part))
        else:
            pieces.append(escaped(part.text) if isinstance(part, Verbatim) else f"${layout.inline(part)}$")
    # "$a$ = $b$" reads better as one formula, and "$s$ = (2, 1)" as well.
    joined = "".join(pieces).replace("$ = $", " = ")
    return re.sub(r"\$ = (\([\d, ]+\))", lambda match: f" = {match[1]}$".replace(", ", r",\allowbreak "), joined)


def escaped(text: str) -> str:
    """Any text, such that it stays text and can break across lines."""
    pieces, unbroken = [], 0
    for character in text:
        is_plain = character.isascii() and character.isprintable()
        pieces.append(_ESCAPES.get(character, character if is_plain else f"${character_latex(character)}$"))
        unbroken = 0 if character == " " else unbroken + (1 if is_plain else 5)
        if unbroken > _LONGEST_WORD:
            pieces.append(r"\allowbreak{}")
            unbroken = 0
    return "".join(pieces).replace("$$", "")
