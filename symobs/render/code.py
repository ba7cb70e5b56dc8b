"""An observer as standalone source code: a printer and a template."""

from __future__ import annotations

import itertools
import keyword
import math
import textwrap
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import sympy as sp

from symobs.algebra.domain import Point, value_at
from symobs.errors import InputError
from symobs.limits import DEFAULT_TIME_LIMIT, Deadline, TimeLimit
from symobs.model.coercion import decimal
from symobs.model.functions import substitute
from symobs.model.names import Names, listed
from symobs.model.system import all_symbols
from symobs.model.validation import symbols_in
from symobs.model.writer import bindings_text, number_text, text
from symobs.numeric.printer import python_source
from symobs.numeric.start import initial_estimate, initial_state, known_values
from symobs.observers.observer import Observer, require_observer
from symobs.observers.poles import pole_values
from symobs.render.templating import rendered

LANGUAGES = ("python",)

_RESERVED = (
    *keyword.kwlist,
    "np",
    "math",
    "t",
    "state",
    "estimate",
    "outputs",
    "inputs",
    "parameters",
    "__debug__",
)
# The share of the fastest time constant that one Runge–Kutta step may take.
_STEP_SHARE = 0.1
_LONGEST_BANNER = 4000
_LARGEST_CANCELLATION = 1e-10


def codegen(observer: Observer, lang: str = "python", *, time_limit: TimeLimit = DEFAULT_TIME_LIMIT) -> dict[str, str]:
    """The files of a standalone observer, as a mapping from name to text. For Python that is observer.py."""
    require_observer(observer)
    require_language(lang)
    return Deadline.of(time_limit).run("writing the code", lambda: {"observer.py": _python(observer)})


def require_language(lang: str) -> None:
    if lang not in LANGUAGES:
        raise InputError(f"There is no code for the language '{lang}'. Choose {listed(LANGUAGES, 'or')}.")


def _python(observer: Observer) -> str:
    plant, dynamics, recursion = observer.plant, observer.dynamics, observer.recursion
    no_gain = dict.fromkeys(recursion.gains if recursion else (), sp.S.Zero)
    rates, estimates = ([item.xreplace(no_gain) for item in items] for items in (dynamics.f, dynamics.h))
    formulas = [*rates, *estimates, *observer.start, *([*recursion.parts, *recursion.start] if recursion else [])]
    formulas += [plant.sample_time] if plant.sample_time is not None else []
    values = known_values(plant)
    built_in = {p: values[p] for p in (*observer.fixed_values, *_cancelling(formulas, values)) if p in values}
    parameters = [parameter for parameter in plant.parameters if parameter in symbols_in(formulas) - built_in.keys()]
    writer = _BodyWriter(observer, parameters, built_in)
    signals = {"state": dynamics.states, "outputs": plant.outputs, "inputs": plant.inputs}
    speeds = [abs(pole) for pole in pole_values((*observer.poles, *getattr(observer, "fixed_modes", ())), plant)]
    bodies = {
        "initial_state": writer.body([observer.start], {"estimate": plant.states}),
        "prediction" if recursion else "derivative": writer.body([rates], signals),
        "plant_estimate": writer.body([estimates], signals),
    }
    if recursion is not None:
        bodies["initial_covariance"] = writer.body([recursion.start], {})
        matrices = [recursion.innovation, recursion.A, recursion.C, recursion.joint_noise]
        bodies["filter_matrices"] = writer.body(matrices, signals)
    if plant.sample_time is not None:
        bodies["sample_time"] = writer.body([plant.sample_time], {})
    return rendered(
        "observer.py",
        name=plant.name,
        method=observer.method,
        banner=_banner(observer, built_in),
        time=repr(plant.time.name),
        states=_names(plant.states),
        inputs=_names(plant.inputs),
        outputs=_names(plant.outputs),
        parameters=repr({p.name: float(values[p]) if p in values else None for p in parameters}),
        initial_estimate=repr(_default_estimate(observer)),
        max_step=f"{_STEP_SHARE / max([1.0, *speeds]):.3g}",
        step_share=_STEP_SHARE,
        is_discrete=plant.is_discrete,
        varies=recursion is not None,
        **bodies,
    )


def _cancelling(formulas: Sequence[sp.Expr], values: Point) -> set[sp.Symbol]:
    """The parameters of each sum that loses its digits in floats, as 1 − exp(−a T) does for a short T."""
    found: set[sp.Symbol] = set()
    for total in {part for formula in formulas for part in formula.atoms(sp.Add) if part.free_symbols <= values.keys()}:
        size = abs(value_at(total, values))
        if size and math.ulp(max(abs(value_at(term, values)) for term in total.args)) > _LARGEST_CANCELLATION * size:
            found |= total.free_symbols
    return found


def _folded(expression: sp.Expr) -> sp.Expr:
    """With each sum of irrational numbers worked out, in full precision."""
    if expression.is_Add and expression.is_number:
        return decimal(value_at(expression, {}))
    return expression.func(*map(_folded, expression.args)) if expression.args else expression


def _names(symbols: Sequence[sp.Symbol]) -> str:
    return repr(tuple(symbol.name for symbol in symbols))


def _default_estimate(observer: Observer) -> tuple[float, ...] | None:
    """The one that a simulation starts from, or None if it depends on a parameter without a value."""
    plant = observer.plant
    setting = known_values(plant) | {plant.time: sp.S.Zero}
    try:
        truth = initial_state(plant, observer, setting)
    except InputError:
        truth = None
    guess = initial_estimate(observer, setting, truth).values()
    return tuple(value_at(value, {}) for value in guess) if all(value.is_number for value in guess) else None


def _banner(observer: Observer, built_in: Point) -> str:
    dynamics, mark = observer.dynamics, "[k+1]" if observer.plant.is_discrete else "'"
    lines = [f"{state}{mark} = {text(rate)}" for state, rate in zip(dynamics.states, dynamics.f, strict=True)]
    lines += [f"{name} = {text(value)}" for name, value in zip(dynamics.outputs, dynamics.h, strict=True)]
    lines = lines if sum(map(len, lines)) <= _LONGEST_BANNER else ["The equations are too long to repeat here."]
    shared, reduced = sp.cse(list(dynamics.f))
    operations = sp.count_ops([*reduced, *(value for _, value in shared)])
    lines += ["", *(["The gains follow from the Riccati equation."] if observer.recursion else [])]
    lines += [f"Poles of the error: {', '.join(map(number_text, observer.poles))}."] if observer.poles else []
    lines += [f"Valid while {', '.join(map(text, observer.region))}."] if observer.region else []
    lines += [f"These values are built in: {bindings_text(built_in)}."] if built_in else []
    count = f"One {'update' if observer.plant.is_discrete else 'derivative'} takes {operations} operations"
    lines += [count + (", besides those of the covariance." if observer.recursion else ".")]
    wrapped = (part for line in lines for part in textwrap.wrap(line, 108, subsequent_indent="    ") or [""])
    return "\n".join(f"# {part}".rstrip() for part in wrapped)


class _BodyWriter:
    """Writes function bodies in the user's names, as far as those are safe in Python."""

    def __init__(self, observer: Observer, parameters: Sequence[sp.Symbol], built_in: Point) -> None:
        plant, names = observer.plant, Names(map(sp.Symbol, _RESERVED))
        self._parameters, self._built_in = parameters, built_in
        self._safe = dict.fromkeys((plant.time, observer.dynamics.time), sp.Symbol("t"))
        for symbol in (*all_symbols(plant), *observer.dynamics.states):
            if symbol not in self._safe:
                self._safe[symbol] = names.one("".join(map(_ascii, symbol.name)))

    def body(self, results: Sequence[Any], arguments: Mapping[str, Sequence[sp.Symbol]]) -> str:
        """Each result is an expression, a sequence of them, or a matrix."""
        shapes = [item.shape if isinstance(item, sp.MatrixBase) else np.shape(item) for item in results]
        expressions = [
            entry
            for item in results
            for entry in ([item] if isinstance(item, sp.Expr) and not item.is_Matrix else item)
        ]
        expressions = [_folded(substitute(expression, self._built_in)) for expression in expressions]
        used, safe = symbols_in(expressions), self._safe
        lines = [
            f"{safe[symbol]} = {argument}[{place}]"
            for argument, symbols in arguments.items()
            for place, symbol in enumerate(symbols)
            if symbol in used
        ]
        lines += [f"{safe[p]} = parameters[{p.name!r}]" for p in self._parameters if p in used]
        temporaries = sp.numbered_symbols("shared", exclude=list(safe.values()))
        shared, reduced = sp.cse([expression.xreplace(safe) for expression in expressions], temporaries)
        lines += [f"{name} = {python_source(value)}" for name, value in shared]
        sources = map(python_source, reduced)
        lines += f"return {', '.join(_literal(shape, sources) for shape in shapes)}".splitlines()
        return textwrap.indent("\n".join(lines), "    ")


def _literal(shape: tuple[int, ...], sources: Iterator[str]) -> str:
    if not shape:
        return next(sources)
    rows = (
        f"[{', '.join(itertools.islice(sources, shape[1]))}]" if shape[1:] else next(sources) for _ in range(shape[0])
    )
    return "\n".join(["np.array([", *(f"    {row}," for row in rows), "])"])


def _ascii(character: str) -> str:
    if character.isascii():
        return character
    words = unicodedata.name(character, "").lower().split()
    return words[-1] if words[:1] == ["greek"] and words[-1].isalpha() else f"u{ord(character):04x}"
