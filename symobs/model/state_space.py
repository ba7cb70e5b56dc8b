"""A StateSpace of python-control or scipy.signal, as the fields of a System.

Neither library is imported: a caller who holds one of its objects has done that.
"""

from __future__ import annotations

import numbers
import sys
from collections.abc import Sequence
from typing import Any

import sympy as sp

from symobs.errors import InputError
from symobs.model.coercion import exact
from symobs.model.names import NAME, TITLE, Names

_REMEDIES = (
    ("control", "TransferFunction", "A transfer function has no states to observe. Pass control.ss(system)."),
    ("control", "FrequencyResponseData", "A frequency response has no states to observe. Fit a StateSpace to it."),
    (
        "control",
        "NonlinearIOSystem",
        "The equations of a NonlinearIOSystem are hidden in Python functions. Write them for symobs.parse(text), "
        "or pass the tangent system.linearize(x0, u0).",
    ),
    ("scipy.signal", "TransferFunction", "A transfer function has no states to observe. Pass system.to_ss()."),
    ("scipy.signal", "ZerosPolesGain", "A transfer function has no states to observe. Pass system.to_ss()."),
)


def _is_a(thing: object, module: str, name: str) -> bool:
    kind = getattr(sys.modules.get(module), name, None)
    return isinstance(kind, type) and isinstance(thing, kind)


def is_state_space(thing: object) -> bool:
    return _is_a(thing, "control", "StateSpace") or _is_a(thing, "scipy.signal", "StateSpace")


def remedy_for(thing: object) -> str | None:
    """What to do with another kind of system from those libraries."""
    return next((remedy for module, name, remedy in _REMEDIES if _is_a(thing, module, name)), None)


def state_space_fields(model: Any) -> dict[str, Any]:
    (size, width), height = model.B.shape, model.C.shape[0]
    if not size:
        raise InputError("The StateSpace is a static gain, so it has no states to observe. Pass the plant's dynamics.")
    state_labels, input_labels, output_labels = (
        _labels(model, kind, count) for kind, count in (("state", size), ("input", width), ("output", height))
    )
    states, inputs, outputs = _symbols(state_labels, input_labels, output_labels)
    name = getattr(model, "name", None)
    labels = zip((*states, *inputs, *outputs), (*state_labels, *input_labels, *output_labels), strict=True)
    return {
        "states": states,
        "inputs": inputs,
        "outputs": outputs,
        "f": _sums(model, "AB", states, inputs),
        "h": _sums(model, "CD", states, inputs),
        "name": name if isinstance(name, str) and TITLE.fullmatch(name) else "system",
        "sample_time": _sample_time(model),
        "_labels": tuple((symbol.name, label) for symbol, label in labels if label and label != symbol.name),
    }


def _labels(model: Any, kind: str, count: int) -> list[str]:
    """An empty one for each signal where there are none, or where python-control has merged equal ones."""
    labels = list(getattr(model, f"{kind}_labels", None) or ())
    return labels if len(labels) == count else [""] * count


def _symbols(*groups: Sequence[str]) -> list[list[sp.Symbol]]:
    """A label is kept if it is a name that no earlier signal has. The others are named as in a model of matrices."""
    names = Names(sp.Symbol(label) for labels in groups for label in labels if label)
    found, kept = [], set()
    for stem, labels in zip("xuy", groups, strict=True):
        symbols = []
        for place, label in enumerate(labels, 1):
            is_kept = NAME.fullmatch(label) and label not in kept
            symbols.append(sp.Symbol(label) if is_kept else names.one(f"{stem}{place}"))
            kept.add(label)
        found.append(symbols)
    return found


def _sums(model: Any, letters: str, *vectors: Sequence[sp.Symbol]) -> list[sp.Expr]:
    terms: list[list[sp.Expr]] = [[] for _ in getattr(model, letters[0])]
    for letter, vector in zip(letters, vectors, strict=True):
        for row, entries in zip(terms, getattr(model, letter).tolist(), strict=False):
            row += [
                exact(entry, f"the matrix {letter}") * symbol
                for entry, symbol in zip(entries, vector, strict=True)
                if entry != 0
            ]
    return [sp.Add(*row) for row in terms]


def _sample_time(model: Any) -> Any:
    """Both libraries simulate dt=True with steps of 1, and dt=None in continuous time."""
    if model.dt is None and _is_a(model, "scipy.signal", "dlti"):
        return 1
    if model.dt is None or (isinstance(model.dt, numbers.Number) and not model.dt):
        return None
    return 1 if model.dt is True else model.dt
