"""Running a kernel on the nodes of a graph."""

from __future__ import annotations

import functools
import types
from typing import Any

import numpy as np

from symobs.compile.native import maths
from symobs.compile.native.syntax import is_kernel
from symobs.compile.tracing.graph import Graph, Node

_NUMPY = types.SimpleNamespace(append=np.append, zeros=lambda shape: np.full(shape, 0.0, dtype=object))


def on_nodes(kernel: Any, graph: Graph) -> Any:
    """The kernel, and all that it calls, with arrays of nodes and with the functions of the graph."""

    def lifted(name: str, function: Any) -> Any:
        def call(*operands: Any) -> Any:
            has_nodes = any(isinstance(operand, Node) for operand in operands)
            return graph.call(name, *operands) if has_nodes else function(*operands)

        return call

    own = {name: lifted(name, getattr(maths, name)) for name in ("sqrt", "if_missing", "if_positive")}
    own |= {"np": _NUMPY, "max": lifted("max", max), "min": lifted("min", min), "product": _product}

    @functools.cache
    def rebound(function: types.FunctionType) -> Any:
        space = dict(function.__globals__)
        for name in function.__code__.co_names:
            item: Any = space.get(name)
            if isinstance(item, maths.ByPrecision):
                space[name] = item.single if graph.is_single else float(item)
            elif is_kernel(item):
                space[name] = rebound(item)
        return types.FunctionType(function.__code__, space | own, function.__name__, function.__defaults__)

    return rebound(kernel)


def _product(left: Any, right: Any, pattern: maths.Pattern = None) -> Any:
    if left.shape[-1]:
        return np.dot(left, right)
    return _NUMPY.zeros(shape) if (shape := (*left.shape[:-1], *right.shape[1:])) else 0.0
