"""The numeric vectors of a MATLAB file, by their names. Those in structs are named as MATLAB writes them."""

from __future__ import annotations

import collections
import io
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from symobs.errors import InputError
from symobs.threads import alone

_DEEPEST, _MOST_COLUMNS = 8, 200


def is_mat(path: Path) -> bool:
    try:
        if not path.is_file():
            return False
        with path.open("rb") as file:
            return file.read(10) in (b"MATLAB 5.0", b"MATLAB 7.3") or path.suffix.lower() == ".mat"
    except OSError:
        return False  # the reader of text says why


def vectors_in(path: Path) -> dict[str, Any]:
    """A field also goes by its own name, unless another has it. The columns of a matrix M are M_1, M_2 and so on."""
    content = path.read_bytes()
    if content.startswith(b"MATLAB 7.3"):
        raise InputError(f"{path}: this is a MAT-file of version 7.3, which is HDF5. Save it with save(…, '-v7').")
    try:
        with alone(), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            variables = scipy.io.loadmat(io.BytesIO(content), simplify_cells=True)
    except Exception as error:  # SciPy has no common class for a damaged file
        raise InputError(
            f"{path}: this is no MAT-file that can be read ({error}). Save it with save(…, '-v7')."
        ) from None
    found = {
        name: vector
        for key, value in variables.items()
        if not key.startswith("__")
        for name, vector in _vectors(key, value, 0)
    }
    if not found:
        raise InputError(
            f"{path}: the file has no vectors of numbers. A table, a timetable or a timeseries cannot be read: "
            "save its columns, as table2struct(T, 'ToScalar', true) gives them."
        )
    counts = collections.Counter(name.rpartition(".")[2] for name in found)
    return {own: found[name] for name in found if counts[own := name.rpartition(".")[2]] == 1} | found


def _vectors(name: str, value: Any, depth: int) -> Iterator[tuple[str, Any]]:
    if depth > _DEEPEST:
        return
    if isinstance(value, dict):
        for key, item in value.items():
            yield from _vectors(f"{name}.{key}", item, depth + 1)
    elif isinstance(value, list) and value and all(isinstance(item, dict) for item in value):
        # An array of structs is one struct for each row, or one for each signal.
        for key in (key for key, first in value[0].items() if isinstance(first, int | float)):
            cells = [item.get(key) for item in value]
            yield f"{name}.{key}", np.array([cell if isinstance(cell, int | float) else np.nan for cell in cells])
        for number, item in enumerate(value[:_MOST_COLUMNS], start=1):
            yield from _vectors(f"{name}_{number}", item, depth + 1)
    elif isinstance(value, np.ndarray) and value.dtype.kind in "biufc" and value.size > 1:
        if value.ndim == 1:
            yield name, value
        elif value.ndim == 2:
            columns = value.T if len(value) >= value.shape[1] else value
            yield from ((f"{name}_{number}", column) for number, column in enumerate(columns[:_MOST_COLUMNS], start=1))
