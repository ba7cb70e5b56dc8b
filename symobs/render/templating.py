"""The templates of generated files."""

from __future__ import annotations

import functools
from typing import Any


@functools.cache
def _environment() -> Any:
    import jinja2

    return jinja2.Environment(
        loader=jinja2.PackageLoader("symobs.render"),
        variable_start_string="<<",  # braces belong to the languages that are written
        variable_end_string=">>",
        line_statement_prefix="%%",
        undefined=jinja2.StrictUndefined,
        keep_trailing_newline=True,
    )


def rendered(template: str, /, **values: Any) -> str:
    # Jinja drops the blank lines after a statement, so those are written before it.
    return _environment().get_template(f"{template}.jinja").render(**values)
