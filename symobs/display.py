"""The hooks by which a result shows itself in a notebook.

The renderers lie above the results, and are slow to import. So they are found by name, when a hook is called.
"""

from __future__ import annotations

import importlib
import os
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Displayed:
    """A result that Jupyter shows as typeset mathematics or a table."""

    def _repr_html_(self) -> str | None:
        return importlib.import_module("symobs.render.notebook").as_html(self)

    def _repr_latex_(self) -> str | None:
        return importlib.import_module("symobs.render.notebook").as_latex(self)


class Plotted(Displayed):
    """A result that also has a figure."""

    def plot(self, path: str | os.PathLike[str] | None = None) -> Figure:
        """The matplotlib figure, also saved to `path` (.png, .pdf or .svg) if that is given."""
        return importlib.import_module("symobs.render.plot").plot(self, path)
