"""The conditions that a run must keep, and what to say when it ends early."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import sympy as sp

from symobs.algebra.domain import Point, positive_side, restrictions
from symobs.compile.arrays import Array
from symobs.core.note import Code, Note
from symobs.core.observer import Observer
from symobs.core.running import running
from symobs.errors import InputError
from symobs.model.coercion import exact
from symobs.model.system import System
from symobs.model.validation import is_false
from symobs.model.writer import text
from symobs.solvers.integration import Trajectory

# In multiples of atol, how far a state may pass an assumed bound.
_SLACK = 1000
_CAUSES: dict[Code, str] = {
    "plant-singular": "the plant reached a singularity of its equations",
    "assumption": "the plant reached the edge of an assumption",
    "left-region": "the plant reached the singular set of the transformation",
    "design-limit": "the plant reached the edge of the design",
    "no-covariance": "the noise stopped being a covariance",
    "observer-singular": "the observer reached a singularity of its equations",
    "stalled": "the step size fell to nothing, as it does at a jump in the equations or with too tight a tolerance",
    "time-limit": "the time limit ran out",
}
_REMEDIES: dict[Code, str] = {
    "observer-singular": "Start the estimate nearer to the state.",
    "time-limit": "The run may be very long, or the model stiff, or chattering at a switch.",
}


def cannot_start(cause: str, remedy: str) -> InputError:
    return InputError(Note("no-start", f"The run cannot start: {cause}.", remedy))


def _restrictions_of(observer: Observer) -> list[sp.Rel]:
    """A filter that keeps to bounds takes the model at its clipped state."""
    plant = observer.plant
    return restrictions(running(observer).rates if observer.recursion and plant.assumptions else observer.dynamics.f)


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
        for relation in _restrictions_of(observer) if observer else ():
            found.setdefault(relation, "observer-singular")
        self.constant = [relation for relation in found if relation.free_symbols <= set(plant.parameters)]
        self._codes = {relation: code for relation, code in found.items() if relation not in self.constant}

    def require(self, values: Point) -> None:
        """Test the constant conditions once, exactly. A root may be taken of zero."""
        for relation in self.constant:
            is_lenient = relation.rel_op == ">" and relation not in self._strict
            if is_false(sp.Ge(*relation.args, evaluate=False) if is_lenient else relation, values):
                raise cannot_start(f"it needs {text(relation)}, which fails at t = 0", "Change the values.")

    def edges(self, atol: float) -> list[sp.Expr]:
        """The expressions that must keep their signs.

        A state that decays to an assumed bound may pass it by rounding.
        """
        found = []
        for relation in self._codes:
            slack = _SLACK * exact(atol, "atol") if relation in self._plant.assumptions else 0
            side = positive_side(relation)
            found.append(relation.lhs - relation.rhs if side is None else side + slack)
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
        if path.status == "completed":
            return Note("completed", f"The run reached t = {path.t[-1]:g}.")
        if path.status == "singular":
            relation, code = list(self._codes.items())[path.culprit]
            cause = f"{_CAUSES[code]}, where {text(relation.lhs)} = {text(relation.rhs)}"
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
        return Note(code, f"The run ended at t = {path.t[-1]:.6g}: {cause}.", _REMEDIES.get(code, ""))
