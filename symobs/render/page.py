"""report.html: the verdicts, the observer, the derivation, the plot and the code, in one file that needs no other."""

from __future__ import annotations

import base64
import warnings
from collections.abc import Sequence
from dataclasses import dataclass

from symobs.analysis.derivation import Derivation
from symobs.core.check import Check
from symobs.core.observer import Observer
from symobs.errors import SymobsError, TimeLimitError
from symobs.limits import Deadline
from symobs.render.code.generation import codegen
from symobs.render.html import Typesetter
from symobs.render.summary import outcome, sentences, summary, verdicts
from symobs.render.templating import rendered
from symobs.run.result import Run
from symobs.threads import alone


@dataclass(frozen=True)
class Findings:
    """What a page shows. `picture` is the run's plot as PNG, and `python` the files of the generated observer."""

    check: Check
    derivation: Derivation
    observer: Observer | None
    python: dict[str, str]
    run: Run | None
    picture: bytes | None
    notes: Sequence[str]


def page(found: Findings, deadline: Deadline) -> str:
    """A part that cannot be made, or not in time, is replaced by the reason."""
    answers, observer = verdicts(found.check), summary(found.observer)
    typesetter = Typesetter([*answers, *observer, found.derivation])
    code = [("Python", found.python, []), *_other_code(found.observer, deadline)] if found.observer else []
    try:
        derivation = deadline.run("typesetting the page", lambda: typesetter.derivation(found.derivation))
    except TimeLimitError as error:
        derivation = typesetter.blocks(sentences([f"{error} The derivation is in derivation.tex."]))
    return rendered(
        "page/report.html",
        name=found.check.system.name,
        verdicts=typesetter.blocks(answers),
        method=typesetter.blocks([*observer, *sentences(found.notes)]),
        derivation=derivation,
        run=found.run and typesetter.blocks([outcome(found.run)]),
        picture=found.picture and _encoded(found.picture),
        code=code,
        encoded=lambda source: _encoded(source.encode()),
    )


def _other_code(observer: Observer, deadline: Deadline) -> list[tuple[str, dict[str, str], list[str]]]:
    """Each language with its files, and with its warnings or the reason why it has no files."""
    languages = []
    for title in ("C", "MATLAB"):
        with alone(), warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            try:
                files, remarks = codegen(observer, title.lower(), time_limit=deadline), []
            except SymobsError as error:
                files, remarks = {}, [f"There is no code. {error}"]
        languages.append((title, files, remarks + [str(w.message) for w in caught if w.category is UserWarning]))
    return languages


def _encoded(data: bytes) -> str:
    return base64.b64encode(data).decode()
