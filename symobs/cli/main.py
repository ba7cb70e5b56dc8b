"""Running a command: its output, its errors and its exit status."""

from __future__ import annotations

import atexit
import contextlib
import gc
import io
import json
import os
import sys
from collections.abc import Iterator, Sequence
from typing import Any, NoReturn

from symobs.cli.arguments import MORE_TIME, parse_arguments
from symobs.cli.supervisor import supervised
from symobs.errors import InputError, ModelError, SymobsError, TimeLimitError
from symobs.limits import listening

ANSWERED, NOT_DONE, BAD_INPUT, INTERRUPTED = 0, 1, 2, 130


def main(arguments: Sequence[str]) -> int:
    as_json = "--json" in arguments
    try:
        options = parse_arguments(arguments)
        with _progress_on_a_terminal():
            from symobs.cli.commands import execute

            outcome = execute(options)
    except KeyboardInterrupt:
        return _failed("Interrupted.", INTERRUPTED, as_json)
    except TimeLimitError as error:
        return _failed(f"{error} {MORE_TIME}", NOT_DONE, as_json)
    except ModelError as error:
        return _failed(str(error), BAD_INPUT, as_json, file=error.file, line=error.line, column=error.column)
    except SymobsError as error:
        return _failed(str(error), BAD_INPUT if isinstance(error, InputError) else NOT_DONE, as_json)
    except (RecursionError, MemoryError):
        return _failed("The model's expressions are too large or too deeply nested. Simplify them.", NOT_DONE, as_json)
    print(json.dumps(outcome.record, indent=2, allow_nan=False) if as_json else "\n".join(outcome.lines))
    return ANSWERED if outcome.failure is None else _failed(outcome.failure, NOT_DONE, as_json=False)


def _failed(message: str, status: int, as_json: bool, **place: Any) -> int:
    if as_json:
        print(json.dumps({"error": message, **place}, indent=2))
    sys.stdout.flush()
    print(f"symobs: {message}", file=sys.stderr)
    return status


@contextlib.contextmanager
def _progress_on_a_terminal() -> Iterator[None]:
    if not sys.stderr.isatty():
        yield
        return
    from rich.console import Console
    from rich.text import Text

    with Console(stderr=True).status("starting") as status, listening(lambda task: status.update(Text(task))):
        yield


def run() -> NoReturn:
    """The entry point of the program."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    # A time limit that lands in a finaliser is sent again, and is nothing to report.
    sys.unraisablehook = lambda event: sys.__unraisablehook__(event) if issubclass(event.exc_type, Exception) else None
    arguments = sys.argv[1:]
    try:
        seconds = parse_arguments(arguments).time_limit
    except InputError:
        sys.exit(_work(arguments))
    ending = supervised(lambda: _work(arguments), seconds)
    if isinstance(ending, int):
        sys.exit(ending)
    messages = {
        "interrupted": "Interrupted.",
        "time-limit": f"The time limit of {seconds:g} s ran out inside one long calculation. {MORE_TIME}",
        "crashed": "The work was ended from outside, as it is when memory runs out. Simplify the model.",
    }
    sys.exit(_failed(messages[ending], INTERRUPTED if ending == "interrupted" else NOT_DONE, "--json" in arguments))


def _work(arguments: Sequence[str]) -> int:
    # Imports make many objects that last. Searching them for garbage, again and at the exit, takes a fifth of a check.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    try:
        status = main(arguments)
        sys.stdout.flush()
    except BrokenPipeError:  # the reader has seen enough, as head does
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        status = ANSWERED
    except KeyboardInterrupt:
        status = _failed("Interrupted.", INTERRUPTED, as_json=False)
    return status
