from __future__ import annotations

from typing import TYPE_CHECKING

from symobs.core.method import Method
from symobs.core.options import RATE

if TYPE_CHECKING:
    from symobs.core.check import Findings


def applies(found: Findings) -> bool:
    from symobs.methods.lmi.design import has_certificate

    return has_certificate(found.system)


METHOD = Method(
    "lmi",
    "a constant gain, with an exact certificate that the error decays",
    applies,
    options=(RATE,),
    needs=("outputs at every step", "observability"),
    rank=72,
    second_rank=76,
    place=130,
    places_poles=False,
)
