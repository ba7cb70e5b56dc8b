"""Sharing the settings of the process among threads, such as flint's precision and the filters of warnings.

One lock guards them all, so two threads cannot take locks in opposite orders. Its holder must not yield, and must not
wait for another thread that needs it.
"""

from __future__ import annotations

import collections
import functools
import os
import threading
import types
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any

# A thread that waits for a lock hears no time limit, so it wakes after this many seconds.
_LONGEST_WAIT = 0.02

_settings: Any = threading.RLock()
_NO_SETTINGS = types.SimpleNamespace(nothing=None)


class _Block:
    """A context manager whose two methods are not written in Python.

    Ctrl-C and time limits can strike as a Python function begins, so a Python `__exit__` might never reach its first
    line. These methods only resume a generator, where any exception lands inside the `try`.
    """

    __slots__ = ("__enter__", "__exit__")
    __enter__: Callable[[], str]
    __exit__: Callable[..., str]


# It ignores an exception's three parts, and looks up a missing key. The answer "" lets the exception pass.
_look_up = "{0[any]}".format


def changed(owner: object, name: str, value: object) -> AbstractContextManager[object]:
    """A block in which `owner.name` has this value. Other threads wait before such a block, and one may nest them."""
    block: Any = _Block()
    block.__enter__ = resume = _changing(owner, name, value).__next__
    block.__exit__ = types.MethodType(_look_up, collections.defaultdict(resume))
    return block


def _changing(owner: object, name: str, value: object) -> Iterator[str]:
    lock = _settings
    is_outermost = not lock._is_owned()
    try:
        while is_outermost and not lock.acquire(True, _LONGEST_WAIT):
            pass
        earlier = getattr(owner, name)
        try:
            setattr(owner, name, value)
            yield ""
        finally:
            setattr(owner, name, earlier)
    finally:
        if is_outermost:
            try:  # noqa: SIM105 (a call of `suppress` could be interrupted)
                lock.release()
            except RuntimeError:  # the wait was interrupted
                pass
    yield ""


def alone() -> AbstractContextManager[object]:
    """A block in which no other thread changes a setting. `warnings.catch_warnings` is right only inside one."""
    return changed(_NO_SETTINGS, "nothing", None)


def _renew_lock() -> None:
    """A forked process lacks the thread that held it."""
    global _settings
    _settings = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_lock)

if TYPE_CHECKING:
    from functools import cached_property as cached_property
else:

    class cached_property(functools.cached_property):
        """Python 3.11's holds one lock for all instances, which would deadlock with the lock on the settings."""

        def __get__(self, instance: object, owner: type | None = None) -> Any:
            return self if instance is None else vars(instance).setdefault(self.attrname, self.func(instance))
