"""What the languages share in writing the model's formulas: safe names, and the body of a function."""

from __future__ import annotations

import re
import textwrap
import unicodedata
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar

import sympy as sp

from symobs.compile.printer import Printer
from symobs.model.cases import without_tables
from symobs.model.functions import KEPT
from symobs.model.names import Names
from symobs.model.system import all_symbols
from symobs.model.validation import symbols_in
from symobs.render.code.blueprint import Blueprint
from symobs.steps.step import Formulas

_ARGUMENTS = "t state estimate outputs inputs parameters"
# These stay reserved whether or not an observer has them, so that a parameter's field keeps its name.
RESULT_NAMES = """out period covariance innovation a_matrix c_matrix joint a_table b_table c_table d_table h_table
    f_table start_table is_read timing"""
_LATER_RESULTS = ("forgetting", "normals", "edges", "margins", "spheres", "periods")
FUNCTION_NAMES = (*KEPT.values(), "sqrt", "power", "least", "greatest")
LONGEST_NAME, _LARGEST_IN_FRACTION = 50, 1000
_NUMBER = r"(?<![\w.])\d[\d.]*(?:e[-+]?\d+)?f?"


class Target(Printer):
    """Writes the formulas in the user's names, where those are safe. `called` collects the helpers that they need."""

    files: ClassVar[dict[str, str]]
    comment: ClassVar[str]
    continuation: ClassVar[str | None]
    _reserved: ClassVar[Sequence[str]]
    # The class that writes the step's kernels in this language.
    kernels: ClassVar[Any]

    def __init__(self, plan: Blueprint, is_single: bool = False, name: str | None = None) -> None:
        super().__init__()
        plant, own = plan.observer.plant, plan.observer.dynamics
        self._plan, self.is_single, self.called = plan, is_single, set[str]()
        self.cautions: list[str] = []
        self.prefix, usual = name or _prefix(plant.name), _prefix(plant.name)
        # The results of later releases are reserved only where they occur, and so rename no field of an older model.
        results = [name for formulas in plan.functions.values() for name in formulas.shapes if name in _LATER_RESULTS]
        reserved = (*_ARGUMENTS.split(), *results, *self._reserved, f"{usual}_real", f"{usual}_parameters")
        names = Names(map(sp.Symbol, reserved))
        declared = {*plant.states, *plant.inputs, *plant.outputs, *plant.parameters}
        self.safe = dict.fromkeys({plant.time, own.time} - declared, sp.Symbol("t"))
        spellings = {symbol: self._spelling(_identifier(symbol.name)) for symbol in (*all_symbols(plant), *own.states)}
        # Safe names go ahead, so that the field theta is never the parameter θ of a model that has both.
        for symbol in sorted(spellings, key=lambda item: spellings[item] != item.name or item.name in reserved):
            if symbol not in self.safe:
                self.safe[symbol] = names.one(spellings[symbol])

    def is_reserved(self, name: str) -> bool:
        """Whether the language, or a file that the code needs, has this name."""
        return name in (*self._reserved, "main", "csv", "math", "sys", "numpy")

    def is_fraction(self, number: sp.Rational) -> bool:
        """1/3 stays, while 2/5 reads better as 0.4, which also saves a division."""
        return bool(number.q == 1 or 10**6 % number.q) and bool(max(abs(number.p), number.q) < _LARGEST_IN_FRACTION)

    def source(self, expression: sp.Expr) -> str:
        source = super().source(expression)
        return source[1:-1] if re.fullmatch(r"\([^()]*\)", source) and " if " not in source else source

    def remark(self, lines: Sequence[str], width: int = 108, indent: str = "") -> str:
        wrapped = (part for line in lines for part in textwrap.wrap(line, width, subsequent_indent=indent) or [""])
        return "\n".join(f"{self.comment} {part}".rstrip() for part in wrapped)

    def body(self, formulas: Formulas) -> tuple[str, int]:
        """The statements of a function, and how many operations they take."""
        safe = self.safe
        temporaries = sp.numbered_symbols("shared", exclude=list(safe.values()))
        shared, reduced = sp.cse([without_tables(entry).xreplace(safe) for entry in formulas.entries], temporaries)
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


def _operations(source: str) -> int:
    """Its calls and its signs between two operands. A quotient of two numbers is one number."""
    source = re.sub(rf"(?<![/^])(?<!\*\*){_NUMBER}/{_NUMBER}", "1", source).replace("real_only(", "(")
    return len(re.findall(r"\*\*|[*/^]| [-+] |\w\(", source))


def _prefix(title: str) -> str:
    stem = re.sub(r"[\W_]+", "_", in_ascii(title))[:LONGEST_NAME].strip("_") or "system"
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
