"""The languages: their safe names, their printers, and how each spells out a function's body."""

from __future__ import annotations

import itertools
import keyword
import math
import re
import textwrap
import unicodedata
from collections.abc import Iterator, Sequence
from typing import ClassVar

import numpy as np
import sympy as sp

from symobs.errors import InputError
from symobs.model.functions import KEPT
from symobs.model.names import Names
from symobs.model.system import all_symbols
from symobs.model.validation import symbols_in
from symobs.numeric.printer import Printer
from symobs.render.code.blueprint import Blueprint, Formulas
from symobs.render.code.reserved import C_WORDS, MATLAB_WORDS

_ARGUMENTS = "t state estimate outputs inputs parameters"
_RESULTS = """out period covariance innovation a_matrix c_matrix joint a_table b_table c_table d_table h_table f_table
    start_table is_read timing"""
_FUNCTIONS = (*KEPT.values(), "sqrt", "power", "least", "greatest")
_LONGEST_NAME = 50


class Target(Printer):
    """Writes in the user's names, as far as those are safe."""

    files: ClassVar[dict[str, str]]
    comment: ClassVar[str]
    _reserved: ClassVar[Sequence[str]]

    def __init__(self, plan: Blueprint, is_single: bool = False) -> None:
        super().__init__()
        plant, own = plan.observer.plant, plan.observer.dynamics
        self._plan, self._is_single, self.called = plan, is_single, set[str]()
        names = Names(map(sp.Symbol, (*_ARGUMENTS.split(), *self._reserved)))
        self.safe = dict.fromkeys((plant.time, own.time), sp.Symbol("t"))
        for symbol in (*all_symbols(plant), *own.states):
            if symbol not in self.safe:
                self.safe[symbol] = names.one(self._spelling(in_ascii(symbol.name)))

    def remark(self, lines: Sequence[str]) -> str:
        wrapped = (part for line in lines for part in textwrap.wrap(line, 108, subsequent_indent="    ") or [""])
        return "\n".join(f"{self.comment} {part}".rstrip() for part in wrapped)

    def body(self, formulas: Formulas) -> str:
        used, safe = symbols_in(formulas.entries), self.safe
        lines = [
            self._declared(safe[symbol], self._entry(argument, place))
            for argument, symbols in formulas.arguments.items()
            for place, symbol in enumerate(symbols)
            if symbol in used
        ]
        lines += [self._declared(safe[p], self._parameter(p)) for p in self._plan.parameters if p in used]
        temporaries = sp.numbered_symbols("shared", exclude=list(safe.values()))
        shared, reduced = sp.cse([entry.xreplace(safe) for entry in formulas.entries], temporaries)
        lines += [self._declared(name, self.source(value)) for name, value in shared]
        return textwrap.indent("\n".join(self._finished(lines, formulas, iter(reduced))), "    ")

    def _spelling(self, name: str) -> str:
        return name

    def _declared(self, name: sp.Symbol, source: str) -> str:
        return f"{name} = {source}"

    def _entry(self, array: str, place: int) -> str:
        return f"{array}[{place}]"

    def _parameter(self, parameter: sp.Symbol) -> str:
        raise NotImplementedError

    def _finished(self, lines: list[str], formulas: Formulas, entries: Iterator[sp.Expr]) -> list[str]:
        raise NotImplementedError


class Python(Target):
    files: ClassVar = {"observer.py": "python/{kind}.py"}
    comment, _reserved = "#", (*keyword.kwlist, "np", "math", "__debug__")

    def _parameter(self, parameter: sp.Symbol) -> str:
        return f"parameters[{parameter.name!r}]"

    def _finished(self, lines: list[str], formulas: Formulas, entries: Iterator[sp.Expr]) -> list[str]:
        sources = map(self.source, entries)
        return [*lines, f"return {', '.join(self._array(shape, sources) for shape in formulas.shapes.values())}"]

    def _array(self, shape: tuple[int, ...], sources: Iterator[str]) -> str:
        if not shape:
            return next(sources)
        rows = (
            f"[{', '.join(itertools.islice(sources, shape[1]))}]" if shape[1:] else next(sources)
            for _ in range(shape[0])
        )
        return "\n".join(["np.array([", *(f"    {row}," for row in rows), "])"])


class C(Target):
    files: ClassVar = {"observer.h": "c/observer.h", "observer.c": "c/{kind}.c", "main.c": "c/main.c"}
    comment = "//"
    _reserved = (
        *C_WORDS.split(),
        *_RESULTS.split(),
        *(name + suffix for name in (*_FUNCTIONS, "pow", "fabs") for suffix in ("", "f")),
    )

    def _spelling(self, name: str) -> str:
        """Macros are in capitals, and names that begin with _ belong to the compiler."""
        name = re.sub("_+", "_", f"v{name}" if name[0] == "_" else name)
        return f"{name}_" if re.match("[A-Z]{3}|(M|FP|L|P)_[A-Z0-9t]", name) else name

    def literal(self, number: float) -> str:
        if math.isnan(number):
            return "NAN"
        if not self._is_single:
            return repr(number)
        if abs(number) > float(np.finfo(np.float32).max):
            raise InputError(f"The number {number:.3g} is too large for float. Rescale it, or use double.")
        return f"{np.float32(number)!s}f"

    def call(self, name: str, *arguments: str) -> str:
        self.called.add(name)
        own = {"sign": "sign", "min": "least", "max": "greatest"}
        library = {"abs": "fabs", "power": "pow"}.get(name, name) + "f" * self._is_single
        return f"{own.get(name, library)}({', '.join(arguments)})"

    def whole_power(self, factor: str, exponent: int) -> str:
        return self.multiplied_out(factor, exponent)

    def _declared(self, name: sp.Symbol, source: str) -> str:
        return f"const real {name} = {source};"

    def _parameter(self, parameter: sp.Symbol) -> str:
        return f"parameters->{self.safe[parameter]}"

    def _finished(self, lines: list[str], formulas: Formulas, entries: Iterator[sp.Expr]) -> list[str]:
        for name, shape in formulas.shapes.items():
            values = list(itertools.islice(entries, math.prod(shape)))
            lines += [f"clear({len(values)}, {name});"] * (0 in values)
            lines += [f"{name}[{place}] = {self.source(value)};" for place, value in enumerate(values) if value != 0]
        words = set(re.findall(r"\w+", "\n".join(lines)))
        given = [*["t"] * bool(formulas.arguments), *formulas.arguments, "parameters"]
        return [*(f"(void){name};" for name in given if name not in words), *lines]


class Matlab(Target):
    files: ClassVar = {"observer.m": "matlab/{kind}.m"}
    comment = "%"
    _reserved = (
        *MATLAB_WORDS.split(),
        *_RESULTS.split(),
        *_FUNCTIONS,
    )

    def _spelling(self, name: str) -> str:
        return (name if name[0].isalpha() else f"v{name}")[:_LONGEST_NAME]

    def literal(self, number: float) -> str:
        return "NaN" if math.isnan(number) else repr(number).removesuffix(".0")

    def call(self, name: str, *arguments: str) -> str:
        self.called.add(name)
        source = f"{({'min': 'least', 'max': 'greatest'}).get(name, name)}({', '.join(arguments)})"
        if name in ("sqrt", "log", "power", "asin", "acos", "acosh", "atanh"):
            self.called.add("real_only")
            return f"real_only({source})"
        return source

    def whole_power(self, factor: str, exponent: int) -> str:
        return f"{factor}^{exponent}"

    def _declared(self, name: sp.Symbol, source: str) -> str:
        return f"{name} = {source};"

    def _entry(self, array: str, place: int) -> str:
        return f"{array}({place + 1})"

    def _parameter(self, parameter: sp.Symbol) -> str:
        return f"parameters.{self.safe[parameter]}"

    def _finished(self, lines: list[str], formulas: Formulas, entries: Iterator[sp.Expr]) -> list[str]:
        for name, shape in formulas.shapes.items():
            lines.append(f"{name} = zeros({', '.join(map(str, (*shape, 1, 1)[:2]))});")
            for place, value in zip(itertools.product(*map(range, shape)), entries, strict=False):
                if value != 0:
                    lines.append(f"{name}({', '.join(str(k + 1) for k in place or [0])}) = {self.source(value)};")
        return lines


def in_ascii(name: str) -> str:
    return "".join(map(_letter, name))


def _letter(character: str) -> str:
    if character.isascii():
        return character
    words = unicodedata.name(character, "").lower().split()
    return words[-1] if words[:1] == ["greek"] and words[-1].isalpha() else f"u{ord(character):04x}"
