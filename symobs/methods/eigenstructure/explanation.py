"""The steps of an eigenstructure derivation."""

from __future__ import annotations

from typing import Any

import numpy as np

from symobs.analysis.derivation import Item, Step, Text, about, say
from symobs.analysis.linear.robustness import RESOLVED_CONDITION, kappa, observability_measures

CHOICES = {
    "optimal": "The vectors were chosen by a numeric search for the least condition number",
    "singular": (
        r"The desired vectors are the left singular vectors of $(U_1, \dots, U_n)$ for orthonormal $U_i$. They were "
        "matched to the poles for the least condition number, and projected in floating point"
    ),
    "measure": (
        r"The desired right vectors are the unit rows $c_p$ of $C$, then $\sum \alpha_p c_p + \beta d$, where $d$ is "
        r"$(1, \dots, 1)$ or a further direction in the kernel of $C$. "
        r"The left vectors that go with them were projected"
    ),
    "given": "The vectors given were projected onto their subspaces by least squares",
    "chains": "The eigenvectors are too near to each other for floats, "
    "so the gain is the exact one of the method 'luenberger'",
    "forced": "One output leaves no choice of vectors, so the gain is the one that places the poles",
}


def robustness_step(vectors: Any, c: Any, remark: Text) -> Step:
    items: list[Item] = [remark]
    if vectors is not None and len(vectors) <= 12 and kappa(vectors) < RESOLVED_CONDITION:
        cosines, gross = observability_measures(c, vectors)
        items += [
            say(
                r" For the right eigenvectors $\varphi_i$ of length 1, in the order of the poles, the measures of ",
                r"observability are $\rho_{ri} = |c_r \varphi_i| / \| c_r \|$ and $g_i = \| C \varphi_i \|$:",
            ),
            about(r"\rho", cosines.round(4)),
            about("g", np.array([gross])),
        ]
    return Step("Robustness", tuple(items))
