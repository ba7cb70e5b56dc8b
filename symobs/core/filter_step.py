"""The step of a filter that takes its readings one time after another: its kernels, its memory and their zeros."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np
import sympy as sp

from symobs.algebra.domain import restrictions
from symobs.algebra.jacobian import jacobian
from symobs.compile.native.maths import Pattern
from symobs.compile.printer import IfMissing
from symobs.model.cases import has_jumps
from symobs.model.validation import symbols_in
from symobs.steps import between_readings, factored, filtering, plain
from symobs.steps.step import Field, Formulas, ObserverStep, Style

if TYPE_CHECKING:
    from symobs.core.observer import CovarianceRecursion, Observer

_MOST_JOINED = 8


def filter_step(observer: Observer, step: ObserverStep, recursion: CovarianceRecursion, style: Style) -> ObserverStep:
    """`step` has the formulas and the memory that every filter needs."""
    plant, (m, n), form = observer.plant, recursion.C.shape, plain if style.is_plain else factored
    gate, may_miss = style.gate or recursion.gate, not plant.is_discrete or not observer._needs_every_reading()
    is_exact = not plant.is_discrete and _is_linear(observer, recursion, step.formulas["rates"])
    known: dict[str, Any] = {
        **step.known,
        **{name: getattr(form, name) for name in ("keep", "show", "expect", "absorb", "spread")},
        "has_factor": True,
        "is_factored": not style.is_plain,
        "is_exact": is_exact,
        "has_gate": gate is not None,
        "has_cross": step.known["has_cross"] and plant.is_discrete,
        "is_correlated": step.known["has_cross"] or not recursion.R.is_diagonal(),
        "has_lone_reading": m == 1 and gate is None,
        "tells_covariance": not style.is_generated,
        # Released code went on from the field covariance, or if discrete from factor, so a program may write to those.
        "follows_root": style.is_generated and not style.is_plain and plant.is_discrete,
        "follows_covariance": style.is_generated and not style.is_plain and not plant.is_discrete,
    }
    advance = between_readings.advance_exactly if is_exact else between_readings.advance_by_stages
    # A second copy of the code pays for a small filter, whose step has nothing between its halves.
    is_joined = style.is_generated and plant.is_discrete and n <= _MOST_JOINED and not (gate or recursion.constraints)
    kernels = [
        *[filtering.measure_and_advance] * is_joined,
        *[filtering.assess] * (known["tells_covariance"] or known["has_gate"]),
        filtering.measure,
        *[filtering.show_root, filtering.compare_root] * known["follows_root"],
        filtering.report,
        filtering.advance if plant.is_discrete else advance,
        *[filtering.keep_on_spheres] * bool(known["spheres"]),
        *[between_readings.renew_copy] * bool(recursion.copies),
    ]
    about = "P's upper triangle" if style.is_plain else "U above the diagonal and D on it, for P = U D U'"
    fields = [
        Field("triangle", (n, n), about),
        *[Field("factor", (n, n), "a square root of the prediction's covariance"), Field("drift", (1,))]
        * known["follows_root"],
        *reading_fields(m, known["tells_covariance"], known["has_gate"]),
        *[Field("readings", (m,))] * known["has_cross"],
        *[Field("shown", (n, n))] * (known["follows_covariance"] or known["follows_root"]),
        *(_exact_fields(recursion) if is_exact else ()),
    ]
    matrices = step.formulas["filter_matrices"]
    return dataclasses.replace(
        step,
        start=filtering.start,
        correct=filtering.correct,
        predict=filtering.predict if plant.is_discrete else between_readings.predict,
        whole=filtering.take_sample if is_joined else None,
        fields=(*step.fields, *fields),
        formulas={
            **step.formulas,
            "filter_matrices": _safe_to_miss(matrices, n, set(plant.parameters)) if may_miss else matrices,
        },
        known=known | {kernel.__name__: kernel for kernel in kernels},
        unrollable=tuple(kernel.__name__ for kernel in kernels),
        settings={"gate": gate} if gate else {},
        may_miss=may_miss,
        vital=("state", "triangle"),
    )


def reading_fields(outputs: int, tells_covariance: bool, has_gate: bool) -> list[Field]:
    """The memory in which a filter tells of its last readings."""
    name, shape = ("covariance", (outputs, outputs)) if tells_covariance else ("variance", (outputs,))
    gate = [
        Field("misses", (outputs,), "how many readings in a row were beyond the gate", is_public=True),
        Field("gate", (), "in standard deviations", is_public=True),
    ]
    return [
        Field("innovation", (outputs,), "the last readings less their predictions", is_public=True),
        Field(f"innovation_{name}", shape, "what the filter expected of those", is_public=True),
        *gate * has_gate,
    ]


def _safe_to_miss(matrices: Formulas, n: int, parameters: set[sp.Symbol]) -> Formulas:
    """An output's slope or noise may have no value, as a range's at the origin. That is no harm without a reading."""
    entries, outputs = list(matrices.entries), matrices.arguments["outputs"]
    m = len(outputs)
    first_of_c, first_of_joint = m + n * n, m + n * n + m * n
    for k, output in enumerate(outputs):
        row, column = (range(first_of_joint + k * a, len(entries), b)[: m + n] for a, b in ((m + n, 1), (1, m + n)))
        for place in {*range(first_of_c + k * n, first_of_c + (k + 1) * n), *row, *column}:
            if not symbols_in(restrictions([matrices.entries[place]])) <= parameters:
                entries[place] = IfMissing(output, int(place == row[k]), entries[place])
    return dataclasses.replace(matrices, entries=entries)


def _is_linear(observer: Observer, recursion: CovarianceRecursion, rates: Formulas) -> bool:
    """Whether x' = A x + B u + c, with constant matrices and constant noise."""
    plant, constants = observer.plant, set(observer.plant.parameters)
    if recursion.forgetting or not symbols_in([recursion.A, recursion.W]) <= constants:
        return False
    signals = [*observer.dynamics.states, *plant.inputs]
    if not symbols_in(rates.entries) <= {*constants, *signals} or any(map(has_jumps, rates.entries)):
        return False
    return symbols_in(jacobian(rates.entries, signals)) <= constants


def _exact_fields(recursion: CovarianceRecursion) -> list[Field]:
    """F and its integrals are zero where no chain of A's entries leads. Q joins the states that share a noise."""
    n, a, w = recursion.A.rows, *(np.array(matrix.tolist()) != sp.S.Zero for matrix in (recursion.A, recursion.W))
    chains = _closure(a)
    reach, ones = chains | np.eye(n, dtype=bool), np.diag(~chains.diagonal())
    return [
        Field("interval", (), "the dt that the next four are for"),
        Field("transition", (n, n), pattern=_pattern(reach, ones)),
        *(Field(name, (n, n), pattern=_pattern(reach)) for name in ("by_slope", "by_ramp")),
        Field("noise", (n, n), pattern=_pattern(_closure(reach @ w @ reach.T))),
    ]


def _closure(links: Any) -> Any:
    for _ in range(len(links).bit_length()):
        links = links | links @ links
    return links


def _pattern(is_filled: Any, is_one: Any = False) -> Pattern:
    return tuple(map("".join, np.where(is_one, "1", np.where(is_filled, "*", "0"))))
