"""The arguments of a kernel that have named parts: what is known when compiling, and a memory that changes."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from symobs.compile.arrays import Array
from symobs.compile.native import cache


class Known:
    """Named sizes, flags and kernels that are built into the code. Two with the same content share their code."""

    def __init__(self, **parts: Any) -> None:
        vars(self).update(parts)
        self._identity = tuple((name, cache.identity(part)) for name, part in sorted(parts.items()))
        self._hash = hash(self._identity)

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(f"The kernel needs '{name}', which its step does not declare.")

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Known) and self._identity == other._identity

    def __repr__(self) -> str:
        return repr(self._identity)


class Place(NamedTuple):
    offset: int
    shape: tuple[int, ...]
    is_integer: bool = False


@dataclass(frozen=True)
class Layout:
    """Where each field lies in one array of floats. A kernel calls it on such an array, and gets the `Memory`."""

    places: tuple[tuple[str, Place], ...]
    size: int

    @staticmethod
    def of(shapes: Mapping[str, tuple[int, ...]], integers: Sequence[str] = ()) -> Layout:
        *offsets, size = itertools.accumulate(map(math.prod, shapes.values()), initial=0)
        places = zip(shapes.items(), offsets, strict=True)
        return Layout(tuple((name, Place(offset, shape, name in integers)) for (name, shape), offset in places), size)

    @functools.cached_property
    def by_name(self) -> dict[str, Place]:
        return dict(self.places)

    def span(self, name: str) -> slice:
        place = self.by_name[name]
        return slice(place.offset, place.offset + math.prod(place.shape))

    def __call__(self, array: Array) -> Memory:
        return Memory(self, array)


class Memory:
    """An array's fields as attributes. Those that are arrays are views, so a kernel assigns to their slices."""

    def __init__(self, layout: Layout, array: Array) -> None:
        vars(self).update(_layout=layout, _array=array)

    def __getattr__(self, name: str) -> Any:
        place = self._layout.by_name[name]
        if place.shape:
            return vars(self).setdefault(name, self._array[self._layout.span(name)].reshape(place.shape))
        return int(self._array[place.offset]) if place.is_integer else self._array[place.offset]

    def __setattr__(self, name: str, value: float) -> None:
        self._array[self._layout.span(name)] = value
