"""One verdict for each canonical form."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import Any

import sympy as sp

from symobs.analysis.given_values import for_given_values
from symobs.analysis.verdict import Answer


@dataclass(frozen=True)
class FormVerdict(Answer):
    """The `verdict` on one form, with its `reason`, and for "no" the `witness`.

    `at_given_values` is the answer for the parameters' values, where the generic one does not carry over.
    """

    witness: sp.Basic | None = None
    at_given_values: FormVerdict | None = dataclasses.field(default=None, repr=False)


def verdict_of(answer: Any, plain: Any = None) -> FormVerdict:
    """From the result of a form's own test.

    An extension has no witness of its own. It takes that of its extended system, or else that of the `plain` form.
    """
    source = answer if plain is None else plain if answer.form is None else answer.form
    special = answer.at_given_values
    if special is not None:
        special = verdict_of(special, None if plain is None else for_given_values(plain))
    return FormVerdict(answer.verdict, answer.statement, source.witness if answer.verdict == "no" else None, special)
