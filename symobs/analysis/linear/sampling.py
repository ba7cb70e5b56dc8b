"""A continuous linear plant whose outputs are read in groups, one after another."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import sympy as sp

from symobs.algebra.domain import Domain, matrix_at, value_at
from symobs.analysis.derivation import Derivation, Item, Notation, Step, Text, about, named, say, series
from symobs.analysis.linear.aliasing import Aliasing, CriticalPeriod
from symobs.analysis.linear.discretisation import constant_model, flow, tidy_product
from symobs.analysis.linear.model import LinearModel, Matrix, linear_parts, matrices_step
from symobs.analysis.linear.modes import as_pole
from symobs.analysis.model_step import model_step, titled
from symobs.display import Displayed
from symobs.errors import InputError
from symobs.limits import DEFAULT_TIME_LIMIT, Deadline, TimeLimit
from symobs.model.functions import substitute
from symobs.model.system import Sampling, System, require_system
from symobs.model.validation import resolved_values
from symobs.model.writer import is_short

_LONGEST_SHOWN, _LONGEST_REPEATED = 90, 12
_MOST_PERIODS = 4


@dataclass(frozen=True, repr=False)
class SampledModel(Displayed):
    """The linear `system` from each group of readings to the next, with its inputs held.

    Step i of a frame begins at `starts[i]`, lasts `lengths[i]`, and reads its group after `delays[i]`. Over it, x⁺ =
    `A[i]` x + `B[i]` u and y_i = `c[i]` x + `d[i]` u. A constant term is the last column of B and d, where
    `has_offset`. Over a whole frame with u = 0, x⁺ = `lifted_A` x and the readings are `lifted_C` x.

    `critical_periods` are those at which modes look alike, or None where the eigenvalues are not known. `is_exact` says
    that the matrices are closed forms. They hold where `conditions` do, and for the parameters' `fixed_values` alone.
    `derivation` shows how they were found.
    """

    system: System
    starts: tuple[sp.Expr, ...]
    lengths: tuple[sp.Expr, ...]
    delays: tuple[sp.Expr, ...]
    A: tuple[Matrix, ...]
    B: tuple[Matrix, ...]
    c: tuple[Matrix, ...]
    d: tuple[Matrix, ...]
    has_offset: bool
    lifted_A: Matrix
    lifted_C: Matrix
    critical_periods: tuple[CriticalPeriod, ...] | None
    is_exact: bool
    conditions: tuple[sp.Rel, ...]
    fixed_values: Mapping[sp.Symbol, sp.Expr]
    derivation: Derivation = dataclasses.field(compare=False)

    def __repr__(self) -> str:
        return f"<SampledModel of {self.system.name}, with {len(self.A)} groups>"

    def __str__(self) -> str:
        return "\n".join(map(str, self.derivation.summary))


def sampled_model(system: System, *, time_limit: TimeLimit = DEFAULT_TIME_LIMIT) -> SampledModel:
    """For a linear model with a `sample` line, whose times may be symbols. The input is held over each step.

    A = exp(A_c T), B = ∫₀ᵀ exp(A_c s) ds B_c, c_i = C_i exp(A_c τ) and d_i = C_i ∫₀^τ exp(A_c s) ds B_c + D_i.
    """
    system = require_system(system)
    timing(system)
    return Deadline.of(time_limit).run("sampling the system", lambda: sampled(constant_model(system, "sampled"))[0])


def timing(system: System) -> Sampling:
    if system.sampling is None:
        names = ", ".join(f"({output})" for output in system.outputs or ["y"])
        raise InputError(
            f"The model does not say when its outputs are read. Add a line such as 'sample {names} every 0.1'."
        )
    return system.sampling


def group_places(system: System) -> list[list[int]]:
    return [[system.outputs.index(output) for output in group] for group in timing(system).groups]


def input_matrices(model: LinearModel) -> tuple[Matrix, Matrix, bool]:
    """B and D, with a further column if there is a constant term."""
    system, size = model.system, model.A.rows
    split = linear_parts([*model.drive, *model.offset], system.inputs, system)
    if split is None or split[0].has(system.time) or split[1].has(system.time):
        raise InputError("Sampled readings need a model that is linear in its inputs. Make each other term an input.")
    whole = split[0].row_join(split[1]) if any(split[1]) else split[0]
    return whole[:size, :], whole[size:, :], any(split[1])


def _starts(system: System) -> list[sp.Expr]:
    """Equal steps, if each holds its own reading. Otherwise each later step begins with its reading."""
    times, frame, values = timing(system).times, timing(system).frame, resolved_values(system)
    even = [place * frame / len(times) for place in range(len(times))]
    delays = [sp.expand(time - start) for time, start in zip(times, even, strict=True)]
    shares = [value_at(delay * len(times) / frame, values) for delay in delays]
    return even if len(set(delays)) == 1 or all(0 <= share < 1 for share in shares) else [sp.S.Zero, *times[1:]]


def sampled(model: LinearModel) -> tuple[SampledModel, Aliasing]:
    system, values = model.system, resolved_values(model.system)
    times, frame, places = timing(system).times, timing(system).frame, group_places(system)
    starts = _starts(system)
    lengths = [sp.expand(end - start) for start, end in itertools.pairwise([*starts, frame])]
    delays = [sp.expand(time - start) for time, start in zip(times, starts, strict=True)]
    b, d, has_offset = input_matrices(model)
    durations = list(dict.fromkeys([*lengths, *delays, *times, frame]))
    read = model.C.extract([place for group in places for place in group], list(range(model.A.rows)))
    found = flow(dataclasses.replace(model, C=read), None, durations)
    moves, sums = (dict(zip(durations, matrices, strict=True)) for matrices in (found.transitions, found.integrals))
    rows, throughs = ([m.extract(group, list(range(m.cols))) for group in places] for m in (model.C, d))
    matrices = {
        "A": tuple(moves[length] for length in lengths),
        "B": tuple(tidy_product(system, sums[length], b) for length in lengths),
        "c": tuple(row * moves[delay] for row, delay in zip(rows, delays, strict=True)),
        "d": tuple(
            tidy_product(system, row, sums[delay], b) + through
            for row, delay, through in zip(rows, delays, throughs, strict=True)
        ),
    }
    lifted = sp.ImmutableMatrix.vstack(*(row * moves[time] for row, time in zip(rows, times, strict=True)))
    # A delay that all readings share makes no difference to what they can tell apart.
    shares = [value_at(sp.cancel(substitute((time - times[0]) / frame, values)), {}) for time in times]
    aliasing = Aliasing(model.A, rows, shares, Domain.of(system), values if all(map(math.isfinite, shares)) else {})
    critical = aliasing.critical(values) if all(map(math.isfinite, shares)) else None
    summary = (found.statement, _periods(aliasing, critical, len(set(lengths)) == 1 == len(set(delays))))
    steps = (
        _model_step(system, starts, lengths, delays, matrices, found.statement),
        _lifted_step(moves[frame], lifted, summary[1]),
    )
    derivation = Derivation(
        titled("The sampled model of", system), summary, (model_step(system), matrices_step(model), *steps)
    )
    result = SampledModel(
        system=system,
        starts=tuple(starts),
        lengths=tuple(lengths),
        delays=tuple(delays),
        **matrices,
        has_offset=has_offset,
        lifted_A=moves[frame],
        lifted_C=lifted,
        critical_periods=critical,
        is_exact=found.is_exact,
        conditions=found.conditions,
        fixed_values=found.fixed_values,
        derivation=derivation,
    )
    return result, aliasing


def _periods(aliasing: Aliasing, critical: Sequence[CriticalPeriod] | None, is_even: bool) -> Text:
    if critical is None or aliasing.periods is None:
        return say(
            "The periods that lose observability were not found, since the eigenvalues or the timing need values."
        )
    if not critical:
        return say("No two distinct eigenvalues have the same real part, so no sampling period loses observability.")
    opening = say(
        f"Two modes look alike where the {'' if is_even else 'mean '}spacing $T$ of the readings is a multiple of ",
        _few(aliasing.periods, " or "),
        ". ",
    )
    if critical[0].loses is None:
        return say(opening, "No other spacing can lose observability.")
    examined = f"the first {aliasing.multiples} multiples{' of each' * (len(aliasing.periods) > 1)}"
    losing = [item.period for item in critical if item.loses]
    if len(losing) in (0, len(critical)):
        return say(opening, f"Observability is {'lost' if losing else 'kept'} at all of {examined}.")
    return say(opening, f"Among {examined}, observability is lost at ", _few(losing, " and "), ".")


def _few(periods: Sequence[sp.Expr], last: str) -> Text:
    shown: list[str | sp.Basic | Text] = [
        say("about ", as_pole(complex(period), 5)) if period.is_Float else period for period in periods
    ]
    if len(shown) > _MOST_PERIODS:
        shown[_MOST_PERIODS - 1 :] = [f"{len(shown) - _MOST_PERIODS + 1} others"]
    return series(shown, last)


def displayed(latex: str, matrix: Matrix, longest: int = _LONGEST_SHOWN) -> list[Item]:
    """Its formulas where they fit or have symbols, and its values where it has them."""
    is_exact = bool(matrix.free_symbols) or all(is_short(e, 12 if e.is_Number else longest) for e in matrix)
    is_plain = bool(matrix.free_symbols) or (is_exact and all(entry.is_Rational for entry in matrix))
    return [*([named(latex, matrix)] if is_exact else []), *([] if is_plain else [about(latex, matrix_at(matrix, {}))])]


def _model_step(
    system: System,
    starts: Sequence[sp.Expr],
    lengths: Sequence[sp.Expr],
    delays: Sequence[sp.Expr],
    matrices: Mapping[str, Sequence[Matrix]],
    statement: Text,
) -> Step:
    items: list[Item] = [say("The input is held over each step. ")]
    for number, (group, start, length, delay) in enumerate(
        zip(timing(system).groups, starts, lengths, delays, strict=True), start=1
    ):
        items.append(
            say(
                f"Step {number} begins at ",
                start,
                ", lasts ",
                length,
                ", and reads ",
                series(group),
                " after ",
                delay,
                ". ",
            )
        )
    items += [
        say(r"Over a step of length $T_i$ with the delay $\tau_i$, and with $C_i$ the rows of its group,"),
        named("x^+", Notation("A_i x + B_i u,")),
        named("y_i", Notation("c_i x + d_i u,")),
        named("A_i", Notation(r"\mathrm{e}^{A T_i}, \quad c_i = C_i \mathrm{e}^{A \tau_i},")),
        named("B_i", Notation(r"\int_0^{T_i} \mathrm{e}^{A s} \, ds \, B,")),
        named("d_i", Notation(r"C_i \int_0^{\tau_i} \mathrm{e}^{A s} \, ds \, B + D_i.")),
        statement,
    ]
    for letter, found in matrices.items():
        labelled = (
            {"i": found[0]}
            if len(set(found)) == 1 < len(found)
            else dict(zip(map(str, itertools.count(1)), found, strict=False))
        )
        items += [line for label, m in labelled.items() if m.cols for line in displayed(f"{letter}_{{{label}}}", m)]
    return Step("The sampled model", tuple(items))


def _lifted_step(a: Matrix, c: Matrix, periods: Text) -> Step:
    opening = say(r"Over a whole frame the state moves by $\bar A$, and all its readings together are $G x$:")
    # Long formulas would only repeat those of the steps.
    lines = [*displayed(r"\bar A", a, _LONGEST_REPEATED), *displayed("G", c, _LONGEST_REPEATED)]
    return Step("The lifted pair", (opening, *lines, periods))
