"""The derivation of the optimal gain by the matrix minimum principle, worked for the user's own system."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import sympy as sp

from symobs.algebra.domain import Domain
from symobs.algebra.matrices import ExactMatrix
from symobs.algebra.ring import TooLarge
from symobs.algebra.traces import trace_gradient
from symobs.analysis.derivation import Equation, Item, Next, Notation, Rate, Step, named, say
from symobs.analysis.linear.model import LinearModel, Matrix
from symobs.analysis.linear.noise import Noise
from symobs.analysis.riccati.equation import GAIN, RiccatiEquation
from symobs.core.correction import entry_symbols
from symobs.errors import UndecidedError
from symobs.model.names import Names
from symobs.model.system import all_symbols
from symobs.threads import cached_property

_LARGEST_WORKED, _LARGEST_ENTRYWISE = 4, 8
_MOST_TERMS = 600
_T = r"^{\mathsf{T}}"


@dataclass(frozen=True)
class OptimalGain:
    """`rates` is the Riccati equation entry by entry, and `gain` is L in those entries. Both are None if too large."""

    rates: Mapping[sp.Symbol, sp.Expr] | None
    gain: Matrix | None
    steps: tuple[Step, ...]


def optimal_gain(model: LinearModel, noise: Noise, domain: Domain) -> OptimalGain:
    (outputs, size), words = model.C.shape, _Words(model.system.is_discrete, noise)
    arbitrary: list[Item] = []
    principle: list[list[Item]] = [[], [], []]
    entries: list[Item] = [say("The system is too large to write this entry by entry.")]
    rates, best = None, None
    if size <= _LARGEST_ENTRYWISE:
        worked = _Entrywise(model, noise, domain)
        with contextlib.suppress(TooLarge), worked.equation.a.field.ring.limited(_MOST_TERMS):
            rates, best, entries = worked.riccati()
            if size <= _LARGEST_WORKED and size * outputs <= 2 * _LARGEST_WORKED:
                arbitrary, principle = worked.principle()
    proof = (item for general, own in zip(words.principle(), principle, strict=True) for item in (*general, *own))
    steps = (
        Step("The error for any gain", (*words.covariance(), *arbitrary)),
        Step("The minimum principle", tuple(proof)),
        Step("The Riccati equation", (*words.riccati(), *entries)),
    )
    return OptimalGain(rates, best, steps)


class _Entrywise:
    """The argument for one system, in the entries of P, of the costate Λ and of L."""

    def __init__(self, model: LinearModel, noise: Noise, domain: Domain) -> None:
        (outputs, size), self._is_discrete = model.C.shape, model.system.is_discrete
        self._names = names = Names(all_symbols(model.system))
        self._p, self._costate = (entry_symbols(names, stem, size, size, True) for stem in ("P", "Lambda"))
        self._gain = entry_symbols(names, "L", size, outputs)
        data = model.A, model.C, noise.on_states, noise.R, noise.cross
        self.equation = RiccatiEquation.of(domain, data, self._is_discrete)
        self._exact_p, self._exact_gain = (ExactMatrix.of(self.equation.a.field, m) for m in (self._p, self._gain))
        self._shown = _in_notation({"P": self._p, r"\Lambda": self._costate, "L": self._gain})

    @cached_property
    def _optimum(self) -> ExactMatrix:
        return self.equation.results(self._exact_p)[GAIN]

    def riccati(self) -> tuple[dict[sp.Symbol, sp.Expr], Matrix, list[Item]]:
        """The Riccati equation by the entries of P, the best gain, and both written out."""
        p, change, best = self._p, self._change(self._optimum), self._optimum.as_sympy()
        rates = {p[i, j]: change[i, j] for i in range(p.rows) for j in range(i, p.rows)}
        return rates, best, [say("For this system,"), named("L", self._shown(best)), *self._lines(p, change)]

    def principle(self) -> tuple[list[Item], list[list[Item]]]:
        """The covariance for any gain. Then the Hamiltonian, the costate's equation, and the gradient by the gain."""
        p, gain, costate, shown, rate = self._p, self._gain, self._costate, self._shown, self._change(self._exact_gain)
        general = ExactMatrix.of(self._exact_p.field, entry_symbols(self._names, "X", *p.shape))
        hamiltonian, by_gain, by_p = _gradients(self.equation, p, gain, costate, rate, general, self._optimum)
        if self._is_discrete:
            adjoint = self._lines(costate, by_p, lambda entry: Notation(f"{entry.name}[k]"))
        else:
            adjoint = self._lines(costate, -by_p)
        slopes = (
            named(rf"\partial H / \partial {shown(entry).name}", shown(slope))
            for entry, slope in zip(gain, by_gain, strict=True)
        )
        return [say("Entry by entry, with $P$ symmetric,"), *self._lines(p, rate)], [
            [say("For this system, with $\\Lambda$ symmetric as shown below,"), named("H", shown(hamiltonian))],
            [say("which is"), *adjoint],
            [say("Differentiating $H$ entry by entry gives the same:"), *slopes],
        ]

    def _change(self, gain: ExactMatrix) -> Matrix:
        """P′, or the next P."""
        residual = self.equation.residual(self._exact_p, gain)
        return (residual + self._exact_p if self._is_discrete else residual).as_sympy()

    def _lines(self, left: Matrix, right: Matrix, side: Callable[[sp.Expr], sp.Expr] | None = None) -> list[Item]:
        side, shown, size = side or (Next if self._is_discrete else Rate), self._shown, left.rows
        return [Equation(side(shown(left[i, j])), shown(right[i, j])) for i in range(size) for j in range(i, size)]


def _in_notation(matrices: Mapping[str, Matrix]) -> Callable[[sp.Basic], sp.Basic]:
    notation = {
        entry: Notation(f"{letter}_{{{i + 1}{j + 1 if matrix.cols > 1 or letter != 'L' else ''}}}")
        for letter, matrix in matrices.items()
        for (i, j), entry in sorted(matrix.todok().items(), reverse=True)
    }
    return lambda expression: expression.xreplace(notation)


def _gradients(
    equation: RiccatiEquation,
    p: Matrix,
    gain: Matrix,
    costate: Matrix,
    rate: Matrix,
    general: ExactMatrix,
    optimum: ExactMatrix,
) -> tuple[sp.Expr, Matrix, Matrix]:
    """H, ∂H/∂L and ∂H/∂P. They are checked against the rules for traces, and ∂H/∂L to vanish at the optimum."""
    field, is_discrete = equation.a.field, equation.is_discrete
    exact_p, exact_gain, weights = (ExactMatrix.of(field, matrix) for matrix in (p, gain, costate))
    hamiltonian = sp.Add(*(weight * entry for weight, entry in zip(costate, rate, strict=True)))
    by_gain = ExactMatrix.of(field, trace_gradient(hamiltonian, gain))
    moved = equation.residual(general, exact_gain)
    moved = moved + general if is_discrete else moved
    by_p = ExactMatrix.of(field, trace_gradient((moved @ weights.T).as_sympy(), general.as_sympy()))
    closed = equation.a - exact_gain @ equation.c
    spread = equation.c @ exact_p @ equation.c.T + equation.r if is_discrete else equation.r
    cross = (equation.a @ exact_p if is_discrete else exact_p) @ equation.c.T + equation.z
    by_rule = weights @ (exact_gain @ spread - cross) * field.ring.constant(2)
    by_p_rule = closed.T @ weights @ closed if is_discrete else closed.T @ weights + weights @ closed
    if (
        not (by_gain - by_rule).is_zero()
        or not (by_p - by_p_rule).is_zero()
        or not (optimum @ spread - cross).is_zero()
    ):
        raise UndecidedError("The derivation of the optimal gain failed its check.")
    return hamiltonian, by_gain.as_sympy(), by_p.as_sympy()


class _Words:
    """The argument in matrices. It names G and N only where the model has them."""

    def __init__(self, is_discrete: bool, noise: Noise) -> None:
        self._is_discrete, g = is_discrete, "" if sp.eye(noise.G.rows) == noise.G else "G "
        self._g, self._w = g, f"G Q G{_T}" if g else "Q"
        self._z = f"{g}N" if any(noise.N) else ""
        self._cross = f"{'A ' * is_discrete}P C{_T}{' + ' * bool(self._z)}{self._z}"
        self._spread = f"(C P C{_T} + R)" if is_discrete else "R"
        self._next = "P[k+1]" if is_discrete else r"\dot P"

    def covariance(self) -> Sequence[Item]:
        flow = f"F P F{_T}" if self._is_discrete else f"F P + P F{_T}"
        mixed = f" - {self._z} L{_T} - L ({self._z}){_T}" if self._z else ""
        return [
            say(
                r"Take any gain $L$, which may vary in time, and let $F = A - L C$. The error $e = \hat x - x$ and its "
            ),
            say("covariance $P$ obey"),
            named("e[k+1]" if self._is_discrete else r"\dot e", Notation(f"F e + L v - {self._g}w,")),
            named(self._next, Notation(f"{flow} + {self._w} + L R L{_T}{mixed}.")),
        ]

    def principle(self) -> Sequence[Sequence[Item]]:
        if self._is_discrete:
            costate = named(r"\Lambda[k]", Notation(rf"\partial H / \partial P = F{_T} \Lambda F,"))
            meaning = (
                r"where $\Lambda$ is $\Lambda[k+1]$, and is $I$ at the end. "
                r"So $\Lambda$ is symmetric and positive semidefinite. "
            )
        else:
            costate = named(r"\dot \Lambda", Notation(rf"- \partial H / \partial P = - \Lambda F - F{_T} \Lambda,"))
            meaning = (
                rf"with $\Lambda = I$ at the end. So $\Lambda = \Phi{_T} \Phi$ for the transition matrix $\Phi$ of "
                r"$F$: it is symmetric and positive definite. "
            )
        cross = f"({self._cross})" if self._z else self._cross
        return [
            [
                say(
                    r"We seek the $L$ that makes $\operatorname{tr} P$ least at the end. "
                    r"With the costate $\Lambda$, the Hamiltonian is"
                ),
                named("H", Notation(rf"\operatorname{{tr}} ({self._next} \Lambda{_T}).")),
            ],
            [
                say(
                    rf"By the rule $\partial \operatorname{{tr}}(U X V) / \partial X = U{_T} V{_T}$, the costate obeys"
                ),
                costate,
            ],
            [
                say(
                    meaning,
                    rf"With $\partial \operatorname{{tr}}(U X V X{_T}) / \partial X = U{_T} X V{_T} + U X V$ too,",
                ),
                named(r"\partial H / \partial L", Notation(rf"2 \Lambda (L {self._spread} - {cross}).")),
            ],
        ]

    def riccati(self) -> Sequence[Item]:
        cross = f"({self._cross})" if self._z else self._cross
        flow = f"A P A{_T}" if self._is_discrete else f"A P + P A{_T}"
        return [
            say(r"$H$ is convex in $L$, and its gradient vanishes for every $\Lambda$ at the gain below. "),
            say("Putting that into the covariance equation gives the Riccati equation:"),
            named("L", Notation(f"{cross} {self._spread}^{{-1}},")),
            named(self._next, Notation(f"{flow} + {self._w} - L {self._spread} L{_T}.")),
        ]
