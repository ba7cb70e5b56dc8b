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

from symobs.compile.printer import Printer
from symobs.errors import InputError
from symobs.model.functions import KEPT
from symobs.model.names import Names
from symobs.model.system import all_symbols
from symobs.model.validation import symbols_in
from symobs.render.code.blueprint import Blueprint, Formulas
from symobs.render.code.layout import WIDTH
from symobs.render.code.reserved import C_WORDS, MATLAB_WORDS

_ARGUMENTS = "t state estimate outputs inputs parameters"
_RESULTS = """out period covariance innovation a_matrix c_matrix joint a_table b_table c_table d_table h_table f_table
    start_table is_read timing"""
_FUNCTIONS = (*KEPT.values(), "sqrt", "power", "least", "greatest")
_LONGEST_NAME = 50
_LARGEST_IN_FRACTION = 1000
_NUMBER = r"(?<![\w.])\d[\d.]*(?:e[-+]?\d+)?f?"


class Target(Printer):
    """Writes in the user's names, as far as those are safe."""

    files: ClassVar[dict[str, str]]
    comment: ClassVar[str]
    continuation: ClassVar[str | None]
    _reserved: ClassVar[Sequence[str]]

    def __init__(self, plan: Blueprint, is_single: bool = False) -> None:
        super().__init__()
        plant, own = plan.observer.plant, plan.observer.dynamics
        self._plan, self._is_single, self.called = plan, is_single, set[str]()
        self.cautions: list[str] = []
        self.prefix = _prefix(plant.name)
        reserved = (*_ARGUMENTS.split(), *self._reserved, f"{self.prefix}_real", f"{self.prefix}_parameters")
        names = Names(map(sp.Symbol, reserved))
        declared = {*plant.states, *plant.inputs, *plant.outputs, *plant.parameters}
        self.safe = dict.fromkeys({plant.time, own.time} - declared, sp.Symbol("t"))
        spellings = {symbol: self._spelling(_identifier(symbol.name)) for symbol in (*all_symbols(plant), *own.states)}
        # Safe names go ahead, so that the field theta is never the parameter θ of a model that has both.
        for symbol in sorted(spellings, key=lambda item: spellings[item] != item.name or item.name in reserved):
            if symbol not in self.safe:
                self.safe[symbol] = names.one(spellings[symbol])

    def is_fraction(self, number: sp.Rational) -> bool:
        """1/3 stays, while 2/5 reads better as 0.4, which also saves a division."""
        return bool(number.q == 1 or 10**6 % number.q) and bool(max(abs(number.p), number.q) < _LARGEST_IN_FRACTION)

    def source(self, expression: sp.Expr) -> str:
        source = super().source(expression)
        return source[1:-1] if re.fullmatch(r"\([^()]*\)", source) else source

    def remark(self, lines: Sequence[str]) -> str:
        wrapped = (part for line in lines for part in textwrap.wrap(line, 108, subsequent_indent="    ") or [""])
        return "\n".join(f"{self.comment} {part}".rstrip() for part in wrapped)

    def body(self, formulas: Formulas) -> tuple[str, int]:
        """The statements of a function, and how many operations they take."""
        safe = self.safe
        temporaries = sp.numbered_symbols("shared", exclude=list(safe.values()))
        shared, reduced = sp.cse([entry.xreplace(safe) for entry in formulas.entries], temporaries)
        values = [*(value for _, value in shared), *reduced]
        used, sources = symbols_in(values), [self.source(value) for value in values]
        given = [
            self._declared(safe[symbol], self._entry(argument, place))
            for argument, symbols in formulas.arguments.items()
            for place, symbol in enumerate(symbols)
            if safe[symbol] in used
        ]
        given += [self._declared(safe[p], self._parameter(p)) for p in self._plan.parameters if safe[p] in used]
        steps = [self._declared(name, source) for (name, _), source in zip(shared, sources, strict=False)]
        results = self._results(formulas, iter(sources[len(shared) :]))
        blocks = [[*self._unused(formulas, [*given, *steps, *results]), *given], steps, results]
        text = ("\n\n" if len(given) + len(steps) > 3 else "\n").join("\n".join(block) for block in blocks if block)
        operations = sum(_operations(item) for item, value in zip(sources, values, strict=True) if not value.is_number)
        return textwrap.indent(text, "    "), operations

    def _unused(self, formulas: Formulas, lines: Sequence[str]) -> list[str]:
        return []

    def _spelling(self, name: str) -> str:
        return name

    def _declared(self, name: sp.Symbol, source: str) -> str:
        return f"{name} = {source}"

    def _entry(self, array: str, place: int) -> str:
        return f"{array}[{place}]"

    def _parameter(self, parameter: sp.Symbol) -> str:
        raise NotImplementedError

    def _results(self, formulas: Formulas, sources: Iterator[str]) -> list[str]:
        raise NotImplementedError


class Python(Target):
    files: ClassVar = {"observer.py": "python/{kind}.py"}
    comment, _reserved = "#", (*keyword.kwlist, "np", "math", "__debug__")
    continuation = None

    def _declared(self, name: sp.Symbol, source: str) -> str:
        return f"{name} = {source}" if len(f"    {name} = {source}") <= WIDTH else f"{name} = ({source})"

    def _parameter(self, parameter: sp.Symbol) -> str:
        return f"parameters[{parameter.name!r}]"

    def _results(self, formulas: Formulas, sources: Iterator[str]) -> list[str]:
        return [f"return {', '.join(self._array(shape, sources) for shape in formulas.shapes.values())}"]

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
    comment, continuation = "//", ""
    _reserved = (
        *C_WORDS.split(),
        *_RESULTS.split(),
        *(name + suffix for name in (*_FUNCTIONS, "pow", "fabs") for suffix in ("", "f")),
    )

    def _spelling(self, name: str) -> str:
        """Macros are in capitals, and names that begin with _ belong to the compiler."""
        name = re.sub("_+", "_", f"v{name}" if name[0] == "_" else name)[:_LONGEST_NAME]
        return f"{name}_" if re.match("[A-Z]{3}|(M|FP|L|P)_[A-Z0-9t]", name) else name

    def literal(self, number: float) -> str:
        if math.isnan(number):
            return "NAN"
        if not self._is_single:
            return repr(number)
        if abs(number) > float(np.finfo(np.float32).max):
            raise InputError(f"The number {number:.3g} is too large for float. Rescale it, or use double.")
        if 0 < abs(number) < float(np.finfo(np.float32).tiny):
            self.cautions.append(f"Warning: the number {number:.3g} is too small for float, and is taken as 0.")
            return "0.0f"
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

    def _results(self, formulas: Formulas, sources: Iterator[str]) -> list[str]:
        lines, zero = [], self.literal(0.0)
        for name, shape in formulas.shapes.items():
            values = list(itertools.islice(sources, math.prod(shape)))
            lines += [f"clear({len(values)}, {name});"] * (zero in values)
            lines += [f"{name}[{place}] = {value};" for place, value in enumerate(values) if value != zero]
        return lines

    def _unused(self, formulas: Formulas, lines: Sequence[str]) -> list[str]:
        words = set(re.findall(r"\w+", "\n".join(lines)))
        given = [*["t"] * bool(formulas.arguments), *formulas.arguments, "parameters", *formulas.shapes]
        unused = [f"(void){name};" for name in given if name not in words]
        return [" ".join(unused)] if unused else []


class Matlab(Target):
    files: ClassVar = {"observer.m": "matlab/{kind}.m"}
    comment, continuation = "%", " ..."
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

    def _results(self, formulas: Formulas, sources: Iterator[str]) -> list[str]:
        lines = []
        for name, shape in formulas.shapes.items():
            if not shape:
                lines.append(f"{name} = {next(sources)};")
                continue
            lines.append(f"{name} = zeros({', '.join(map(str, (*shape, 1)[:2]))});")
            for place, value in zip(itertools.product(*map(range, shape)), sources, strict=False):
                if value != "0":
                    lines.append(f"{name}({', '.join(str(k + 1) for k in place)}) = {value};")
        return lines


def _operations(source: str) -> int:
    """Its calls and its signs between two operands. A quotient of two numbers is one number."""
    source = re.sub(rf"(?<![/^])(?<!\*\*){_NUMBER}/{_NUMBER}", "1", source).replace("real_only(", "(")
    return len(re.findall(r"\*\*|[*/^]| [-+] |\w\(", source))


def _prefix(title: str) -> str:
    stem = re.sub(r"[\W_]+", "_", in_ascii(title))[:_LONGEST_NAME].strip("_") or "system"
    return f"{stem}_observer" if stem[0].isalpha() else f"observer_{stem}"


def _identifier(name: str) -> str:
    name = re.sub(r"\W", "_", in_ascii(name))
    return name if re.match(r"\D", name) else f"v{name}"


def in_ascii(text: str) -> str:
    """Greek letters by their names, Korean by its sounds, others without their accents or else by their codes."""
    return "".join(map(_letter, text))


def _letter(character: str) -> str:
    if character.isascii():
        return character if character.isprintable() else " "
    if (name := unicodedata.name(character, "")).startswith("HANGUL SYLLABLE"):
        return name.split()[-1].lower()
    plain = "".join(part for part in unicodedata.normalize("NFKD", character) if not unicodedata.combining(part))
    if plain.isascii() and plain.isalnum():
        return plain
    words = unicodedata.name(plain[0], "").lower().replace("lamda", "lambda").split() if plain else []
    if words[:1] == ["greek"] and words[-1].isalpha():
        return words[-1].capitalize() if character.isupper() else words[-1]
    return f"u{ord(character):04x}"
