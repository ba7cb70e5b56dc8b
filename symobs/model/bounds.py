"""The limits on a model, and arithmetic that refuses to go past them.

sympy evaluates eagerly. Arithmetic on huge numbers cannot be stopped, so its size is estimated beforehand. The rest
is stopped by counting calls, which unlike a clock does not depend on the machine's load.
"""

from __future__ import annotations

import contextlib
import inspect
import math
import operator
import sys
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from types import FrameType

import sympy as sp

from symobs.limits import is_importing
from symobs.model.cases import Case, Table
from symobs.model.functions import is_undefined, real_power

LARGEST_FILE = 10_000_000
MOST_TOKENS = 500_000
LONGEST_NAME = 1000
DEEPEST_NESTING = 60
DEEPEST_EXPRESSION = 200
LARGEST_EXPRESSION = 100_000
LARGEST_EXPONENT = 1000
MOST_DIGITS = 2000
LARGEST_DIMENSION = 1000
MOST_ENTRIES = 100_000
MOST_STATES = 2000
MOST_NAMES = 10_000
HIGHEST_ORDER = 20
MOST_STEPS = 3_000_000

TOO_DEEP = f"This is nested too deeply: an expression may have {DEEPEST_EXPRESSION} levels at most. Simplify it."
TOO_MANY_DIGITS = f"A number may have {MOST_DIGITS} digits at most. Rescale it."
_POWER_TOO_LARGE = (
    f"This power is too large: an exponent may be {LARGEST_EXPONENT}, and a number may have {MOST_DIGITS} digits."
    " Rescale it."
)
_LARGEST_NUMBER = 10**MOST_DIGITS
_BATCH = 20
# What an operation on symbols costs, where a visit to a node costs one step.
_SYMBOLIC = 20
_MOST_CALLS_AT_ONCE = 1_000_000
# An ordinary operation stays below this, so the length of the text bounds all of those together.
_FREE_CALLS = 5000

Entries = Mapping[tuple[int, int], sp.Expr]


class PastLimitError(Exception):
    """A limit is passed. Whoever knows the place in the text turns this into a ModelError."""


class Budget:
    """Does the arithmetic of one model, and counts its steps."""

    def __init__(self) -> None:
        self._steps = 0
        self._calls = 0
        self._measures: dict[sp.Basic, tuple[int, int]] = {}

    def spend(self, steps: int) -> None:
        self._steps += steps + max(0, self._calls - _FREE_CALLS) // 2
        self._calls = 0
        if self._steps > MOST_STEPS:
            message = f"Working out this model takes more than {MOST_STEPS:,} steps."
            raise PastLimitError(f"{message} Make its matrices or expressions smaller.")

    @contextlib.contextmanager
    def watching(self) -> Iterator[None]:
        """Stop a single operation that runs away, as sympy's test whether tanh(1 + tanh(1 + …)) is real does."""
        if sys.getprofile() is not None:  # already watching, or a profiler holds the hook
            yield
            return
        self._caller = id(sys._getframe(2))  # the frame that holds the `with`
        sys.setprofile(self._count)
        try:
            yield
        finally:
            sys.setprofile(None)

    def _count(self, frame: FrameType, event: str, _: object) -> None:
        if event == "call":
            self._calls += 1
            # An exception would be lost in a generator that is being closed, and would spoil an import.
            is_due = self._calls > _MOST_CALLS_AT_ONCE and not frame.f_code.co_flags & inspect.CO_GENERATOR
            if is_due and not is_importing(frame, self._caller):
                self._calls = 0
                raise PastLimitError("Working this out takes too many steps. Simplify it, or nest fewer functions.")

    def size(self, value: sp.Basic) -> int:
        """The number of nodes when written out. Refuses a value that is too large or too deep."""
        return self._measure(value)[0]

    def _measure(self, value: sp.Basic) -> tuple[int, int]:
        if not value.args:
            if value.is_Rational and max(abs(value.p), value.q) >= _LARGEST_NUMBER:
                raise PastLimitError(TOO_MANY_DIGITS)
            return 1, 0
        if value not in self._measures:
            self.spend(len(value.args))
            sizes, depths = zip(*map(self._measure, value.args), strict=True)
            if sum(sizes) > LARGEST_EXPRESSION:
                message = f"Written out, an expression may have {LARGEST_EXPRESSION:,} parts at most."
                raise PastLimitError(f"{message} Simplify it.")
            if max(depths) >= DEEPEST_EXPRESSION:
                raise PastLimitError(TOO_DEEP)
            self._measures[value] = 1 + sum(sizes), 1 + max(depths)
        return self._measures[value]

    def combined(self, operation: Callable[..., sp.Expr], parts: Sequence[sp.Expr]) -> sp.Expr:
        """A sum or a product, taken in batches so that a growing number is noticed early."""
        if len(parts) > _BATCH:
            batches = [parts[start : start + _BATCH] for start in range(0, len(parts), _BATCH)]
            return self.combined(operation, [self.combined(operation, batch) for batch in batches])
        self.spend(sum(len(part.args) for part in parts))
        # Watching is slow, and the entries of a large matrix need none.
        with self.watching() if any(part.args for part in parts) else contextlib.nullcontext():
            value = operation(*parts)
        self.size(value)
        return value

    def power(self, base: sp.Expr, exponent: sp.Expr) -> sp.Expr:
        if exponent.is_Rational and abs(exponent) > LARGEST_EXPONENT:
            raise PastLimitError(_POWER_TOO_LARGE)
        self._allow_power(base, exponent)
        return real_power(base, exponent)

    def _allow_power(self, base: sp.Expr, exponent: sp.Expr) -> None:
        self._allow_argument(exponent)
        for factor in sp.Mul.make_args(base):
            root, inner = (factor, sp.S.One) if factor.is_Rational else factor.as_base_exp()
            merged = inner * exponent
            if root is sp.E:
                self._allow_logarithms(merged)
            elif merged.is_Rational:
                bits = max((max(abs(n.p), n.q).bit_length() for n in root.atoms(sp.Rational)), default=0)
                if (bits > 1 and bits * abs(merged) > 4 * MOST_DIGITS) or (inner != 1 and abs(merged) > 10**6):
                    raise PastLimitError(_POWER_TOO_LARGE)
                if root.is_Rational and not merged.is_Integer:
                    self.spend(bits**2 // 50)
                    _allow_root(abs(root.p), merged)
                    _allow_root(root.q, -merged)

    def _allow_logarithms(self, exponent: sp.Expr) -> None:
        """sympy turns exp(n*log(a)) into a^n."""
        for product in exponent.atoms(sp.Mul):
            scale = product.as_coeff_Mul()[0]
            for logarithm in product.atoms(sp.log):
                if (product / logarithm).is_number:
                    self._allow_power(logarithm.args[0], scale)

    def _allow_argument(self, argument: sp.Expr) -> None:
        """To find the sign of sin(a) or exp(a), sympy needs as many digits as stand before the point of a."""
        for term in sp.Add.make_args(argument):
            constant = sp.Mul(*(factor for factor in sp.Mul.make_args(term) if factor.is_number))
            if not constant.is_Rational:
                self.spend(_SYMBOLIC * self.size(constant))
                magnitude = abs(constant.evalf(3))
                if magnitude.is_Float and magnitude > _LARGEST_NUMBER:
                    raise PastLimitError(TOO_MANY_DIGITS)

    def call(self, function: Callable[..., sp.Expr], arguments: Sequence[sp.Expr]) -> sp.Expr:
        # min and max compare each pair of arguments.
        self.spend(10 * _SYMBOLIC * len(arguments) * (1 if function is Table else len(arguments) - 1))
        for argument in arguments:
            self._allow_argument(argument)
        if function is sp.exp:
            self._allow_logarithms(arguments[0])
        return function(*arguments)

    def substituted(self, value: sp.Expr, known: dict[sp.Expr, sp.Expr]) -> sp.Expr:
        """The value with symbols replaced. `known` maps them, and keeps the parts that are worked out."""
        if value not in known and value.args:
            parts = [self.substituted(part, known) for part in value.args]
            self.spend(sum(map(self.size, parts)))
            if tuple(parts) == value.args:
                known[value] = value
            elif value.is_Add or value.is_Mul:
                known[value] = self.combined(value.func, parts)
            elif any(map(is_undefined, parts)) and not isinstance(value, Case):
                known[value] = sp.nan
            elif value.is_Pow:
                self._allow_power(*parts)
                known[value] = real_power(*parts)
            else:
                known[value] = self.call(value.func, parts)
            self.size(known[value])
        return known.get(value, value)

    def allow_matrix(self, rows: int, columns: int, entries: int) -> None:
        if max(rows, columns) > LARGEST_DIMENSION or entries > MOST_ENTRIES:
            limits = f"{LARGEST_DIMENSION} rows and columns, and {MOST_ENTRIES:,} entries other than 0"
            raise PastLimitError(f"A matrix may have at most {limits}. Make it smaller.")
        self.spend(entries)

    def matrix(self, rows: int, columns: int, entries: Entries) -> sp.ImmutableMatrix:
        filled = {place: entry for place, entry in entries.items() if entry != 0}
        self.allow_matrix(rows, columns, len(filled))
        self.spend(rows + sum(map(self.size, filled.values())))
        return sp.ImmutableMatrix.from_dok(rows, columns, filled)

    def matrix_product(self, left: sp.MatrixBase, right: sp.MatrixBase) -> sp.ImmutableMatrix:
        first, second = left.todok(), right.todok()
        rows = defaultdict(list)
        for (row, column), entry in second.items():
            rows[row].append((column, entry))
        is_numeric = all(entry.is_Rational for entry in (*first.values(), *second.values()))
        self.spend(sum(len(rows[middle]) for _, middle in first) * (5 if is_numeric else _SYMBOLIC))
        terms = defaultdict(list)
        for (row, middle), entry in first.items():
            for column, other in rows[middle]:
                terms[row, column].append(self.combined(operator.mul, [entry, other]))
        sums = {place: self.combined(sp.Add, parts) for place, parts in terms.items()}
        return self.matrix(left.rows, right.cols, sums)


def _allow_root(number: int, exponent: sp.Rational) -> None:
    """sympy writes 24^(p/q) as the q-th root of a whole number, which can have as many as q digits."""
    if number < 2 or exponent.q * number.bit_length() <= 4 * MOST_DIGITS:
        return
    counts = {prime: count * exponent.p % exponent.q for prime, count in sp.factorint(number, limit=2**15).items()}
    counts = {prime: count for prime, count in counts.items() if math.gcd(count, exponent.q) == 1}
    shared = math.gcd(*counts.values())
    if sum(count // shared * prime.bit_length() for prime, count in counts.items()) > 5 * MOST_DIGITS:
        raise PastLimitError("This power is too large to hold exactly. Round its exponent, or write it as a fraction.")
