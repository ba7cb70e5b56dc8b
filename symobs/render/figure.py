"""A figure that a notebook shows without pyplot."""

from __future__ import annotations

import io
import warnings

from matplotlib.figure import Figure
from matplotlib.text import Text

from symobs.render.fonts import fonts_for
from symobs.threads import alone


class InlineFigure(Figure):
    """pyplot does not know of it, so it opens no window, and a notebook does not draw it a second time."""

    def _repr_png_(self) -> bytes:
        return saved(self, "png", dpi=100)


def supply_fonts(figure: Figure) -> None:
    for text in figure.findobj(Text):
        if families := fonts_for(text.get_text()):
            text.set_fontfamily([*text.get_fontfamily(), *families])


def saved(figure: Figure, kind: str, dpi: int) -> bytes:
    buffer = io.BytesIO()
    with alone(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a name in a script that the font lacks
        figure.savefig(buffer, format=kind, dpi=dpi)
    return buffer.getvalue()
