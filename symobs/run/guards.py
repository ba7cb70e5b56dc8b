"""The conditions that a run must keep, and what to say when it ends early."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np
import sympy as sp

from symobs.algebra.domain import Point, nonzero, positive_side, restrictions
from symobs.algebra.removable import mended, with_limits
from symobs.compile.arrays import Array
from symobs.core.note import Code, Note
from symobs.core.observer import Observer
from symobs.core.running import running
from symobs.errors import InputError
from symobs.model.cases import Case, ClosedCase
from symobs.model.coercion import exact
from symobs.model.functions import distinct_parts
from symobs.model.system import System
from symobs.model.validation import is_false, symbols_in
from symobs.model.writer import text
from symobs.solvers.events import Remark, may_rest_at_zero
from symobs.solvers.problem import Trajectory

# In multiples of atol, how far a state may pass an assumed bound.
_SLACK = 1000
_CAUSES: dict[Code, str] = {
    "plant-singular": "the plant reached a singularity of its equations",
    "assumption": "the plant reached the edge of an assumption",
    "left-region": "the plant reached the singular set of the transformation",
    "design-limit": "the plant reached the edge of the design",
    "no-covariance": "the noise stopped being a covariance",
    "observer-singular": "the observer reached a singularity of its equations",
    "stalled": "the step size fell to nothing, as it does with too tight a tolerance, or at endless switching",
    "time-limit": "the time limit ran out",
}
_REMEDIES: dict[Code, str] = {
    "observer-singular": "Start the estimate nearer to the state.",
    "time-limit": "The run may be very long, or the model stiff, or a switch may change very often.",
}


def cannot_start(cause: str, remedy: str) -> InputError:
    return InputError(Note("no-start", f"The run cannot start: {cause}.", remedy))


def notes_on(remarks: Iterable[Remark]) -> list[Note]:
    """What the parts of a run have said of its switches, each thing once."""
    return [Note(remark.code, remark.text) for remark in dict.fromkeys(remarks)]


def _rates_of(observer: Observer) -> Sequence[sp.Expr]:
    """A filter that keeps to bounds takes the model at its clipped state."""
    return running(observer).rates if observer.recursion and observer.plant.assumptions else observer.dynamics.f


def _removable(formulas: Sequence[sp.Expr]) -> dict[sp.Rel, sp.Expr]:
    """The conditions on divisors that may vanish after all, each with a formula that has their other zeros."""
    found = [mended(formula) for formula in formulas]
    others = {nonzero(divisor): rest for item in found for divisor, rest in item.divisors.items()}
    needed = restrictions(item.expression for item in found) if others else []
    return {relation: rest for relation, rest in others.items() if relation not in needed}


def _exponents(formulas: Sequence[sp.Expr]) -> dict[sp.Expr, set[sp.Expr]]:
    """The exponents of each base that has to be positive only for powers which may be smooth at zero."""
    found: dict[sp.Expr, set[sp.Expr]] = {}
    powers = {part: sp.Dummy() * part.base for part in distinct_parts(sp.Tuple(*formulas)) if may_rest_at_zero(part)}
    for power in powers:
        found.setdefault(power.base, set()).add(power.exp)
    others = [with_limits(formula).xreplace(powers) for formula in formulas] if powers else []
    needed = {relation.lhs for relation in restrictions(others)}
    return {base: exponents for base, exponents in found.items() if base not in needed}


def _edge_of_powers(base: sp.Expr, exponents: set[sp.Expr], slack: sp.Expr) -> sp.Expr:
    """Whole powers need no sign of their base. One from 1 on has a slope at zero, so its base may rest there."""
    is_broken = Case(sp.Add(*(sp.sin(sp.pi * n) ** 2 + Case(-n, 1, 0) for n in exponents)), 1, 0)
    return is_broken * (base + slack * sp.Mul(*(ClosedCase(n - 1, 1, 0) for n in exponents))) + 1 - is_broken


class Guards:
    """The conditions of a plant, its observer and its noise, each with the code of the stop that breaking it causes.

    Those in `constant` are on the parameters alone.
    """

    def __init__(self, plant: System, observer: Observer | None, on_noise: Sequence[sp.Rel] = ()) -> None:
        self._plant, self._is_filter = plant, observer is not None and observer.recursion is not None
        found: dict[sp.Rel, Code] = dict.fromkeys(restrictions([*plant.f, *plant.h]), "plant-singular")
        self._strict = set(observer.region if observer else ()) - set(found)
        for relation in observer.region if observer else ():
            if relation in plant.assumptions:
                found.setdefault(relation, "assumption")
            else:
                found.setdefault(relation, "left-region" if relation.has(*plant.states) else "design-limit")
        for relation in on_noise:
            found[relation] = "no-covariance"
        rates = _rates_of(observer) if observer else ()
        for relation in restrictions(rates):
            found.setdefault(relation, "observer-singular")
        self._formulas = [*plant.f, *plant.h, *rates]
        self._removable = {r: rest for r, rest in _removable(self._formulas).items() if r not in plant.assumptions}
        found = {relation: code for relation, code in found.items() if self._removable.get(relation) != 1}
        self.constant = [relation for relation in found if relation.free_symbols <= set(plant.parameters)]
        self._codes = {relation: code for relation, code in found.items() if relation not in self.constant}

    def require(self, values: Point) -> None:
        """Test the constant conditions once, exactly. A root may be taken of zero."""
        for relation in self.constant:
            is_lenient = relation.rel_op == ">" and relation not in self._strict
            tested = nonzero(self._removable[relation]) if relation in self._removable else relation
            if is_false(sp.Ge(*relation.args, evaluate=False) if is_lenient else tested, values):
                raise cannot_start(f"it needs {text(relation)}, which fails at t = 0", "Change the values.")

    def edges(self, atol: float) -> list[sp.Expr]:
        """The expressions that must keep their signs.

        A state that decays to an assumed bound may pass it by rounding.
        """
        found, slack, powers = [], _SLACK * exact(atol, "atol"), _exponents(self._formulas)
        for relation, code in self._codes.items():
            if (side := positive_side(relation)) is None:
                found.append(self._removable.get(relation, relation.lhs - relation.rhs))
            elif relation in self._plant.assumptions:
                found.append(side + slack)
            else:
                exponents = powers.get(side) if code in ("plant-singular", "observer-singular") else None
                if exponents is not None and symbols_in([*exponents]) <= set(self._plant.parameters):
                    found.append(_edge_of_powers(side, exponents, slack))
                else:
                    found.append(side if exponents is None else side + slack)
        return found

    def sides(self, edges: Array, states: Sequence[sp.Symbol]) -> Array:
        """The sign that each edge must keep, from its first value. A discrete system may jump over a divisor's zero."""
        for (relation, code), edge in zip(self._codes.items(), edges, strict=True):
            if edge == 0 if relation.rel_op == "!=" else edge < 0:
                owner = "estimate" if code == "observer-singular" else "initial"
                remedy = f"Change '{owner}'." if relation.has(*states) else "Change the values or the signals."
                raise cannot_start(f"it needs {text(relation)}, which fails at t = 0", remedy)
        may_jump = [self._plant.is_discrete and relation.rel_op == "!=" for relation in self._codes]
        return np.where(may_jump, 0.0, np.where(edges < 0, -1.0, 1.0))

    def message(self, path: Trajectory, states: Sequence[sp.Symbol]) -> Note:
        """How the run ended. `states` name the first entries of its state vector."""
        code: Code
        remedy = ""
        if path.status == "completed":
            return Note("completed", f"The run reached t = {path.t[-1]:g}.")
        if path.status == "singular":
            relation, code = list(self._codes.items())[path.culprit]
            cause = f"{_CAUSES[code]}, where {text(relation.lhs)} = {text(relation.rhs)}"
            if code == "plant-singular" and any(f.has(sp.sqrt(relation.lhs)) for f in self._plant.f):
                base = text(relation.lhs)
                remedy = (
                    f"If {base} is meant to stay at zero, as the level of an empty tank is, write sqrt(max({base}, 0))."
                )
        elif path.status != "blow-up":
            code, cause = path.status, _CAUSES[path.status]
        elif path.culprit >= len(states):
            code, cause = "blow-up", "the filter's covariance blows up" if self._is_filter else "the observer blows up"
        else:
            owner, value = (
                "plant" if path.culprit < len(self._plant.states) else "observer",
                path.states[path.culprit, -1],
            )
            code, cause = "blow-up", f"the {owner} blows up, with {states[path.culprit]} = {value:.3g}"
        return Note(code, f"The run ended at t = {path.t[-1]:.6g}: {cause}.", _REMEDIES.get(code, remedy))
