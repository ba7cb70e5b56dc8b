"""The derivation of an observability result. For a large model it summarises."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import sympy as sp

from symobs.algebra.domain import nonzero, switches
from symobs.analysis.derivation import (
    Derivation,
    Item,
    Partial,
    Step,
    Text,
    Verbatim,
    at_values,
    named,
    numbers,
    say,
    series,
)
from symobs.analysis.given_values import warning
from symobs.analysis.model_step import model_step, titled
from symobs.analysis.observability.decomposition import Decomposition
from symobs.analysis.observability.directions import Direction
from symobs.analysis.observability.formulas import MOST_TERMS_READ, Formulas
from symobs.analysis.observability.question import Question
from symobs.model.names import counted
from symobs.model.system import System

if TYPE_CHECKING:
    from symobs.analysis.observability.result import Observability

_LARGEST_MATRIX = 8
_MOST_LISTED = 12
ACROSS_THE_SWITCHES = say("Whether a run across the switches tells more, as by the moments of switching, is undecided.")


def derivation(result: Observability, question: Question, found: Formulas | None, point_obstacle: str) -> Derivation:
    system = question.system
    summary = [verdict(result, question), *_targets(result), _singular_set(found)]
    if question.start:
        summary.append(say("That is for the start ", at_values(question.start), ", which counts as known."))
    if result.rank > sum(result.increments) and switches([*system.f, *system.h]):
        summary.append(say("That takes readings from each side of the switches, since those tell different things."))
    if question.sides:
        summary.append(say("That is for the side of the point, where ", series(question.sides), ". Others differ."))
    if system.at:
        summary.append(_point(result, question, point_obstacle))
    steps = [model_step(system), _rank_step(result, question, found, summary)]
    if not result.is_observable:
        steps.append(_directions_step(result, question))
        summary += [
            say(
                "At the start, these" if question.start else "These",
                " combinations are observable: ",
                series(result.combinations),
                ".",
            )
        ] * bool(result.combinations)
    if result.decomposition is not None:
        summary.append(_modes(result.decomposition))
        steps.append(_decomposition_step(result.decomposition))
    if (special := result.at_given_values) is not None:
        lines = [verdict(special, question), *_targets(special)]
        lines += [_point(special, question, "")] if special.regular is False else []
        lines += [_modes(special.decomposition)] if special.decomposition else []
        summary.append(warning(system, say(lines[0], *(say(" ", line) for line in lines[1:]))))
    return Derivation(titled("Observability of", system), tuple(summary), tuple(steps))


def verdict(result: Observability, question: Question) -> Text:
    figures = f"rank {result.rank} of {result.dimension}, indices {numbers(result.indices)}."
    if result.is_observable:
        return say(f"The system is locally observable: {figures}")
    if not question.system.h:
        return say(
            "The system is not observable, as it has no output. Add a line such as ",
            Verbatim(f"output y = {question.variables[0]}"),
            ".",
        )
    hidden = (variable for variable in question.variables if variable.name in result.unobservable)
    if not result.is_conclusive:
        opening = f"Between its switches, the system is not observable: {figures} There the outputs miss "
        return say(opening, series(hidden, " and "), ". ", ACROSS_THE_SWITCHES)
    return say(f"The system is not observable: {figures} The outputs do not determine ", series(hidden, " or "), ".")


def proviso(system: System, result: Observability) -> str:
    """The end of a sentence which says that the outputs determine something."""
    needs = ["inputs that vary enough"] * bool(system.inputs)
    needs += ["readings from each side of the switches"] * (result.rank > sum(result.increments))
    return f", given {' and '.join(needs)}" if needs else ""


def _targets(result: Observability) -> list[Text]:
    return [
        say("The quantity ", item, " is observable." if seen else " is not observable.")
        for item, seen in result.targets.items()
    ]


def _singular_set(found: Formulas | None) -> Text:
    if found is None:
        return say("The indices are regular off a thin singular set, whose equation is too large to work out.")
    if not found.singular_set:
        return say("The indices are regular everywhere.")
    if sum(len(sp.Add.make_args(factor)) for factor in found.singular_set) > MOST_TERMS_READ:
        return say("The indices are regular off a singular set whose equation is too long to show here.")
    return say("The indices are regular wherever ", series(map(nonzero, found.singular_set)), ".")


def _point(result: Observability, question: Question, obstacle: str) -> Text:
    place, local = say("At ", at_values(question.system.at.items())), result.increments_at_point
    if local is None or result.indices_at_point is None:
        return say(place, " the indices are undecided. ", Verbatim(obstacle))
    if result.regular:
        return say(place, " they are regular.")
    return say(
        place,
        f" they are not regular: $s$ = {numbers(local)} there, against {numbers(result.increments)} nearby. ",
        f"The orders examined give rank {sum(local)} and indices {numbers(result.indices_at_point)} there.",
    )


def certainty(route: str, error: float | None, seed: int) -> Text:
    """How the ranks were computed, and how sure they are."""
    where = "modulo a random 62-bit prime" if route == "finite field" else "in ball arithmetic"
    method = f"The ranks were computed at random points, {where} (seed {seed}). "
    if error == 0:
        return say(method, "They are proved, as such a point can only lose rank.")
    if error is None:
        return say(
            method, "A rank found so is proved. That it is no higher rests on those points, with no known bound."
        )
    mantissa, exponent = f"{1.5 * error:.0e}".split("e")  # rounded up
    bound = rf"${mantissa} \cdot 10^{{{int(exponent)}}}$"
    return say(method, f"A rank found so is proved, and the probability that one is too low is at most {bound}.")


def setting(question: Question) -> Text:
    system, parts = question.system, []
    if system.is_discrete:
        parts.append(say(r"The outputs after $k$ steps are $h \circ f^k$, with fresh inputs at each step."))
    else:
        parts.append(
            say(r"The time derivatives of the outputs are $L_f^k h$, where $L_f h = (\partial h/\partial x) f$.")
        )
        if system.inputs or any(item.has(system.time) for item in (*system.f, *system.h)):
            parts.append(say(" Here $L_f$ is the total derivative: it acts on time and on the inputs too."))
    for words, symbols in (
        ("These are unknown constants, and count as states: ", question.unknown),
        ("These inputs are known constants: ", question.constant_inputs),
        ("These inputs have been set to zero: ", question.zero_inputs),
    ):
        parts += [say(" ", words, series(symbols), ".")] if symbols else []
    if system.unit_vectors:
        parts.append(
            say(
                " The length of each unit vector is known, and counts as one more output. The points lie on its sphere."
            )
        )
    return say(*parts)


def _rank_step(result: Observability, question: Question, found: Formulas | None, summary: Sequence[Text]) -> Step:
    shown = found.derivatives[:_MOST_LISTED] if found else ()
    wanted = len(question.system.h) * (max(result.indices, default=0) - 1)
    items: list[Item] = [
        setting(question),
        *shown,
        *([say("The derivatives that are not shown here are too long.")] if len(shown) < wanted else []),
        say(
            "Let $s_k$ be the rank that the differentials of order $k$ add to those of lower order. The index ",
            r"$k_i$ is the number of $k$ with $s_k \ge i$. A quantity is observable when its differential lies in ",
            f"their span. Here $s$ = {numbers(result.increments)}.",
        ),
        certainty(result.route, result.error_probability, result.seed),
    ]
    if found is not None and any(result.increments):
        items.append(
            say("Exact elimination confirms the rank. Take the differentials that add rank as the rows of $Q$.")
        )
        items.append(say("It is too large to show.") if found.matrix is None else named("Q", found.matrix))
        what = "determinant" if sum(result.increments) == result.dimension else "minor at the pivot columns"
        items += [say(f"Up to its sign, its {what} is"), named(r"\Delta", found.minor)]
    return Step("Observability", (*items, say(*(say(line, " ") for line in summary))))


def direction_sum(direction: Direction) -> sp.Expr:
    return sp.Add(*(value * Partial(name) for name, value in direction.components.items()))


def _directions_step(result: Observability, question: Question) -> Step:
    count, directions = result.dimension - result.rank, result.directions
    items: list[Item] = [say(f"The null space of these differentials has dimension {count}.")]
    if directions:
        extent = (
            "These fields span it"
            if len(directions) == count
            else f"It holds {counted(len(directions), 'field')} found in closed form"
        )
        items.append(say(f"{extent}:"))
        items += [named(f"v_{{{i + 1}}}", direction_sum(item)) for i, item in enumerate(directions[:_MOST_LISTED])]
        more = f"There are {len(directions) - _MOST_LISTED} more. " if directions[_MOST_LISTED:] else ""
        is_proof = len(directions) == count and result.is_conclusive
        proof = " That proves the rank, whatever the random points were." if is_proof else ""
        span = "a span that holds them, and that they keep the start" if question.start else "their span"
        extent = "" if result.is_conclusive else " until the next switch"
        items.append(
            say(
                f"{more}It was checked exactly that $L_v h = 0$ for each, and that the dynamics keep {span}, so ",
                f"states on one of their orbits give the same outputs for every input{extent}.{proof}",
            )
        )
    else:
        items.append(say("No field in it was found in closed form."))
    if result.combinations:
        needed = len(result.unobservable) - count
        extent = (
            "With the observable variables, they give all that is observable."
            if len(result.combinations) == needed
            else (f"There are {needed} independent ones in all.")
        )
        items.append(say("These functions are constant along the null space, and so are observable. ", extent))
        items += [
            named(rf"\varphi_{{{i + 1}}}", item) for i, item in enumerate(result.combinations[: 2 * _MOST_LISTED])
        ]
    return Step("What cannot be observed", tuple(items), is_part=True)


def _modes(found: Decomposition) -> Text:
    size = found.A.rows - found.rank
    if len(found.modes) == size <= _MOST_LISTED and not any(mode.has(sp.CRootOf) for mode in found.modes):
        modes = say(
            "The unobservable modes are " if size > 1 else "The unobservable mode is ", series(found.modes), "."
        )
    else:
        modes = say("The unobservable modes are the roots of ", found.polynomial, ".")
    outcome = {"yes": "is detectable", "no": "is not detectable", "undecided": "may be detectable"}
    return say(modes, f" The system {outcome[found.detectable.verdict]}: ", found.detectable.statement)


def _decomposition_step(found: Decomposition) -> Step:
    items: list[Item] = [
        say(
            f"The system is linear. In coordinates $z = T x$ whose first {found.rank} span the rows of $C$, $C A$, ",
            r"\dots, neither they nor the outputs depend on the others. That was checked by substitution.",
        )
    ]
    if found.A.rows <= _LARGEST_MATRIX:
        matrices = {"T": found.transformation, "T A T^{-1}": found.A, "T B": found.B, "C T^{-1}": found.C}
        items += [named(name, matrix) for name, matrix in matrices.items() if matrix.rows and matrix.cols]
    else:
        items.append(say(f"The matrices, with {found.A.rows} rows, are left out here."))
    items += [
        say("The unobservable block has the characteristic polynomial"),
        named(r"\chi", found.polynomial),
        _modes(found),
    ]
    return Step("The Kalman decomposition", tuple(items), is_part=True)
