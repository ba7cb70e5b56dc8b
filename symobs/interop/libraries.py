"""The optional libraries, imported when they are needed."""

from __future__ import annotations

import importlib
from typing import Any

from symobs.errors import InputError


def library(module: str, title: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        remedy = f'Install it with: pip install "symobs[{extra}]"'
        raise InputError(f"This needs {title}, which cannot be imported ({error}). {remedy}") from None
