"""The steps of an eigenstructure derivation."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from symobs.analysis.derivation import Item, Notation, Step, Text, about, named, say
from symobs.analysis.linear.robustness import RESOLVED_CONDITION, kappa, observability_measures
from symobs.synthesis.eigenvectors.subspaces import Subspace
from symobs.synthesis.linear import is_legible

_T = r"^{\mathsf{T}}"
_ROUTES = {
    "null": rf"the kernel of $N{_T} (A{_T} - \lambda I)$, where the columns of $N$ span the kernel of $C$",
    "range": rf"the columns of $(A{_T} - \lambda I)^{{-1}} C{_T}$",
    "sylvester": rf"the solutions of $A{_T} \Psi - \Psi \Lambda = C{_T} H$ for each unit $H$",
}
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


def subspaces_step(subspaces: Sequence[Subspace], route: str) -> Step:
    items: list[Item] = [
        say(rf"A left eigenvector of $A - L C$, with $h = L{_T} \psi$, obeys"),
        named(rf"(A{_T} - \lambda I) \psi", Notation(rf"C{_T} h.")),
        say(f"So it lies in a subspace that depends on its pole alone. That is given by {_ROUTES[route]}."),
    ]
    if all(is_legible(subspace.basis, 120) for subspace in subspaces):
        for number, subspace in enumerate(subspaces, start=1):
            items += [say(r" For $\lambda$ = ", subspace.pole, ","), named(f"U_{{{number}}}", subspace.basis)]
    return Step("The achievable eigenvectors", tuple(items))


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
