"""Messages that carry a code, so that no logic depends on their wording."""

from __future__ import annotations

from typing import Literal

# "first-estimate" says which first estimate was chosen, and "no-start" that a run cannot start. The next three say what
# became of the observer's proof, and "inconsistent" that a filter disagrees with its data. "not-compiled" says that
# Python stood in for machine code, and the next three tell of a run's switches. The others say how a run ended: by its
# status, or by the condition that it broke.
Code = Literal[
    "first-estimate",
    "no-start",
    "proof-lapsed",
    "excited",
    "not-excited",
    "inconsistent",
    "not-compiled",
    "sliding",
    "chattering",
    "unresolved",
    "completed",
    "blow-up",
    "stalled",
    "time-limit",
    "plant-singular",
    "observer-singular",
    "assumption",
    "left-region",
    "design-limit",
    "no-covariance",
    "bad-signal",
]


class Note(str):
    """The text of a `statement` and then a `remedy`. It stands wherever a message may: in a result, or in an error."""

    code: Code
    statement: str

    def __new__(cls, code: Code, statement: str, remedy: str = "") -> Note:
        note = super().__new__(cls, f"{statement} {remedy}".rstrip())
        note.code, note.statement = code, statement
        return note

    def __reduce__(self) -> tuple[type, tuple[str, ...]]:
        return Note, (self.code, self.statement, self[len(self.statement) + 1 :])


def note_of(message: str | Exception) -> Note | None:
    """The message as a `Note`, or None if it has no code."""
    found = message.args[0] if isinstance(message, Exception) and message.args else message
    return found if isinstance(found, Note) else None
