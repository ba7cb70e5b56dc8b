"""An observer as standalone source code: a printer and a template."""

from __future__ import annotations

import keyword
import string
import textwrap
import unicodedata
from collections.abc import Mapping, Sequence
from pathlib import Path

import sympy as sp

from symobs.algebra.domain import value_at
from symobs.errors import InputError
from symobs.limits import DEFAULT_TIME_LIMIT, Deadline, TimeLimit
from symobs.model.functions import substitute
from symobs.model.names import Names, listed
from symobs.model.system import all_symbols
from symobs.model.validation import symbols_in
from symobs.model.writer import number_text, text
from symobs.numeric.printer import python_source
from symobs.numeric.start import initial_estimate, initial_state, known_values
from symobs.observers.observer import Observer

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


def codegen(observer: Observer, lang: str = "python", *, time_limit: TimeLimit = DEFAULT_TIME_LIMIT) -> dict[str, str]:
    """The files of a standalone observer, as a mapping from name to text. For Python that is observer.py."""
    if not isinstance(observer, Observer):
        raise InputError(f"Expected an Observer, but got a {type(observer).__name__}. Make one with symobs.design.")
    require_language(lang)
    return Deadline.of(time_limit).run("writing the code", lambda: {"observer.py": _python(observer)})


def require_language(lang: str) -> None:
    if lang not in LANGUAGES:
        raise InputError(f"There is no code for the language '{lang}'. Choose {listed(LANGUAGES, 'or')}.")


def _python(observer: Observer) -> str:
    plant, dynamics = observer.plant, observer.dynamics
    values, used = known_values(plant), symbols_in([dynamics.f, dynamics.h, observer.start])
    parameters = [parameter for parameter in plant.parameters if parameter in used]
    writer = _BodyWriter(observer, parameters)
    signals = {"state": dynamics.states, "outputs": plant.outputs, "inputs": plant.inputs}
    speeds = [abs(complex(speed)) for pole in observer.poles if (speed := substitute(pole, values)).is_number]
    template = string.Template(Path(__file__).with_name("python_observer.template").read_text(encoding="utf-8"))
    return template.substitute(
        name=plant.name,
        method=observer.method,
        banner=_banner(observer),
        time=repr(plant.time.name),
        states=_names(plant.states),
        inputs=_names(plant.inputs),
        outputs=_names(plant.outputs),
        parameters=repr({p.name: float(values[p]) if p in values else None for p in parameters}),
        initial_estimate=repr(_default_estimate(observer)),
        max_step=f"{_STEP_SHARE / max([1.0, *speeds]):.3g}",
        initial_state=writer.body(observer.start, {"estimate": plant.states}),
        derivative=writer.body(dynamics.f, signals),
        plant_estimate=writer.body(dynamics.h, signals),
    )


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


def _banner(observer: Observer) -> str:
    dynamics = observer.dynamics
    lines = [f"{state}' = {text(rate)}" for state, rate in zip(dynamics.states, dynamics.f, strict=True)]
    lines += [f"{name} = {text(value)}" for name, value in zip(dynamics.outputs, dynamics.h, strict=True)]
    shared, reduced = sp.cse(list(dynamics.f))
    operations = sp.count_ops([*reduced, *(value for _, value in shared)])
    lines += ["", f"Poles of the error: {', '.join(map(number_text, observer.poles))}."]
    lines += [f"Valid while {', '.join(map(text, observer.region))}."] if observer.region else []
    lines += [f"One derivative takes {operations} operations."]
    wrapped = (part for line in lines for part in textwrap.wrap(line, 108, subsequent_indent="    ") or [""])
    return "\n".join(f"# {part}".rstrip() for part in wrapped)


class _BodyWriter:
    """Writes function bodies in the user's names, as far as those are safe in Python."""

    def __init__(self, observer: Observer, parameters: Sequence[sp.Symbol]) -> None:
        plant, names = observer.plant, Names(map(sp.Symbol, _RESERVED))
        self._parameters = parameters
        self._safe = dict.fromkeys((plant.time, observer.dynamics.time), sp.Symbol("t"))
        for symbol in (*all_symbols(plant), *observer.dynamics.states):
            if symbol not in self._safe:
                self._safe[symbol] = names.one("".join(map(_ascii, symbol.name)))

    def body(self, expressions: Sequence[sp.Expr], arguments: Mapping[str, Sequence[sp.Symbol]]) -> str:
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
        lines += ["return np.array([", *(f"    {python_source(value)}," for value in reduced), "])"]
        return textwrap.indent("\n".join(lines), "    ")


def _ascii(character: str) -> str:
    if character.isascii():
        return character
    words = unicodedata.name(character, "").lower().split()
    return words[-1] if words[:1] == ["greek"] and words[-1].isalpha() else f"u{ord(character):04x}"
