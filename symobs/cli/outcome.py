"""What a command returns, and the files that it writes."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import symobs
from symobs.errors import InputError
from symobs.files import identity, write_files
from symobs.limits import Deadline, seconds_to_write
from symobs.render import records
from symobs.render.lines import Lines


@dataclass(frozen=True)
class Outcome:
    """`failure` says what was asked for and not done, which makes the exit status 1."""

    record: records.Record
    lines: Lines
    failure: str | None = None


def require_distinct(options: Namespace, *paths: str | Path | None) -> None:
    inputs = {"file": "the model", "log": "the log", "true_plant": "the true plant"}
    seen = {identity(path): role for name, role in inputs.items() if (path := getattr(options, name, None))}
    seen |= {
        identity(path): "a log" for path in (*getattr(options, "logs", ()), getattr(options, "validate", None)) if path
    }
    for path in filter(None, paths):
        if path == "-":
            raise InputError("'-' does not stand for standard output here. Give the name of a file.")
        if identity(path) in seen:
            raise InputError(f"Writing {path} would replace {seen[identity(path)]}. Choose another name.")
        seen[identity(path)] = "another output"


def with_files(outcome: Outcome, files: Mapping[Path, str | bytes] | tuple[Path, ...]) -> Outcome:
    names = [str(path) for path in files]
    listing = ["", "Written", *(f"  {name}" for name in names)] if names else []
    return Outcome(outcome.record | {"files": names}, outcome.lines + listing, outcome.failure)


def written(outcome: Outcome, files: Mapping[Path, str | bytes]) -> Outcome:
    write_files(files)
    return with_files(outcome, files)


def latex_of(result: object, options: Namespace, deadline: Deadline) -> str:
    seconds = seconds_to_write(deadline)
    return symobs.derive(result, fragment=options.fragment, two_column=options.two_column, time_limit=seconds)


def require_latex_name(options: Namespace, path: str | None) -> None:
    require_distinct(options, path)
    if path and path.lower().endswith(".pdf"):
        raise InputError(f"symobs writes LaTeX source. Name it {path[:-4]}.tex, and run pdflatex on that.")
