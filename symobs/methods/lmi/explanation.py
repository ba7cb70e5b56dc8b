"""The derivation of a certificate: the theorem, this plant's matrices, and each inequality."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np
import sympy as sp

from symobs.analysis.derivation import Equation, Item, Notation, Points, Step, Text, about, named, say, series
from symobs.methods.lmi import checker
from symobs.methods.lmi.certificate import Argument, Certificate, Slope, Splitting
from symobs.model.functions import substitute
from symobs.model.names import counted
from symobs.model.system import System
from symobs.model.writer import number_text
from symobs.synthesis.linear import spelled_out

_T = r"^{\mathsf{T}}"
_LARGEST_SHOWN, _MOST_MATRICES_SHOWN, _MOST_LISTED = 8, 8, 64


def in_states(plant: System, splitting: Splitting, part: sp.Expr) -> sp.Expr:
    """A term or a slope in the plant's own symbols."""
    true = {w.symbol: w.form for w in splitting.arguments} | dict(zip(plant.outputs, splitting.outputs, strict=True))
    return substitute(part, true)


def decimals(matrix: sp.MatrixBase) -> sp.ImmutableMatrix:
    """The matrix with each short decimal written as one. Nothing is rounded."""
    return sp.ImmutableMatrix(matrix).applyfunc(_as_decimal)


def _as_decimal(number: sp.Expr) -> sp.Expr:
    is_short = number.is_Rational and not number.is_Integer and sp.Rational(f"{float(number):.15g}") == number
    return sp.Float(f"{float(number):.15g}", 17) if is_short else number


def interval_text(slope: Slope | Argument) -> str:
    low, high = (
        number_text(end) if end.is_finite else r"$-\infty$" if end < 0 else r"$\infty$"
        for end in (slope.low, slope.high)
    )
    return f"{'[' if slope.low.is_finite else '('}{low}, {high}{']' if slope.high.is_finite else ')'}"


def overshoot(certificate: Certificate) -> float:
    """sqrt(cond P). The least eigenvalue comes from the exact inverse, since the states' units may differ widely."""
    p = certificate.P.to_DM().to_field()
    largest = (np.linalg.eigvalsh(np.array(matrix.to_Matrix(), dtype=float))[-1] for matrix in (p, p.inv()))
    return float(np.sqrt(np.prod(list(largest))))


def guarantee(certificate: Certificate) -> Text:
    factor = sp.Float(f"{overshoot(certificate) * 1.005:.3g}", 17)
    scope = {
        "everywhere": say("for every state of the plant"),
        "assumptions": say("while the plant keeps the assumptions ", series(certificate.region)),
        "box": say("while the plant stays in a box around the model's own run"),
    }
    return say(
        "It converges from any first estimate, ",
        scope[certificate.scope],
        r": $\|e(t)\| \le c \exp(-\lambda t) \|e(0)\|$ with $c$ = ",
        factor,
        r" and $\lambda$ = ",
        _as_decimal(certificate.rate),
        ". The proof is a certificate in exact numbers.",
    )


def steps(plant: System, certificate: Certificate, dynamics: System) -> Iterator[Step]:
    yield Step("The terms and their slopes", tuple(_terms(plant, certificate)))
    yield Step("The theorem", tuple(_theorem(plant, certificate)))
    yield Step("The certificate", tuple(_numbers(plant, certificate)))
    yield Step("The observer", (*_observer(plant, certificate), *spelled_out(dynamics)))


def _terms(plant: System, certificate: Certificate) -> Iterator[Item]:
    splitting, size = certificate.splitting, len(plant.states)
    left = "x[k+1]" if plant.is_discrete else r"\dot x"
    if splitting.readings != tuple(plant.outputs):
        yield say("The sensors' curves are inverted. From here on, each output stands for the left side of")
        yield from map(Equation, splitting.readings, splitting.outputs)
    yield say(
        rf"With the outputs in place of what they measure, the model is ${left} = A x + \varphi(w, y, u, t)$ and ",
        r"$y = C x + \chi(w, y, u, t)$. The terms depend on the unmeasured part of the state through $w = H x$ alone.",
    )
    yield from (named("A", decimals(splitting.linear[:size, :])), named("C", decimals(splitting.linear[size:, :])))
    yield named(r"\varphi", _typeset(sp.ImmutableMatrix(splitting.rest[:size])))
    yield from [named(r"\chi", _typeset(sp.ImmutableMatrix(splitting.rest[size:])))] * any(splitting.rest[size:])
    if not splitting.slopes:
        yield say("No term depends on an unmeasured state, so the error is linear.")
        return
    yield say("Here ", series((sp.Eq(w.symbol, w.form, evaluate=False) for w in splitting.arguments), whole=True), ".")
    place = say("Where ", series(certificate.region, whole=True), ",") if certificate.region else say("For all values,")
    yield say(
        r"The Jacobian of $(\varphi, \chi)$ by $w$ is $\sum_i \rho_i M_i$. ",
        place,
        r" interval arithmetic proves these bounds. Each $M_i$ is given by its entries that are not zero.",
    )
    for number, slope in enumerate(splitting.slopes, start=1):
        yield named(rf"\rho_{{{number}}}", _typeset(slope.function))
        entries = (
            say(f"({i + 1}, {j + 1}): ", _as_decimal(e)) for (i, j), e in sorted(slope.direction.todok().items())
        )
        yield say(
            f"It lies in {interval_text(slope)}, and $M_{{{number}}}$ has ", series(entries, ", ", whole=True), "."
        )


def _typeset(part: sp.Basic) -> sp.Basic:
    impulses = sorted(part.atoms(sp.DiracDelta), key=sp.default_sort_key)
    return part.xreplace({item: Notation(rf"\delta_{{{place}}}") for place, item in enumerate(impulses, start=1)})


def _theorem(plant: System, certificate: Certificate) -> Iterator[Item]:
    slopes, inner = certificate.splitting.slopes, "(H - K C)" if any(certificate.K) else "H"
    law = r"e[k+1] = A_\rho e" if plant.is_discrete else r"\dot e = A_\rho e"
    yield say(
        rf"By the mean value theorem, the error $e = \hat x - x$ obeys ${law}$ for some $\rho$ within the bounds, where"
    )
    yield named(r"A_\rho", Notation(rf"A - L C + \sum_i \rho_i A_i, \qquad A_i = (I, -L) M_i {inner}."))
    if any(slope.function.has(sp.DiracDelta) for slope in slopes):
        yield say(r"A $\delta$ is the slope of a jump. It is at least zero, and has no upper bound.")
    if plant.is_discrete:
        yield say(rf"Let $P$ be positive definite, $V = e{_T} P e$ and $r \le \exp(-\lambda T)$. If")
        yield named(rf"A_\rho{_T} P A_\rho - r^2 P", sp.S.Zero, "≤")
        yield say(r"for all such $\rho$, then $V[k+1] \le r^2 V[k]$.")
    else:
        yield say(rf"Let $P$ be positive definite, and $V = e{_T} P e$. If")
        yield named(rf"P A_\rho + A_\rho{_T} P + 2 \lambda P", sp.S.Zero, "≤")
        yield say(r"for all such $\rho$, then $\dot V \le -2 \lambda V$.")
    yield say(r"So $\|e(t)\| \le c \exp(-\lambda t) \|e(0)\|$, where $c^2$ is the condition number of $P$.")
    if certificate.multipliers:
        change = r"V[k+1] - r^2 V" if plant.is_discrete else r"\dot V + 2 \lambda V"
        yield say(
            rf"Take $v = {inner} e$. For each column $j$ of each $M_i$ with $a \le \rho_i \le b$, the term ",
            r"$q = (\rho_i - a) v_j$ has $q (v_j - q/(b - a)) \ge 0$. With a multiplier $\Lambda > 0$ for each, it is ",
            rf"enough that ${change} + 2 \sum \Lambda q (v_j - q/(b - a))$ is never positive, as a quadratic form in ",
            "$e$ and all the $q$.",
        )
    elif slopes:
        yield say(r"The inequality is convex in $\rho$, so it is enough to test it at the vertices of the bounds.")
    if any(slope.rays for slope in slopes):
        yield say(
            rf"A slope with no upper bound needs $P A_i + A_i{_T} P \le 0$ in place of that vertex, and one with no ",
            r"lower bound the opposite sign. One with neither is set to zero at the vertices.",
        )


def _numbers(plant: System, certificate: Certificate) -> Iterator[Item]:
    factor = say() if certificate.contraction is None else say(" and $r$ = ", _as_decimal(certificate.contraction))
    yield say(r"For $\lambda$ = ", _as_decimal(certificate.rate), factor, ", these exact matrices meet the conditions:")
    yield from (named("P", decimals(certificate.P)), named("L", decimals(certificate.L)))
    yield from [named("K", decimals(certificate.K))] * any(certificate.K)
    if certificate.multipliers:
        yield say(r"The multipliers $\Lambda$ are ", series(map(_as_decimal, certificate.multipliers), whole=True), ".")
    found = [
        (name, np.array(matrix.tolist(), dtype=float)) for name, matrix in checker.inequalities(plant, certificate)
    ]
    yield say(
        f"There {'is' if len(found) == 1 else 'are'} {counted(len(found), 'condition')}. ",
        "Each matrix was shown in rational arithmetic to have no positive eigenvalue, as its characteristic ",
        "polynomial has no negative coefficient. The figures below are rounded.",
    )
    if len(found) <= _MOST_MATRICES_SHOWN and all(len(matrix) <= _LARGEST_SHOWN for _, matrix in found):
        for number, (name, matrix) in enumerate(found, start=1):
            yield say(f"The matrix {name} has the largest eigenvalue {_largest(matrix)}:")
            yield about(f"N_{{{number}}}", matrix)
    else:
        lines = (say(f"The largest eigenvalue {name} is {_largest(matrix)}.") for name, matrix in found)
        yield Points(tuple(itertools.islice(lines, _MOST_LISTED)))
        yield from [say("The others follow from the same matrices.")] * (len(found) > _MOST_LISTED)


def _largest(matrix: np.ndarray) -> str:
    """The exact test has shown that it is not positive, so what rounding leaves above zero is zero."""
    spectrum = np.linalg.eigvalsh(matrix)
    return "0" if spectrum[-1] > -1e-14 * np.abs(spectrum).max() else f"{spectrum[-1]:.3g}"


def _observer(plant: System, certificate: Certificate) -> Iterator[Item]:
    splitting, left = certificate.splitting, r"\hat x[k+1]" if plant.is_discrete else r"\dot{\hat x}"
    inside = r"H \hat x + K \varepsilon" if any(certificate.K) else r"H \hat x"
    yield say(r"With the output error $\varepsilon = y - C \hat x - \chi(H \hat x, y, u, t)$, the observer is")
    yield named(left, Notation(rf"A \hat x + \varphi({inside}, y, u, t) + L \varepsilon."))
    if clipped := [w for w in splitting.arguments if w.is_clipped]:
        intervals = (say(w.symbol, f" to {interval_text(w)}") for w in clipped)
        outside = series((_as_decimal(slope.outside) for slope in splitting.slopes), ", ", whole=True)
        yield say(
            "Inside the terms it clips ",
            series(intervals, whole=True),
            r". Beyond that, each term goes on straight, with $\rho$ = (",
            outside,
            "). The slopes so keep their bounds for every estimate, and only the plant must stay in the region.",
        )
