"""The source and the syntax tree of a kernel."""

from __future__ import annotations

import ast
import collections
import functools
import inspect
import textwrap
import types
from typing import Any

from symobs.compile.native import maths


def is_kernel(item: object) -> bool:
    """Whether it is a function that is translated with its caller, and not one of `maths`."""
    return isinstance(item, types.FunctionType) and item.__module__ != maths.__name__


def is_written_out(kernel: object) -> bool:
    """Whether `compile.tracing` has made it. It then knows its count of `operations`."""
    return hasattr(kernel, "operations")


def source_of(kernel: Any) -> str:
    """A function that was made from text keeps it as `source`."""
    return getattr(kernel, "source", None) or textwrap.dedent(inspect.getsource(kernel))


@functools.lru_cache(maxsize=256)
def tree_of(kernel: Any) -> ast.FunctionDef:
    (tree,) = ast.parse(source_of(kernel)).body
    assert isinstance(tree, ast.FunctionDef)
    return tree


@functools.lru_cache(maxsize=256)
def changing_names(tree: ast.FunctionDef) -> set[str]:
    """The names that get a value in more than one place."""
    stored = (node.id for node in ast.walk(tree) if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store))
    counts = collections.Counter([*stored, *(parameter.arg for parameter in tree.args.args)])
    return {name for name, count in counts.items() if count > 1}
