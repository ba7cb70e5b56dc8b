"""Ending a command that is stuck in native code, which hears neither Ctrl-C nor its time limit.

The work runs in a child process with a heartbeat. Native code that keeps Python's lock silences it, and then the
parent can end the child. Otherwise the child ends by itself, and keeps what it has found.
"""

from __future__ import annotations

import contextlib
import os
import select
import signal
import sys
import threading
import time
from collections.abc import Callable
from typing import Literal

Ending = Literal["interrupted", "time-limit", "crashed"]

_BEAT, _SILENCE = 0.1, 2.0


def supervised(work: Callable[[], int], seconds: float) -> int | Ending:
    """The exit status of the work, or why it has none. Without fork, the work runs here."""
    if not hasattr(os, "fork"):
        return work()
    # If the caller ignores SIGCHLD, so does this process, and the system then discards the child's exit status.
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    listening, beating = os.pipe()
    # Until each side has its handlers, a signal waits.
    signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT, signal.SIGUSR1})
    if child := os.fork():
        os.close(beating)
        return _watched(child, listening, seconds)
    os.close(listening)
    # A terminal sends Ctrl-C to both processes. The child takes it once, from the parent.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGUSR1, signal.default_int_handler)
    threading.Thread(target=_beat, args=(beating,), daemon=True).start()
    signal.pthread_sigmask(signal.SIG_UNBLOCK, {signal.SIGINT, signal.SIGUSR1})
    sys.exit(work())


def _beat(pipe: int) -> None:
    with contextlib.suppress(OSError):
        while os.write(pipe, b"."):
            time.sleep(_BEAT)
    os._exit(1)  # the parent was killed


def _watched(child: int, pipe: int, seconds: float) -> int | Ending:
    interrupts = list[float]()
    ending: Ending | None = None

    def interrupt(*_: object) -> None:
        if not interrupts:
            os.kill(child, signal.SIGUSR1)
        interrupts.append(time.monotonic())

    signal.signal(signal.SIGINT, interrupt)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, {signal.SIGINT, signal.SIGUSR1})
    began = heard = time.monotonic()
    while ending is None:
        if select.select([pipe], [], [], _BEAT)[0]:
            if not os.read(pipe, 4096):
                break
            heard = time.monotonic()
        now = time.monotonic()
        if interrupts and now > interrupts[0] + _SILENCE:
            ending = "interrupted"
        elif now > max(heard, began + seconds) + _SILENCE:
            ending = "time-limit"
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if ending is not None:
        os.kill(child, signal.SIGKILL)
    status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    return status if status >= 0 else ending or "crashed"
