"""One verdict for each canonical form."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import Any

import sympy as sp

from symobs.analysis.verdict import Answer


@dataclass(frozen=True)
class FormVerdict(Answer):
    """The `verdict` on one form, with its `reason`, and for "no" the `witness`.

    `at_given_values` is the answer for the parameters' values, where the generic one does not carry over.
    """

    witness: sp.Basic | None = None
    at_given_values: FormVerdict | None = dataclasses.field(default=None, repr=False)


def verdict_of(answer: Any, witness: sp.Basic | None = None) -> FormVerdict:
    """From the result of a form's own test. `witness` serves a "no" that has none of its own."""
    own, special = getattr(answer, "witness", None), answer.at_given_values
    shown = None if answer.verdict != "no" else witness if own is None else own
    return FormVerdict(answer.verdict, answer.statement, shown, None if special is None else verdict_of(special))
