"""A system's equations and their Jacobians as ordinary functions of numbers."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import sympy as sp

from symobs.algebra.jacobian import jacobian
from symobs.algebra.removable import REACH, with_limits
from symobs.compile.constants import Constants, numbers
from symobs.compile.lambdified import Assignment, lambdified
from symobs.compile.modules import Modules
from symobs.errors import InputError
from symobs.model.cases import Case, without_tables
from symobs.model.functions import substitute
from symobs.model.groups import regrouping
from symobs.model.names import counted, listed
from symobs.model.options import overridden
from symobs.model.system import System, require_system
from symobs.model.validation import symbols_in
from symobs.model.values import require_values
from symobs.threads import cached_property

# With any number of digits, a polynomial stands in for a quotient only this near to its 0/0.
_EXACT_REACH = sp.Rational(1, 10**6)
_NUMPY = Modules("numpy")


class Formula:
    """Call it as (t, x) or (t, x, u). The first axis of x and of u runs over the signals.

    With a module of arrays, further axes broadcast against each other and against t, and come after the result's own
    `shape`. Without u, the inputs are the model's signals at t, or zero.
    """

    # The entries may use the names that these steps assign.
    _steps: Sequence[Assignment] = ()
    _modules = _NUMPY

    def __init__(
        self,
        system: System,
        entries: Sequence[sp.Expr],
        shape: tuple[int, ...],
        steps: Sequence[Assignment] = (),
        modules: Modules = _NUMPY,
    ) -> None:
        self._system, self._entries, self.shape, self._steps, self._modules = system, entries, shape, steps, modules

    def __getstate__(self) -> dict[str, Any]:
        """The functions are made again when they are needed."""
        return {name: vars(self)[name] for name in _STORED if name in vars(self)}

    def __setstate__(self, state: Mapping[str, Any]) -> None:
        vars(self).update({name: state[name] for name in _STORED if name in state})

    def __call__(self, t: Any, x: Any, u: Any = None) -> Any:
        if self._modules.is_numpy:
            # One point is quickest in plain floats. Whatever those refuse is left to numpy.
            try:
                point = x.tolist() if type(x) is np.ndarray else x
                if type(point[0]) is float and (type(t) is float or isinstance(t, float | int)):
                    if u is None:
                        return _array(self._at_one_point(float(t), point), float)
                    inputs = u.tolist() if type(u) is np.ndarray else u
                    if not inputs or type(inputs[0]) is float:
                        return _array(self._at_one_point_with_inputs(float(t), point, inputs), float)
            except (ArithmeticError, ValueError, TypeError, LookupError):
                pass
        modules, system = self._modules, self._system
        given = [_signals(x, system.states, "x", modules)]
        given += [] if u is None else [_signals(u, system.inputs, "u", modules)]
        function = self._in_general if u is None else self._in_general_with_inputs
        return function(t, *given) if modules.arrays is None else _on_arrays(function, t, given, self.shape, modules)

    @cached_property
    def _at_one_point(self) -> Any:
        return self._written(Modules("math"), False)

    @cached_property
    def _at_one_point_with_inputs(self) -> Any:
        return self._written(Modules("math"), True)

    @cached_property
    def _in_general(self) -> Any:
        return self._written(self._modules, False)

    @cached_property
    def _in_general_with_inputs(self) -> Any:
        return self._written(self._modules, True)

    def _written(self, modules: Modules, takes_inputs: bool) -> Any:
        """The function that lambdify writes. It returns a list, which has rows unless the module has arrays."""
        system, own = self._system, [name for name, _ in self._steps]
        signals = {} if takes_inputs else {u: system.signals.get(u, sp.S.Zero) for u in system.inputs}
        formulas = [substitute(item, signals) for item in (*(value for _, value in self._steps), *self._entries)]
        values = require_values(system, formulas)
        lists = {"x": system.states, "u": system.inputs if takes_inputs else (), "w": own}
        lists["p"] = list(values) if modules.is_exact else ()
        safe = {name: sp.Symbol(f"{stem}{k}") for stem, names in lists.items() for k, name in enumerate(names)}
        constants = Constants(safe := safe | {system.time: sp.Symbol("t")}, "p{}")
        sums = (substitute(total, signals) for total in system._groups)
        regrouped = regrouping(total for total in sums if not constants.is_constant(total))
        formulas = [regrouped(with_limits(item, _EXACT_REACH if modules.is_exact else REACH)) for item in formulas]
        if modules.is_exact:
            first, names = [(safe[p], value) for p, value in values.items()], {}
            formulas = [without_tables(item).xreplace(safe) for item in formulas]
        else:
            first, formulas = [], [item if item.is_Integer else constants.hoisted(item) for item in formulas]
            names = {f"p{k}": number for k, number in enumerate(numbers(constants.formulas, values))}
        steps, found = _with_shared_parts([safe[name] for name in own], formulas, is_lazy=modules.arrays is None)
        if modules.arrays is None and self.shape[1:]:
            found = [found[row * self.shape[1] : (row + 1) * self.shape[1]] for row in range(self.shape[0])]
        arguments = [safe[system.time], *([safe[name] for name in lists[stem]] for stem in "xu"[: 1 + takes_inputs])]
        return modules.checked(
            lambda printer, functions: lambdified(arguments, [*first, *steps], found, printer, functions | names)
        )


_STORED, _array = ("_system", "_entries", "shape", "_steps", "_modules"), np.array


def _with_shared_parts(
    names: Sequence[sp.Symbol], formulas: Sequence[sp.Expr], is_lazy: bool
) -> tuple[list[Assignment], list[Any]]:
    """The assignments of the first formulas to the `names` and of the shared parts, in order, and the other formulas.

    With `is_lazy`, nothing is taken out of a case, since the branch that is not taken may have no value.
    """
    cases: dict[sp.Expr, sp.Symbol] = {}

    @functools.cache
    def without_cases(part: sp.Expr) -> sp.Expr:
        if isinstance(part, Case):
            return cases.setdefault(part, sp.Symbol(f"c{len(cases)}"))
        return part.func(*map(without_cases, part.args)) if part.args else part

    shared, reduced = sp.cse(
        [without_cases(item) if is_lazy else item for item in formulas], sp.numbered_symbols("v"), order="none"
    )
    waiting = dict([*shared, *zip(names, reduced, strict=False), *((name, case) for case, name in cases.items())])
    steps, found = [], reduced[len(names) :]
    pending = sorted(symbols_in(found) & waiting.keys(), key=str)
    while pending:
        if pending[-1] not in waiting:
            pending.pop()
        elif needed := symbols_in(waiting[pending[-1]]) & waiting.keys():
            pending += sorted(needed, key=str)
        else:
            steps.append((pending[-1], waiting.pop(pending[-1])))
    return steps, found


def _signals(values: Any, names: Sequence[sp.Symbol], role: str, modules: Modules) -> Any:
    if (arrays := modules.arrays) is None:
        found = list(values) if hasattr(values, "__iter__") else [values]
    else:
        try:
            found = arrays.asarray(values, dtype=float)
        except (TypeError, ValueError):
            try:
                found = arrays.asarray(arrays.broadcast_arrays(*values), dtype=float)
            except (TypeError, ValueError):
                raise InputError(f"{role} must be numbers, or arrays of them that broadcast.") from None
        found = found if found.ndim else found[None]
    if len(found) != len(names):
        wanted = f"{counted(len(names), 'row')}{': ' * bool(names)}{listed(names)}"
        raise InputError(f"{role} has the shape {getattr(found, 'shape', (len(found),))}, but needs {wanted}.")
    return found


def _on_arrays(
    function: Callable[..., Any], t: Any, given: Sequence[Any], shape: tuple[int, ...], modules: Modules
) -> Any:
    arrays = modules.arrays
    try:
        times = arrays.asarray(t, dtype=float)
        axes = np.broadcast_shapes(times.shape, *(signals.shape[1:] for signals in given))
    except (TypeError, ValueError):
        shapes = listed([str(np.shape(t)), *(str(signals.shape[1:]) for signals in given)])
        raise InputError(
            f"t must be numbers, and its axes must broadcast with the later ones of x and u: {shapes}."
        ) from None
    with np.errstate(all="ignore"):
        entries = [arrays.broadcast_to(entry, axes) for entry in function(times, *given)]
    return arrays.asarray(entries, dtype=float).reshape(*shape, *axes)


class Functions:
    """`f` and `h`; their Jacobians `A` and `C` by the states, and `B` and `D` by the inputs.

    `solve_ivp(functions.f, span, x0, jac=functions.A)` integrates the system. `states`, `inputs` and `outputs` name
    the rows. `symobs.lambdify` gives the same for an observer, and for other modules than numpy.
    """

    _steps: Sequence[Assignment] = ()
    _modules = _NUMPY

    def __init__(self, system: System, values: Mapping[Any, Any] | None = None) -> None:
        self._system = system = overridden(require_system(system), {"values": values})
        self._define(system.f, system.h)

    def _define(self, f: Sequence[sp.Expr], h: Sequence[sp.Expr]) -> None:
        require_values(self._system, [f, h, [value for _, value in self._steps]])
        self.f, self.h = self._formula(f), self._formula(h)

    def _formula(self, entries: Sequence[sp.Expr]) -> Formula:
        return Formula(self._system, entries, (len(entries),), self._steps, self._modules)

    def _slopes(self, formula: Formula, variables: Sequence[sp.Symbol]) -> Formula:
        """The chain rule takes the slopes through the steps."""
        steps, slopes = list(self._steps), {name: {name: sp.S.One} for name in variables}

        def gradient(item: sp.Expr) -> dict[sp.Symbol, sp.Expr]:
            inner, terms = list(symbols_in(item) & slopes.keys()), dict[sp.Symbol, list[sp.Expr]]()
            for name, outer in zip(inner, jacobian([item], inner), strict=True):
                for variable, slope in slopes[name].items():
                    terms.setdefault(variable, []).append(outer * slope)
            return {variable: sp.Add(*parts) for variable, parts in terms.items()}

        for name, value in self._steps:
            found = gradient(value)
            slopes[name] = {variable: sp.Dummy() for variable in found}
            steps += [(slopes[name][variable], slope) for variable, slope in found.items()]
        entries = [row.get(variable, sp.S.Zero) for row in map(gradient, formula._entries) for variable in variables]
        return Formula(self._system, entries, (*formula.shape, len(variables)), steps, self._modules)

    @property
    def states(self) -> tuple[str, ...]:
        return tuple(map(str, self._system.states))

    @property
    def inputs(self) -> tuple[str, ...]:
        return tuple(map(str, self._system.inputs))

    @property
    def outputs(self) -> tuple[str, ...]:
        return tuple(map(str, self._system.outputs))

    @cached_property
    def A(self) -> Formula:
        return self._slopes(self.f, self._system.states)

    @cached_property
    def B(self) -> Formula:
        return self._slopes(self.f, self._system.inputs)

    @cached_property
    def C(self) -> Formula:
        return self._slopes(self.h, self._system.states)

    @cached_property
    def D(self) -> Formula:
        return self._slopes(self.h, self._system.inputs)
