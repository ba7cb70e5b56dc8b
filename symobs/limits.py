"""Time limits, progress messages and threads for long computations."""

from __future__ import annotations

import copy
import ctypes
import functools
import gc
import math
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType
from typing import Any, TypeVar

from symobs.errors import InputError, TimeLimitError

DEFAULT_TIME_LIMIT = 60.0
_LEAST_SECONDS_TO_WRITE = 10.0
# Python swallows an exception that lands in a finaliser, so the interrupt is sent until it is heard.
_RESEND_INTERVAL = 0.25
# An import that is cut short leaves its package broken. The interrupt waits for it, unless it seems to hang.
_IMPORT_POLL, _LONGEST_IMPORT = 0.01, 30.0

Result = TypeVar("Result")

_listener: ContextVar[Callable[[str], None] | None] = ContextVar("progress_listener", default=None)

# The one call that has limited the threads of BLAS, under the key "owner".
_blas: dict[str, object] = {}


class Deadline:
    """The moment at which work must end: `seconds` from now, or never for None."""

    # What one integration may do, in steps times the size of its equations.
    most_steps = math.inf

    def __init__(self, seconds: float | None) -> None:
        if seconds is not None and not (isinstance(seconds, int | float) and seconds > 0):
            raise InputError(f"The time limit must be a positive number of seconds, not {seconds!r}.")
        self.seconds = math.inf if seconds is None else seconds
        self._end = time.monotonic() + self.seconds

    @staticmethod
    def of(limit: TimeLimit) -> Deadline:
        return limit if isinstance(limit, Deadline) else Deadline(limit)

    @property
    def remaining(self) -> float:
        return self._end - time.monotonic()

    def with_steps(self, most_steps: float) -> Deadline:
        """The same deadline, for a run that is to be cut short at the same step on any machine."""
        limited = copy.copy(self)
        limited.most_steps = most_steps
        return limited

    def error(self, task: str) -> TimeLimitError:
        return TimeLimitError(f"The time limit of {self.seconds:g} s ran out while {task}.")

    def run(self, task: str, work: Callable[[], Result]) -> Result:
        """Return `work()`, or raise TimeLimitError at the deadline. `task` completes "while …".

        A watcher thread raises an exception inside the working thread, as Ctrl-C does. Unlike an alarm
        signal, that works in any thread and on any platform, and it reaches into sympy. An import that is under
        way is finished first.
        """
        progress(task)
        remaining = self.remaining
        if remaining <= 0:
            raise self.error(task)
        if remaining > threading.TIMEOUT_MAX:
            return work()

        class Expired(BaseException):
            """One class for each call, so that nested limits catch their own. Libraries let it pass."""

        worker, caller = threading.get_ident(), id(sys._getframe())
        finished, sending, working, is_put_off = threading.Event(), threading.Lock(), True, False

        def watch() -> None:
            nonlocal is_put_off
            pause = remaining
            while not finished.wait(pause):
                with sending:
                    if not working:
                        return
                    is_put_off = not _interrupt(worker, Expired, caller, self.remaining > -_LONGEST_IMPORT)
                pause = _IMPORT_POLL if is_put_off else _RESEND_INTERVAL

        try:
            try:
                threading.Thread(target=watch, daemon=True).start()
                result = work()
            finally:
                working = False
                with sending:
                    finished.set()
        except Expired:
            raise self.error(task) from None
        if is_put_off:
            raise self.error(task)
        return result


def _interrupt(thread: int, error: type[BaseException], caller: int, spares_imports: bool) -> bool:
    """Raise the error in the thread, or return False because it is importing."""
    send, arguments = ctypes.pythonapi.PyThreadState_SetAsyncExc, (ctypes.c_ulong(thread), ctypes.py_object(error))
    # Python 3.11 can deadlock if a collection starts inside `_current_frames`. After this one, none is due.
    gc.collect(0)
    checked = None
    # The thread may move on during the check. No call stands between the last look and the sending, so there it cannot.
    for frames in iter(sys._current_frames, None):
        if thread not in frames or frames[thread] is checked:
            send(*arguments)
            break
        checked = frames[thread]
        if spares_imports and is_importing(checked, caller):
            return False
    return True


def is_importing(frame: FrameType | None, caller: int) -> bool:
    """Whether the frame is part of an import that began inside the frame whose id is `caller`."""
    while frame is not None and id(frame) != caller:
        if frame.f_code.co_filename == "<frozen importlib._bootstrap>":
            return True
        frame = frame.f_back
    return False


# Seconds, or None for no limit. Inside the package, several calls share one limit by passing its Deadline.
TimeLimit = float | Deadline | None


class Allowance:
    """What is left of a time limit, for the parts of a result that are worked out only when they are read."""

    def __init__(self, seconds: float) -> None:
        self._seconds = seconds

    def spend(self, task: str, work: Callable[[], Result], least: float = 0.0) -> Result | None:
        """Return `work()`, or None once it has used half of what is left, or `least` seconds if that is more."""
        progress(task)
        start, seconds = time.monotonic(), max(self._seconds / 2, least)
        try:
            return attempt(seconds, work) if seconds > 0 else None
        finally:
            self._seconds -= time.monotonic() - start


def seconds_to_write(deadline: Deadline) -> float:
    """What the analysis found is worth writing down even when it used up the time limit."""
    return max(deadline.remaining, _LEAST_SECONDS_TO_WRITE)


def attempt(seconds: float, work: Callable[[], Result]) -> Result | None:
    """Return `work()`, or None after `seconds` on the clock. The choice of a method must not rest on it."""
    try:
        return Deadline(seconds).run("", work)
    except TimeLimitError:
        return None


def in_the_background(work: Callable[[], Result]) -> Result:
    """Return `work()`. It runs in another thread, so that Ctrl-C and a time limit need not wait for native code."""
    from concurrent.futures import Future, wait  # It would take a seventh of the time of --help.

    outcome: Future[Result] = Future()

    def run() -> None:
        try:
            outcome.set_result(work())
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    while not wait([outcome], _RESEND_INTERVAL / 5).done:
        pass
    return outcome.result()


def progress(message: str) -> None:
    """Tell whoever listens what is being computed."""
    listener = _listener.get()
    if listener is not None and message:
        listener(message)


@contextmanager
def listening(listener: Callable[[str], None]) -> Iterator[None]:
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


@contextmanager
def one_thread() -> Iterator[None]:
    """For many small matrix operations, where the threads of numpy's BLAS and SciPy's only wait for each other.

    Of calls that overlap, only the first sets the limit. A later one would take that for the value to restore.
    """
    call = object()
    try:
        if _blas.setdefault("owner", call) is call:
            with _thread_pools().limit(limits=1, user_api="blas"):
                yield
        else:
            yield
    finally:
        if _blas.get("owner") is call:
            del _blas["owner"]


@functools.cache
def _thread_pools() -> Any:
    import scipy.linalg  # noqa: F401 (its BLAS must be loaded to be found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
