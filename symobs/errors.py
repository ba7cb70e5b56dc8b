"""The exceptions that symobs raises on purpose."""

from __future__ import annotations


class SymobsError(Exception):
    """The base of every error that symobs raises on purpose."""


class InputError(SymobsError, ValueError):
    """An argument, an option or a file cannot be used. The message says what to change."""


class ModelError(InputError):
    """A model is not valid.

    `file`, `line` and `column` (both counted from 1) say where, and are None for a model that did not
    come from text.
    """

    def __init__(
        self,
        message: str,
        file: str | None = None,
        line: int | None = None,
        column: int | None = None,
        excerpt: str = "",
    ) -> None:
        super().__init__(message)
        self.message = message
        self.file = file
        self.line = line
        self.column = column
        self._excerpt = excerpt

    def __str__(self) -> str:
        place = ":".join(str(part) for part in (self.file, self.line, self.column) if part is not None)
        headline = f"{place}: {self.message}" if place else self.message
        return f"{headline}\n{self._excerpt}" if self._excerpt else headline


class DesignError(SymobsError):
    """The observer asked for does not exist, or was not found.

    `evidence` is the analysis that shows why, where there is one. `symobs.derive` accepts it.
    """

    def __init__(self, message: str, evidence: object = None) -> None:
        super().__init__(message)
        self.evidence = evidence


class UndecidedError(SymobsError):
    """A question could be neither proved nor refuted. The message says what stood in the way."""


class TimeLimitError(UndecidedError):
    """The time limit ended the work."""
