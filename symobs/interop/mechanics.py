"""A System from the equations of motion of sympy.physics.mechanics."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import sympy as sp
from sympy.core.function import AppliedUndef
from sympy.physics import mechanics

from symobs.algebra.calculus import generic_rank
from symobs.errors import InputError, ModelError
from symobs.interop.outputs import chosen_outputs
from symobs.limits import DEFAULT_TIME_LIMIT, Deadline, TimeLimit
from symobs.model.coercion import exact
from symobs.model.names import NAME
from symobs.model.options import overridden
from symobs.model.system import System

_MINIMAL = "Write the model in independent coordinates."


class _Motion(NamedTuple):
    """q' = `kinematics` and `mass` u' = `forcing`. The last speeds are those that `constraints` = 0 determine."""

    coordinates: list[sp.Expr]
    speeds: list[sp.Expr]
    kinematics: list[sp.Expr]
    mass: sp.Matrix
    forcing: sp.Matrix
    constraints: sp.Matrix


def from_mechanics(
    method: Any,
    outputs: Any,
    *,
    values: Mapping[Any, Any] | None = None,
    name: str = "system",
    time_limit: TimeLimit = DEFAULT_TIME_LIMIT,
) -> System:
    """The System of a KanesMethod or a LagrangesMethod whose equations have been formed.

    The states are the coordinates and then the independent speeds, which for Lagrange are named NAME_dot. The other
    dynamic symbols are the inputs, in the order of their names. `outputs` is a list of formulas, or a mapping from
    names to them. They may hold velocities and accelerations. `values` gives parameters values.
    """
    deadline = Deadline.of(time_limit)
    system = deadline.run("solving the equations of motion", lambda: _system(_motion(method), outputs, name))
    if isinstance(values, Mapping):
        values = {_name(key) if isinstance(key, sp.Symbol) else key: value for key, value in values.items()}
    return overridden(system, {"values": values})


def _motion(method: Any) -> _Motion:
    if isinstance(method, mechanics.KanesMethod):
        return _kane(method)
    if isinstance(method, mechanics.LagrangesMethod):
        return _lagrange(method)
    hint = "Pass its eom_method, after form_eoms()." if isinstance(method, mechanics.System) else "Pass one of those."
    raise InputError(f"Expected a KanesMethod or a LagrangesMethod, but got a {type(method).__name__}. {hint}")


def _kane(method: Any) -> _Motion:
    # sympy has no public way to a KanesMethod's constraints.
    if method._f_h or method._qdep:
        raise ModelError(f"Configuration (holonomic) constraints are not supported. {_MINIMAL}")
    if method._qdot_u_map is None:
        raise InputError("The KanesMethod has no kinematic differential equations. Give it kd_eqs.")
    try:
        mass, forcing = method.mass_matrix, method.forcing
    except ValueError:
        raise InputError("The equations are not formed yet. Call kanes_equations(bodies, loads) first.") from None
    # Auxiliary speeds serve to show forces, and are zero in the motion.
    idle = [*method._uaux, *method._uaux.diff(mechanics.dynamicsymbols._t)]
    rates = method.kindiffdict() | dict.fromkeys(idle, sp.S.Zero)
    kinematics = [rates[q.diff(mechanics.dynamicsymbols._t)] for q in method.q]
    constraints = method._k_nh * method.u + method._f_nh if method._udep else sp.zeros(0, 1)
    return _Motion(
        list(method.q), list(method.u), kinematics, *(m.xreplace(rates) for m in (mass, forcing, constraints))
    )


def _lagrange(method: Any) -> _Motion:
    if method.coneqs:
        raise ModelError(
            f"Constraints with Lagrange multipliers are not supported. {_MINIMAL} For nonholonomic constraints, use "
            "a KanesMethod with velocity_constraints."
        )
    if method.eom is None:
        raise InputError("The equations are not formed yet. Call form_lagranges_equations() first.")
    speeds = list(method.u)
    return _Motion(list(method.q), speeds, speeds, method.mass_matrix, method.forcing, sp.zeros(0, 1))


def _system(motion: _Motion, outputs: Any, name: str) -> System:
    time, plain = mechanics.dynamicsymbols._t, _Symbols([*motion.coordinates, *motion.speeds])
    q, u, kinematics, mass, forcing, constraints = (plain.matrix(part) for part in motion)
    free = len(u) - len(constraints)
    at_rest = constraints.xreplace(dict.fromkeys(u[free:], sp.S.Zero))
    dependent = {}
    if constraints:
        refusal = "The velocity constraints do not determine the dependent speeds. Choose others as u_dependent."
        dependent = dict(zip(u[free:], _solved(constraints.jacobian(u[free:]), -at_rest, refusal), strict=True))
    refusal = "The mass matrix is singular, so some acceleration is not determined. Give each freedom an inertia."
    accelerations = _solved(mass, forcing, refusal)
    rates = [item.xreplace(dependent) for item in (*kinematics, *accelerations)]

    names, formulas = chosen_outputs(outputs, plain.known)
    slopes = {item.diff(time): rate for item, rate in zip((*motion.coordinates, *motion.speeds), rates, strict=True)}
    # Where u is not q', an output may still hold q''.
    second = {q.diff(time, 2): rate.diff(time) for q, rate in zip(motion.coordinates, motion.kinematics, strict=True)}
    h = [plain.formula(item.xreplace(second), slopes, plain.known).xreplace(dependent) for item in formulas]
    inputs = sorted(plain.inputs, key=str)
    return System([*q, *u[:free]], rates[: len(q) + free], h, outputs=names, inputs=inputs, name=name)


def _solved(matrix: sp.Matrix, right: sp.Matrix, refusal: str) -> list[sp.Expr]:
    """By Cramer's rule, since elimination divides by pivots that may vanish where the matrix is regular."""
    if generic_rank(matrix) < matrix.rows:
        raise ModelError(refusal)
    return list(matrix.cramer_solve(right))


def _name(item: sp.Expr) -> str:
    """That of a symbol, a dynamic symbol or its derivative, without LaTeX's marks."""
    if isinstance(item, sp.Derivative):
        return f"{_name(item.expr)}_dot"
    name = re.sub(r"\W+", "_", re.sub(r"[\\{}]", "", item.name)).strip("_")
    return item.name if NAME.fullmatch(item.name) else name


class _Symbols:
    """Gives each dynamic symbol a plain one, and sees that no two quantities share a name."""

    def __init__(self, states: list[sp.Expr]) -> None:
        self._time = mechanics.dynamicsymbols._t
        self._plain: dict[sp.Expr, sp.Symbol] = {self._time: sp.Symbol("t")}
        self.inputs: list[sp.Symbol] = []
        for state in states:
            self._add(state)

    @property
    def known(self) -> list[sp.Symbol]:
        return list(self._plain.values())

    def _add(self, item: sp.Expr) -> sp.Symbol:
        name = _name(item)
        for other in (other for other, symbol in self._plain.items() if symbol.name == name):
            raise ModelError(f"Two different quantities, {other} and {item}, would be named '{name}'. Rename one.")
        self._plain[item] = sp.Symbol(name, **item.assumptions0) if item.is_Symbol else sp.Symbol(name)
        return self._plain[item]

    def matrix(self, entries: Any) -> sp.Matrix:
        return sp.Matrix(entries).applyfunc(lambda entry: self.formula(entry, {}))

    def formula(self, formula: sp.Expr, slopes: Mapping[sp.Expr, sp.Expr], named: Sequence[sp.Symbol] = ()) -> sp.Expr:
        """`slopes` has formulas for derivatives, and `named` the plain symbols that may be there already."""
        for slope in formula.atoms(sp.Derivative) - {*self._plain, *slopes}:
            raise ModelError(
                f"The derivative {slope} is not supported. For a prescribed motion, make it a coordinate, or write "
                "its highest derivative as a dynamic symbol of its own."
            )
        for call in formula.atoms(AppliedUndef) - {*self._plain}:
            if call.args != (self._time,):
                raise ModelError(f"The function {call} has no formula. Replace it by one, or by a dynamic symbol.")
            self.inputs.append(self._add(call))
        for symbol in formula.free_symbols - {*self._plain, *named}:
            self._add(symbol)
        return exact(formula.xreplace({**slopes, **self._plain}), "the mechanical model")
