"""Describing signatures, results and JSON as plain data, and finding where today's differ from a description.

The description leads each comparison, so whatever has been added since is not looked at.
"""

import inspect
import numbers
import re
from collections.abc import Mapping
from pathlib import PurePath

import numpy as np
import sympy as sp

import symobs

_MISSING = object()
# The values of these JSON keys are names that programs test for, or show the default of a flag.
_FIXED_KEYS = {"method", "verdict", "status", "lang", "form", "kind", "seed", "taps", "forgetting", "line", "column"}


def signature_of(function):
    """The public parameters as they would be written, with `*` before those that are keywords only."""
    words = []
    for name, parameter in inspect.signature(function).parameters.items():
        if name.startswith("_"):
            continue
        if parameter.kind is parameter.KEYWORD_ONLY and "*" not in words:
            words.append("*")
        stars = {parameter.VAR_POSITIONAL: "*", parameter.VAR_KEYWORD: "**"}.get(parameter.kind, "")
        default = parameter.default
        default = float(default) if type(default) is int else default
        shown = "" if default is parameter.empty else "=" + re.sub(r"\.0$", "", repr(default))
        words.append(stars + name + shown)
    return words


def signature_faults(old, function, called=()):
    """A keyword may pass into `**options` if it is among those that are `called` by a test of their own."""
    new = signature_of(function)
    by_name = {word.partition("=")[0]: word for word in new}
    is_open = any(word.startswith("**") for word in new)
    for place, word in enumerate(old):
        name, is_keyword = word.partition("=")[0], "*" in old[:place]
        if word.startswith("*"):
            continue
        if name not in by_name:
            if not (is_keyword and is_open and name in called):
                yield f"{name} is gone"
        elif "=" in word and by_name[name] != word and not word.endswith("=<factory>"):
            yield f"{word} has become {by_name[name]}"
        elif "=" in word and "=" not in by_name[name]:
            yield f"{name} has lost its default"
        elif not is_keyword and (new.index(by_name[name]) != place or "*" in new[:place]):
            yield f"{name} is no longer argument {place + 1}"
    yield from (f"{word} is new and required" for word in new if word.isidentifier() and word not in old)


def public_bases(cls):
    candidates = {name: getattr(symobs, name) for name in symobs.__all__}
    candidates |= {"Exception": Exception, "ValueError": ValueError, "Mapping": Mapping}
    return [name for name, base in candidates.items() if isinstance(base, type) and issubclass(cls, base)]


def _sort(value):
    sorts = {
        "none": type(None),
        "truth": bool | np.bool_,
        "text": str,
        "path": PurePath,
        "matrix": sp.MatrixBase,
        "expression": sp.Basic,
        "whole": numbers.Integral,
        "number": numbers.Complex,
        "array": np.ndarray,
        "set": set | frozenset,
        "mapping": Mapping,
        "sequence": tuple | list,
    }
    return next((name for name, types in sorts.items() if isinstance(value, types)), "object")


def _digest(array):
    """Up to eight entries, and two sums that depend on all the others and on their places."""
    flat = np.ravel(array)
    flat = (np.concatenate([flat.real, flat.imag]) if np.iscomplexobj(flat) else flat).astype(float)
    is_finite, weights = np.isfinite(flat), np.linspace(1, 2, flat.size)
    picked = flat[np.linspace(0, flat.size - 1, min(8, flat.size)).astype(int)]
    sums = [np.sum((abs(flat) * weights)[is_finite]) / max(1, flat.size), np.sum(weights[~is_finite])]
    return [float(f"{number:.9g}") for number in (*picked, *sums)]


def _leaf(value):
    sort = _sort(value)
    if sort in ("array", "number"):
        return [list(np.shape(value)), _digest(value)]
    if sort == "set":
        return sorted(map(str, value))
    if sort == "matrix":
        return str(value.tolist())
    return {"none": lambda _: None, "truth": bool, "whole": int}.get(sort, str)(value)


def describe(value, kinds):
    """The public content of a value. `kinds` gathers the attributes and methods of each class that is met.

    A class's name serves only as a label. The prose and formulas inside a derivation count as text, or are counted.
    """
    sort, label = _sort(value), type(value).__name__
    if label == "Text":
        return {"prose": str(value)}
    found = {}
    if sort == "mapping":
        found["mapping"] = {str(key): describe(item, kinds) for key, item in value.items()}
    elif sort == "sequence":
        found["sequence"] = [describe(item, kinds) for item in value]
    elif sort != "object":
        return {sort: _leaf(value)}
    if not type(value).__module__.startswith("symobs") or label == "FrozenMapping":
        assert found, f"A {label} cannot be described."
        return found
    inherited = {name for base in (Mapping, Exception) if isinstance(value, base) for name in dir(base)}
    names = [name for name in dir(value) if not name.startswith("_") and name not in inherited]
    names += [name for name in ("__call__", "_repr_html_", "_repr_latex_") if hasattr(value, name)]
    members = {name: getattr(value, name) for name in names}
    methods = {name: signature_of(member) for name, member in members.items() if inspect.isroutine(member)}
    fields = [name for name in members if name not in methods]
    kinds[label] = {"is": public_bases(type(value)), "fields": fields, "methods": methods}
    if label == "Step":
        return {"kind": label, "fields": {"title": {"text": value.title}, "items": {"length": len(value.items)}}}
    return found | {"kind": label, "fields": {name: describe(members[name], kinds) for name in fields}}


def _is_close(old, new, tolerance):
    scale = max((abs(number) for number in old[:-1] if np.isfinite(number)), default=0)
    return np.allclose(new, old, rtol=0, atol=tolerance * scale + 1e-12, equal_nan=True)


def faults(old, value, kinds, tolerance=None, place="it"):
    """Where a value differs from its description. Without a `tolerance`, only names and types are compared."""
    is_exact = tolerance is not None
    if value is _MISSING:
        yield f"{place} is gone"
        return
    if "kind" in old:
        kind = kinds[old["kind"]]
        yield from (f"{place} is no {base}" for base in set(kind["is"]) - set(public_bases(type(value))))
        for name, signature in kind["methods"].items():
            method = getattr(value, name, None)
            found = signature_faults(signature, method) if callable(method) else ["is gone"]
            yield from (f"{place}.{name}: {fault}" for fault in found)
        for name in kind["fields"]:
            field = old["fields"].get(name, {})
            yield from faults(field, getattr(value, name, _MISSING), kinds, tolerance, f"{place}.{name}")
    for sort in old.keys() - {"kind", "fields"}:
        content = old[sort]
        if sort in ("prose", "length"):
            if is_exact and (new := str(value) if sort == "prose" else len(value)) != content:
                yield f"{place} was {content!r}, and is {new!r}"
        elif _sort(value) != sort and (sort, _sort(value)) != ("number", "whole"):
            if is_exact or sort != "none":
                yield f"{place} was of the sort {sort}, and is {value!r}"
        elif sort == "mapping":
            items = {str(key): item for key, item in value.items()}
            for key, item in content.items():
                yield from faults(item, items.get(key, _MISSING), kinds, tolerance, f"{place}[{key}]")
        elif sort == "sequence":
            if is_exact and len(value) != len(content):
                yield f"{place} had {len(content)} entries, and has {len(value)}"
            for index, (item, new) in enumerate(zip(content, value, strict=False)):
                yield from faults(item, new, kinds, tolerance, f"{place}[{index}]")
        elif sort in ("array", "number"):
            shape, digest = list(np.shape(value)), _digest(value)
            if len(shape) != len(content[0]) or (is_exact and shape != content[0]):
                yield f"{place} had the shape {content[0]}, and has {shape}"
            elif is_exact and not (len(digest) == len(content[1]) and _is_close(content[1], digest, tolerance)):
                yield f"{place} had the digest {content[1]}, and has {digest}"
        elif is_exact and _leaf(value) != content:
            yield f"{place} was {content!r}, and is {_leaf(value)!r}"


def json_shape(value, key=None):
    """The keys and types. An array has each shape that its entries have, and `=` marks a value that must stay."""
    if isinstance(value, dict):
        return {name: json_shape(item, name) for name, item in value.items()}
    if isinstance(value, list):
        shapes = [json_shape(item) for item in value]
        return [shape for place, shape in enumerate(shapes) if shape not in shapes[:place]]
    if key == "error_probability" and value == 0:
        return "number"
    if key in _FIXED_KEYS and value is not None:
        return f"={value!r}"
    return {type(None): None, bool: "boolean", int: "integer", float: "number", str: "string"}[type(value)]


def json_faults(old, value, place=""):
    """A key that was null must still be there, and may since have gained a value."""
    if isinstance(old, dict) and isinstance(value, dict):
        for key, shape in old.items():
            yield from json_faults(shape, value[key], f"{place}.{key}") if key in value else [f"{place}.{key} is gone"]
    elif isinstance(old, list) and isinstance(value, list):
        if old and not value and not place.endswith((".notes", ".warnings")):
            yield f"{place} is empty"
        for item in value if old else ():
            yield from min((list(json_faults(shape, item, f"{place}[]")) for shape in old), key=len)
    elif (
        old is not None and old not in (f"={value!r}", new := json_shape(value)) and [old, new] != ["number", "integer"]
    ):
        yield f"{place} was {old}, and is {value!r}"


def keeps_order(old, new):
    """Whether all the old entries are among the new, in the same order."""
    return [entry for entry in new if entry in old] == list(old)
