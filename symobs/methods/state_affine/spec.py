from __future__ import annotations

from typing import TYPE_CHECKING

from symobs.core.method import Method
from symobs.core.options import RATE

if TYPE_CHECKING:
    from symobs.core.check import Findings


def applies(found: Findings) -> bool:
    from symobs.methods.state_affine.design import form_for
    from symobs.methods.state_affine.form import AffineForm

    return isinstance(form_for(found.system)[1], AffineForm)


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
)
