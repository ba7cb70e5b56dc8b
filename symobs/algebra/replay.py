"""A lazy sequence that can be read many times."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import Generic, TypeVar

Item = TypeVar("Item")


class Replay(Generic[Item]):
    """Each item is taken from the source once, when it is first needed."""

    def __init__(self, source: Iterator[Item]) -> None:
        self._source = source
        self._items: list[Item] = []

    def __iter__(self) -> Iterator[Item]:
        for place in itertools.count():
            if place == len(self._items):
                self._items += itertools.islice(self._source, 1)
            if place == len(self._items):
                return
            yield self._items[place]
