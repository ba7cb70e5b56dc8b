"""Jo's conditions for a dynamic extension, stated in the original coordinates.

N.-H. Jo (2004) writes the fields of the extended system as ad_F^k (τ_i, 0) = (ad_f^k τ_i, ζ_i^k). They commute
if the ad_f^k τ_i do, his (22), and (∂ζ_i^k/∂x) ad_f^l τ_j = 0 for (i, k) ≠ (j, l), his (23). The second is only
sufficient, so the verdict comes from the extended system, and these are shown beside it.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import sympy as sp

from symobs.algebra.field import Field, Vector
from symobs.algebra.lie import VectorField
from symobs.algebra.linear import dual_vectors
from symobs.algebra.ring import Fraction
from symobs.analysis.derivation import Item, Step, ad_name, named, say, shown, shown_column
from symobs.analysis.flag import successive
from symobs.analysis.normal_form.plant import Plant
from symobs.analysis.verdict import Condition

# The output i and the order k of a bracket.
Key = tuple[int, int]


@dataclass(frozen=True)
class FilterConditions:
    """`psi[j][k-1]` is ψ_j^k, `tau[i]` is τ_i, and `zeta[i][k]` is ζ_i^k. Outputs are counted from 0.

    `condition_22` says that the brackets of the τ_i commute, and `condition_23` that the ζ are constant along them.
    """

    psi: tuple[tuple[sp.Expr, ...], ...]
    tau: tuple[sp.ImmutableMatrix, ...]
    zeta: tuple[tuple[sp.ImmutableMatrix, ...], ...]
    condition_22: Condition
    condition_23: Condition


def filter_conditions(
    plant: Plant, orders: Sequence[int], lengths: Sequence[int], chosen: Sequence[Sequence[sp.Expr]] | None
) -> tuple[FilterConditions, Step]:
    """For the extended indices `lengths`. With unequal ones τ is not unique, and `chosen` gives it."""
    field = plant.field
    psi = [_psi(plant, reading, q, k - q) for reading, q, k in zip(plant.h, orders, lengths, strict=True)]
    if chosen is None:
        rows = [field.gradient(function, plant.system.states) for functions in psi for function in functions]
        taus = dual_vectors(field, rows, [end - 1 for end in itertools.accumulate(map(len, psi))])
    else:
        taus = [field.vector(tau) for tau in chosen]
    fields: dict[Key, VectorField] = {}
    zeta: dict[Key, Vector] = {}
    for i, tau in enumerate(taus):
        fields[i, 0], zeta[i, 0] = plant.flow.beside(tau), [field.zero] * sum(orders)
        for k in range(1, lengths[i]):
            fields[i, k] = plant.flow.bracket(fields[i, k - 1])
            zeta[i, k] = _next_zeta(plant, orders, fields[i, k - 1], zeta[i, k - 1])

    brackets = (
        (f"[{_name(a)}, {_name(b)}]", fields[a].bracket(fields[b]).components)
        for a, b in itertools.combinations(fields, 2)
    )
    slopes = (
        (
            rf"(\partial {_zeta_name(a)}/\partial x)\,{_name(b)}",
            [fields[b].derivative(entry) for entry in zeta[a]],
        )
        for a, b in itertools.permutations(fields, 2)
    )
    first, first_items = _all_vanish(plant, "(22)", r"all $\operatorname{ad}_f^k \tau_i$ commute.", brackets)
    claim = r"$(\partial \zeta_i^k/\partial x)\,\operatorname{ad}_f^l \tau_j = 0$ whenever $(i, k) \ne (j, l)$."
    second, second_items = _all_vanish(plant, "(23)", claim, slopes)
    items = [*_definitions(field, psi, fields, zeta, chosen is None), *first_items, *second_items]
    if second.verdict == "no":
        items.append(say("That condition is only sufficient. The verdict rests on the extended system."))
    found = FilterConditions(
        psi=tuple(map(field.expressions, psi)),
        tau=tuple(fields[i, 0].matrix() for i in range(len(taus))),
        zeta=tuple(
            tuple(sp.ImmutableMatrix(field.expressions(zeta[i, k])) for k in range(length))
            for i, length in enumerate(lengths)
        ),
        condition_22=first,
        condition_23=second,
    )
    return found, Step("The conditions in the original coordinates", tuple(items), is_part=True)


def _name(key: Key) -> str:
    return ad_name(*key, along="f")


def _zeta_name(key: Key) -> str:
    return rf"\zeta_{{{key[0] + 1}}}^{{{key[1]}}}"


def _definitions(
    field: Field, psi: Sequence[Vector], fields: Mapping[Key, VectorField], zeta: Mapping[Key, Vector], is_unique: bool
) -> list[Item]:
    return [
        say(
            r"Jo states the conditions without the filter states. ",
            r"Let $\psi_j^k = L_f^{k-1} h_j$ if $q_j = 0$, and otherwise ",
            r"$\psi_j^k = \sum_{s=0}^{k-1} (-1)^{k-1-s} \binom{k+q_j-2-s}{q_j-1} L_f^s h_j$. Here",
        ),
        *(
            named(rf"\psi_{{{j + 1}}}^{{{k + 1}}}", shown(field, item))
            for j, row in enumerate(psi)
            for k, item in enumerate(row)
        ),
        say(
            r"The field $\tau_i$ gives 1 on the last $\psi_i^k$, and 0 on the others"
            if is_unique
            else r"The extended indices are unequal, so $\tau_i$ is taken from the extended system",
            r". With its brackets:",
        ),
        *(named(_name(key), shown_column(field, vector.components)) for key, vector in fields.items()),
        say(
            r"The bracket of order $k$ in the extended system is $(\operatorname{ad}_f^k \tau_i, \zeta_i^k)$. ",
            r"Here $\zeta_i^0 = 0$, and the entry $\zeta$ for filter $s$ of output $j$ goes over to ",
            r"$L_f \zeta + \zeta - b$ ",
            r"at the next order, where $b$ is the entry for filter $s - 1$, or for $s = 1$ ",
            r"the derivative of $h_j$ along $\operatorname{ad}_f^k \tau_i$. So",
        ),
        *(named(_zeta_name(key), shown_column(field, vector)) for key, vector in zeta.items()),
    ]


def _psi(plant: Plant, reading: Fraction, order: int, count: int) -> Vector:
    derivatives = [item for (item,) in itertools.islice(successive([reading], plant.flow.derivative), count)]
    if order == 0:
        return derivatives
    ring = plant.field.ring
    return [
        ring.total(
            ring.constant((-1) ** (k - 1 - s) * math.comb(k + order - 2 - s, order - 1)) * derivatives[s]
            for s in range(k)
        )
        for k in range(1, count + 1)
    ]


def _next_zeta(plant: Plant, orders: Sequence[int], vector: VectorField, zeta: Vector) -> Vector:
    following: Vector = []
    for reading, order in zip(plant.h, orders, strict=True):
        for stage in range(order):
            place = len(following)
            drive = zeta[place - 1] if stage else vector.derivative(reading)
            following.append(plant.flow.derivative(zeta[place]) + zeta[place] - drive)
    return following


def _all_vanish(
    plant: Plant, number: str, claim: str, vectors: Iterable[tuple[str, Vector]]
) -> tuple[Condition, list[Item]]:
    for name, vector in vectors:
        if not plant.field.all_zero(vector):
            witness = sp.ImmutableMatrix(plant.field.expressions(vector))
            items: list[Item] = [
                say(f"Jo's condition {number} is that {claim} It fails:"),
                named(name, shown_column(plant.field, vector)),
            ]
            return Condition("no", say(f"${name}$ is not zero."), number, witness), items
    return Condition("yes", say(claim), number), [say(f"Jo's condition {number} holds: {claim}")]
