"""The steps of a serial observer's derivation."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import sympy as sp

from symobs.analysis.derivation import Item, Notation, Step, Text, about, named, say, series
from symobs.analysis.linear.model import Matrix
from symobs.analysis.linear.modes import as_pole
from symobs.analysis.linear.sampling import displayed

_T = r"^{\mathsf{T}}"
ROUTES = {
    "lifted": (
        r"The frame poles are placed with $K = (k_1, \dots, k_r)$ in $\Phi = \bar A + K G$, "
        r"using every output. Then, going "
        r"backwards, $h_r = k_r$ and $h_i = [(A_r + h_r c_r) \cdots (A_{i+1} + h_{i+1} c_{i+1})]^{-1} k_i$."
    ),
    "first group": (
        r"Going backwards from $\Phi = \bar A + K G$ met a singular matrix for each $K$ that was tried. "
        r"So $h_2, \dots, h_r$ "
        "were chosen to keep their steps regular, and $h_1$ places the frame poles."
    ),
    "kalman": (
        r"The gains are those of the periodic Kalman filter: "
        rf"$h_i = -(A_i P_i c_i{_T} + N_i)(c_i P_i c_i{_T} + R_i)^{{-1}}$. "
        "The process noise before a reading is part of $R_i$, and gives the cross term $N_i$."
    ),
    "given": "The gains were given.",
}


def poles_text(poles: Sequence[complex]) -> Text:
    return series((as_pole(complex(round(pole.real, 12), round(pole.imag, 12)), 6) for pole in poles), ", ")


def observer_step(
    route: str, gains: Sequence[Matrix], achieved: Sequence[complex] | None, covariances: Sequence[Any] | None
) -> Step:
    items: list[Item] = [
        say("The observer is updated after each group, and over a frame its error is multiplied by $\\Phi$:"),
        named("z^+", Notation("A_i z + B_i u + h_i (c_i z + d_i u - y_i),")),
        named(r"\Phi", Notation(r"(A_r + h_r c_r) \cdots (A_1 + h_1 c_1).")),
        say(ROUTES[route]),
        *(line for i, gain in enumerate(gains, start=1) for line in displayed(f"h_{{{i}}}", gain)),
        *(about(f"P_{{{i}}}", p) for i, p in enumerate(covariances or (), start=1)),
    ]
    if achieved is None:
        return Step(
            "The observer", (*items, say(r"The characteristic polynomial of $\Phi$ was checked by substitution."))
        )
    return Step(
        "The observer",
        (*items, say(r"Multiplied out in high precision, $\Phi$ has the poles ", poles_text(achieved), ".")),
    )


def loop_step(kind: str, feedback: Sequence[Any], poles: Sequence[complex]) -> Step:
    distinct = feedback[:1] if all((gain == feedback[0]).all() for gain in feedback) else feedback
    f = "F" if len(distinct) == 1 else "F_i"
    cost = (
        "The continuous cost was turned into its exact sampled equivalent, cross term included."
        if kind == "continuous"
        else "The cost weighs the state and the input at each step."
    )
    items: list[Item] = [
        say(f"{cost} The LQ problem gives $u = -{f} z$, with"),
        *(about(f.replace("i", f"{{{i}}}"), gain) for i, gain in enumerate(distinct, start=1)),
        say("In the state $x$ and the error $e = z - x$ the loop is triangular:"),
        named("x^+", Notation(f"(A_i - B_i {f}) x - B_i {f} e,")),
        named("e^+", Notation("(A_i + h_i c_i) e.")),
        say(rf"So its frame poles are those of $\Phi$ and those of the product of the $A_i - B_i {f}$, which are "),
        say(poles_text(poles), ". That was checked on the loop's matrix in $x$ and $z$."),
    ]
    return Step("The closed loop", tuple(items))


def start_up_step(has_cost: bool) -> Step:
    items: list[Item] = [
        say(
            r"In the first frame, after $i$ groups, $\zeta - \gamma \eta = \beta x(0)$. "
            r"Here $\zeta$ stacks the readings and ",
            r"$\eta$ the inputs, $\beta$ is the first $i$ blocks of $G$, "
            r"and $\gamma \eta$ is what the inputs alone would ",
            "have read. The observer takes the state that agrees with them and has the least ",
            "cost, with $P$ from the LQ problem," if has_cost else "length, with $P = I$,",
        ),
        named(r"\hat x(0)", Notation(r"P^{-1/2} (\beta P^{-1/2})^+ (\zeta - \gamma \eta),")),
        say("and carries it forward with the known inputs. Given a first estimate, this finds its least correction."),
    ]
    return Step("The start", tuple(items))


def in_floats(values: Any) -> Matrix:
    return sp.ImmutableMatrix(values + 0.0)
