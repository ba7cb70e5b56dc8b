"""The derivation of the state-affine observer: the form, the theorem, and the weights."""

from __future__ import annotations

from collections.abc import Iterator

import sympy as sp

from symobs.analysis.derivation import Equation, Item, Notation, Step, Text, named, provided, say, series
from symobs.methods.state_affine.form import AffineForm
from symobs.methods.state_affine.weights import Weights
from symobs.model.system import System

_T = r"^{\mathsf{T}}"
_LARGEST_SHOWN = 12


def guarantee(system: System, form: AffineForm, rate: sp.Rational) -> Text:
    name = "" if form.transformation == tuple(system.states) else " in its larger state $z$"
    return say(
        rf"From any first estimate, the error{name} obeys $\|e(t)\| \le c(t) \|e(0)\|$, and each run gives $c(t)$. ",
        r"That falls as $\exp(-\lambda t)$ with $\lambda$ = ",
        rate,
        " for as long as the signals excite the observer enough to keep $P$ bounded.",
        say(" This holds where ", provided(form.region), ".") if form.region else say(),
    )


def steps(system: System, form: AffineForm, weights: Weights, rate: sp.Rational) -> Iterator[Step]:
    yield Step("The state-affine form", tuple(_form(system, form)))
    yield Step("The observer", tuple(_observer(system, weights, rate)))
    yield Step("The theorem", tuple(_theorem(system)))


def _form(system: System, form: AffineForm) -> Iterator[Item]:
    left = "z[k+1]" if system.is_discrete else r"\dot z"
    yield say(
        rf"With the outputs in place of what they measure, the model is ${left} = A z + b$, and the sensors give ",
        r"$\psi = C z$. Each of $A$, $b$, $C$ and $\psi$ is known from the outputs, the inputs and the time. Here",
    )
    matrices = {
        "z": sp.ImmutableMatrix(form.transformation),
        "A": form.A,
        "b": form.b,
        "C": form.C,
        r"\psi": form.readings,
    }
    yield from (named(name, matrix) for name, matrix in matrices.items())
    yield say("Both equations were checked by putting the model back into them.")
    if recovered := [Equation(x, item) for x, item in zip(system.states, form.inverse, strict=True) if x != item]:
        added = ((z, item) for z, item in zip(form.coordinates, form.transformation, strict=True) if z != item)
        names = series((sp.Eq(*pair, evaluate=False) for pair in added), whole=True)
        yield say("With ", names, ", the states that $z$ leaves out follow as")
        copies = {x: Notation(rf"\vartheta_{{{place}}}") for place, (x, _) in enumerate(form.angles, start=1)}
        yield from (Equation(item.left, item.right.xreplace(copies)) for item in recovered)
    if form.angles:
        yield say(r"Each $\vartheta$ follows its angle's equation from the first estimate. It serves to pick the turn.")


def _observer(system: System, weights: Weights, rate: sp.Rational) -> Iterator[Item]:
    gain = f"(P C{_T} + Z) R^{{-1}}," if any(weights.Z) else f"P C{_T} R^{{-1}},"
    reading = {
        "M": f"P C{_T} (C P C{_T} + R)^{{-1}},",
        r"\hat z^+": r"\hat z + M (\psi - C \hat z),",
        "P^+": "(I - M C) P,",
    }
    if system.is_discrete:
        formulas = reading | {r"\hat z[k+1]": r"A \hat z^+ + b,", "P[k+1]": rf"\exp(2 \lambda T) A P^+ A{_T} + W."}
    elif system.sampling:
        formulas = reading | {r"\dot{\hat z}": r"A \hat z + b,", r"\dot P": rf"A P + P A{_T} + 2 \lambda P + W."}
    else:
        formulas = {
            "L": gain,
            r"\dot{\hat z}": r"A \hat z + b + L (\psi - C \hat z),",
            r"\dot P": rf"A P + P A{_T} + 2 \lambda P + W - L R L{_T}.",
        }
    yield say(r"It is the Kalman filter of that form, and forgets old readings at the rate $\lambda$ = ", rate, ":")
    yield from (named(left, Notation(right)) for left, right in formulas.items())
    if weights.W.rows <= _LARGEST_SHOWN:
        yield say("Its weights, and the first $P$, are")
        given = {"W": weights.W, "R": weights.R, "P_0": weights.P0} | ({"Z": weights.Z} if any(weights.Z) else {})
        yield from (named(name, matrix) for name, matrix in given.items())


def _theorem(system: System) -> Iterator[Item]:
    yield say(
        rf"Let $e = \hat z - z$ and $V = e{_T} P^{{-1}} e$. ",
        "Plant and observer share $A$, $b$ and $C$, so the error is linear.",
    )
    if system.is_discrete or system.sampling:
        yield say(r"A reading gives $e^+ = (I - M C) e$, and never raises $V$:")
        yield named("V^+", Notation(rf"V - e{_T} C{_T} (C P C{_T} + R)^{{-1}} C e."))
    if system.is_discrete:
        yield say(rf"A step gives $e[k+1] = A e^+$ and $P[k+1] \ge \exp(2 \lambda T) A P^+ A{_T}$, so")
        yield named("V[k+1]", Notation(r"\exp(-2 \lambda T) V^+."), "≤")
    else:
        yield say(
            r"Between the readings $\dot e = A e$, so" if system.sampling else r"It obeys $\dot e = (A - L C) e$, so"
        )
        rest = (
            "W"
            if system.sampling
            else rf"(W + L R L{_T} - L Z{_T} - Z L{_T})"
            if "N" in system.noise
            else rf"(W + L R L{_T})"
        )
        yield named(r"\dot V", Notation(rf"-2 \lambda V - e{_T} P^{{-1}} {rest} P^{{-1}} e \le -2 \lambda V."))
    yield say("Hence, along any run and from any first estimate,")
    bound = r"\sqrt{\lambda_{\max}(P(t)) / \lambda_{\min}(P(0))} \, \exp(-\lambda t) \, \|e(0)\|."
    yield named(r"\|e(t)\|", Notation(bound), "≤")
    yield say(
        "The error decays if $P$ stays bounded, as it does while the signals keep the pair $(A, C)$ uniformly ",
        "observable. Otherwise $P$ grows up to a ceiling, where the forgetting fades out. There $V$ still does not ",
        "rise, and that time is left out of the exponent.",
    )
