from __future__ import annotations

from typing import TYPE_CHECKING

from symobs.core.method import Method
from symobs.core.options import RATE

if TYPE_CHECKING:
    from symobs.core.check import Findings
    from symobs.core.forms import FormVerdict


def applies(found: Findings) -> bool:
    from symobs.methods.state_affine.design import form_for
    from symobs.methods.state_affine.form import AffineForm

    return isinstance(form_for(found.system)[1], AffineForm)


def form(found: Findings) -> FormVerdict:
    """The search is for a finite set of functions, so its failure rules out none."""
    from symobs.analysis.derivation import say, series
    from symobs.core.forms import FormVerdict
    from symobs.methods.state_affine.design import form_for
    from symobs.methods.state_affine.form import AffineForm
    from symobs.model.names import counted

    system, result = form_for(found.system)
    if not isinstance(result, AffineForm):
        return FormVerdict("undecided", result)
    values = " for the given values" * (system != found.system)
    where = say(" wherever ", series(result.region)) if result.region else say()
    size = counted(len(result.coordinates), "coordinate")
    return FormVerdict("yes", say(f"With the readings put in, the model is affine in {size}{values}", where, "."))


METHOD = Method(
    "state-affine",
    "a bound on the error along any run, by the Kalman filter of a form that is affine in the state",
    applies,
    options=(RATE,),
    needs=("observability",),
    rank=74,
    place=120,
    is_filter=True,
    places_poles=False,
    form=form,
)
