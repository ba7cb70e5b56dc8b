"""The three-valued answers that the analyses give."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

import sympy as sp

from symobs.analysis.derivation import Text
from symobs.display import Displayed

Verdict = Literal["yes", "no", "undecided"]


@dataclass(frozen=True)
class Answer(Displayed):
    """A `verdict`, and the `statement` of its reason. "Yes" was checked by substitution, and "no" has a witness."""

    verdict: Verdict
    statement: Text = field(repr=False)

    @property
    def reason(self) -> str:
        return str(self.statement)

    def __str__(self) -> str:
        return f"{self.verdict}: {self.reason}"

    def __bool__(self) -> bool:
        raise TypeError("An answer has three values. Compare its .verdict with 'yes', 'no' or 'undecided'.")


@dataclass(frozen=True)
class Condition(Answer):
    """One condition of a theorem, by its `name`. `witness` is the expression or vector that shows a failure.

    Where that is too large to work out, `witness` is its value at `point`, to six digits.
    """

    name: str
    witness: sp.Basic | None = None
    point: Mapping[sp.Symbol, sp.Expr] | None = None
