"""Results in a notebook's cell: HTML with MathML for the screen, and LaTeX for an export to PDF."""

from __future__ import annotations

from symobs.analysis.derivation import Item, say
from symobs.render.html import Heading, Table, Typesetter
from symobs.render.latex import passage
from symobs.render.summary import summary
from symobs.render.templating import rendered


def as_html(result: object) -> str | None:
    if not (blocks := summary(result)):
        return None
    # The classes keep the notebook's MathJax away from users' text.
    opening = '<div class="symobs tex2jax_ignore mathjax_ignore">'
    return f"{opening}<style>{rendered('page/content.css')}</style>\n{Typesetter(blocks).blocks(blocks)}</div>"


def as_latex(result: object) -> str | None:
    """None for a result that is a table."""
    items: list[Item] = []
    for block in summary(result):
        if isinstance(block, Table):
            return None
        items.append(say(block.text, ".") if isinstance(block, Heading) else block)
    return passage(items) or None
