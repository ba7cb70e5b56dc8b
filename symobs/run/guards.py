"""The conditions that a run must keep, and what to say when it ends early."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import sympy as sp

from symobs.algebra.domain import Point, positive_side, restrictions
from symobs.compile.arrays import Array
from symobs.core.observer import Observer
from symobs.errors import InputError
from symobs.model.coercion import exact
from symobs.model.system import System
from symobs.model.validation import is_false
from symobs.model.writer import text
from symobs.solvers.integration import Trajectory

_SLACK = 1000
LEFT_THE_REGION, NO_START = "the singular set of the transformation", "The run cannot start"


class Guards:
    """Each condition has its meaning: what it is to break it."""

    def __init__(self, plant: System, observer: Observer | None, on_noise: Sequence[sp.Rel] = ()) -> None:
        self._plant = plant
        found = dict.fromkeys(restrictions([*plant.f, *plant.h]), "the plant reached a singularity of its equations")
        for relation in observer.region if observer else ():
            is_assumed = relation in plant.assumptions
            place = LEFT_THE_REGION if relation.has(*plant.states) else "the edge of the design"
            found.setdefault(relation, f"the plant reached {'the edge of an assumption' if is_assumed else place}")
        found |= dict.fromkeys(on_noise, "the noise stopped being a covariance")
        for relation in restrictions(observer.dynamics.f) if observer else ():
            found.setdefault(relation, "the observer reached a singularity of its equations")
        self.constant = [relation for relation in found if relation.free_symbols <= set(plant.parameters)]
        self._meanings = {relation: meaning for relation, meaning in found.items() if relation not in self.constant}
        self._strict = set(observer.region if observer else ()) - set(restrictions([*plant.f, *plant.h]))

    def require(self, values: Point) -> None:
        """Those on the parameters alone are tested once, exactly. A root may be taken of zero."""
        for relation in self.constant:
            is_lenient = relation.rel_op == ">" and relation not in self._strict
            if is_false(sp.Ge(*relation.args, evaluate=False) if is_lenient else relation, values):
                raise InputError(f"{NO_START}: it needs {text(relation)}, which fails at t = 0. Change the values.")

    def edges(self, atol: float) -> list[sp.Expr]:
        """What must keep its sign. A state that decays towards an assumed bound may pass it by a rounding error."""
        found = []
        for relation in self._meanings:
            side, slack = (
                positive_side(relation),
                _SLACK * exact(atol, "atol") * int(relation in self._plant.assumptions),
            )
            found.append(relation.lhs - relation.rhs if side is None else side + slack)
        return found

    def sides(self, edges: Array, states: Sequence[sp.Symbol]) -> Array:
        """The sign that each must keep. A discrete system may jump over a divisor's zero."""
        for (relation, meaning), edge in zip(self._meanings.items(), edges, strict=True):
            if edge == 0 if relation.rel_op == "!=" else edge < 0:
                owner = "estimate" if meaning.startswith("the observer") else "initial"
                remedy = f"Change '{owner}'" if relation.has(*states) else "Change the values or the signals"
                raise InputError(f"{NO_START}: it needs {text(relation)}, which fails at t = 0. {remedy}.")
        may_jump = [self._plant.is_discrete and relation.rel_op == "!=" for relation in self._meanings]
        return np.where(may_jump, 0.0, np.where(edges < 0, -1.0, 1.0))

    def message(self, path: Trajectory, states: Sequence[sp.Symbol], plant_states: int) -> str:
        if path.status == "completed":
            return f"The run reached t = {path.t[-1]:g}."
        if path.status == "singular":
            relation, meaning = list(self._meanings.items())[path.culprit]
            cause = f"{meaning}, where {text(relation.lhs)} = {text(relation.rhs)}"
            cause += ". Start the estimate nearer to the state" if meaning.startswith("the observer") else ""
        elif path.status == "blow-up" and path.culprit >= len(states):
            cause = "the filter's covariance blows up"
        elif path.status == "blow-up":
            owner = "plant" if path.culprit < plant_states else "observer"
            cause = f"the {owner} blows up, with {states[path.culprit]} = {path.states[path.culprit, -1]:.3g}"
        elif path.status == "stalled":
            cause = "the step size fell to nothing, as it does at a jump in the equations or with too tight a tolerance"
        else:
            cause = "the time limit ran out. The run may be very long, or the model stiff, or chattering at a switch"
        return f"The run ended at t = {path.t[-1]:.6g}: {cause}."
