"""From the tree of an expression to sympy. No user text reaches eval, sympify or parse_expr."""

from __future__ import annotations

import itertools
import operator
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence
from decimal import Decimal
from typing import TYPE_CHECKING, TypeAlias, cast

import sympy as sp
from lark import Token, Tree

from symobs.model.bounds import (
    LARGEST_DIMENSION,
    MOST_DIGITS,
    MOST_STATES,
    TOO_DEEP,
    TOO_MANY_DIGITS,
    Budget,
    PastLimitError,
)
from symobs.model.equations import is_step, moment_of
from symobs.model.functions import FUNCTIONS, is_undefined, with_kept_functions
from symobs.model.names import counted, suggestion
from symobs.model.piece_calls import PIECE_CALLS, PieceCall
from symobs.model.source import Node, Source
from symobs.model.spelling import folded, order_of

if TYPE_CHECKING:
    from symobs.model.scope import Scope

_ROOTS = {"sqrt": sp.S.Half, "cbrt": sp.Rational(1, 3)}
MATRIX_FUNCTIONS = ("diag", "eye", "zeros", "ones")

Value: TypeAlias = sp.Expr | sp.ImmutableMatrix


def is_matrix(value: Value) -> bool:
    return isinstance(value, sp.MatrixBase)


def as_matrix(value: Value) -> sp.ImmutableMatrix:
    return sp.ImmutableMatrix(value if is_matrix(value) else [[value]])


class Evaluator:
    """Builds the value of a tree. The scope gives the values of names, and the budget does the arithmetic."""

    def __init__(self, source: Source, scope: Scope, budget: Budget) -> None:
        self._source = source
        self._scope = scope
        self.budget = budget

    def value(self, node: Node) -> Value:
        tree = cast(Tree[Token], node)
        try:
            value = getattr(self, f"_{tree.data}")(tree, *tree.children)
            self.budget.spend(1)
            if not is_matrix(value):
                self.budget.size(value)
        except PastLimitError as error:
            raise self._source.error(tree, str(error)) from None
        except RecursionError:
            raise self._source.error(tree, TOO_DEEP) from None
        return value

    def scalar(self, node: Node) -> sp.Expr:
        value = self.value(node)
        if is_matrix(value):
            if value.shape != (1, 1):
                raise self._source.error(node, f"Expected a scalar, but this is a {_size(value)} matrix.")
            value = value[0, 0]
        try:
            # Whatever takes the value walks through all of it, however little text stood for it.
            self.budget.spend(self.budget.size(value))
        except PastLimitError as error:
            raise self._source.error(node, str(error)) from None
        return value

    def poles(self, nodes: Sequence[Node]) -> list[sp.Expr]:
        poles: list[sp.Expr] = []
        for node in nodes:
            values = as_matrix(self.value(node))
            if len(poles) + len(values) > MOST_STATES:
                raise self._source.error(node, f"There may be {MOST_STATES} poles at most. Give one for each state.")
            poles += list(values)
        return poles

    def _number(self, tree: Node, token: Token) -> Value:
        text = folded(token)
        digits, _, exponent = text.lower().partition("e")
        if len(text) > MOST_DIGITS or len(digits) + abs(int(exponent or 0)) > MOST_DIGITS:
            raise PastLimitError(TOO_MANY_DIGITS)
        return sp.Rational(*Decimal(text).as_integer_ratio())

    def _comparison(self, tree: Node, *_: Node) -> Value:
        raise self._source.error(tree, f"A condition cannot stand here. Write {PIECE_CALLS['piecewise']}.")

    _both = _either = _comparison

    def _imaginary_unit(self, tree: Node) -> Value:
        return sp.I

    def _name(self, tree: Node, token: Token) -> Value:
        return self._scope.lookup(token)

    def _indexed(self, tree: Node, name: Token, index: Node) -> Value:
        if not self._scope.discrete:
            raise self._source.error(name, f"{name}[…] belongs in a discrete system. Write {name} alone.")
        if not is_step(moment_of(index)):
            raise self._source.error(index, f"Only {name}[k] can stand here. Give a delayed value its own state.")
        return self._scope.lookup(name)

    def _primed(self, tree: Node, operand: Tree[Token], primes: Token) -> Value:
        value, order = self.value(operand), order_of(primes)
        if is_matrix(value):
            self.budget.spend(len(value.todok()))
            return value.T if order % 2 else value
        name = operand.children[0]
        if not isinstance(name, Token) or not value.is_Symbol:
            raise self._source.error(primes, "A prime stands after a state or a matrix. Write this derivative out.")
        if known := self._scope.resolve(name, order):
            return self._scope.lookup(name.update(value=known))
        raise self._source.error(primes, self._scope.no_derivative(name, order))

    def _primed_call(self, tree: Node, operand: Tree[Token], primes: Token, argument: Node) -> Value:
        value = self._primed(tree, operand, primes)
        if is_matrix(value) or not self._is_now(argument):
            raise self._source.error(argument, "Only (t) can follow a prime. Put in a '*' for a product.")
        return value

    def _is_now(self, argument: Node) -> bool:
        moment = moment_of(argument)
        return is_step(moment) if self._scope.discrete else moment == "t" and not self._scope.is_declared("t")

    def _signed(self, tree: Node, sign: Token, operand: Node) -> Value:
        return self._negated(self.value(operand)) if sign == "-" else self.value(operand)

    def _negated(self, value: Value) -> Value:
        return self._times(value, sp.S.NegativeOne) if is_matrix(value) else -value

    def _sum(self, tree: Node, *parts: Node) -> Value:
        terms = [self.value(parts[0])]
        for sign, operand in zip(parts[1::2], parts[2::2], strict=True):
            term = self.value(operand)
            if _size(term) != _size(terms[0]):
                raise self._source.error(sign, f"Cannot add sizes {_size(terms[0])} and {_size(term)}.")
            terms.append(self._negated(term) if sign == "-" else term)
        if not any(is_matrix(term) for term in terms):
            return self.budget.combined(sp.Add, terms)
        entries = defaultdict(list)
        for term in terms:
            for place, entry in self._entries(term).items():
                entries[place].append(entry)
        sums = {place: self.budget.combined(sp.Add, summands) for place, summands in entries.items()}
        return self.budget.matrix(*_shape(terms[0]), sums)

    def _entries(self, value: Value) -> dict[tuple[int, int], sp.Expr]:
        entries = value.todok() if is_matrix(value) else {(0, 0): value}
        self.budget.spend(2 * len(entries))
        return entries

    def _product(self, tree: Node, *parts: Node) -> Value:
        product = self.value(parts[0])
        for sign, operand in zip(parts[1::2], parts[2::2], strict=True):
            factor = self.scalar(operand) if sign == "/" else self.value(operand)
            if sign == "/" and factor == 0:
                raise self._source.error(operand, "This divides by zero. Correct the denominator.")
            if is_matrix(product) and is_matrix(factor) and product.cols != factor.rows:
                raise self._source.error(sign, f"Cannot multiply sizes {_size(product)} and {_size(factor)}.")
            if sign == "/" and not is_matrix(product):
                product = self.budget.combined(operator.truediv, [product, factor])
            else:
                product = self._times(product, 1 / factor if sign == "/" else factor)
        return product

    def _times(self, left: Value, right: Value) -> Value:
        if is_matrix(left) and is_matrix(right):
            return self.budget.matrix_product(left, right)
        if not is_matrix(left) and not is_matrix(right):
            return self.budget.combined(operator.mul, [left, right])
        matrix, scale = (left, right) if is_matrix(left) else (right, left)
        entries = {place: self._times(entry, scale) for place, entry in self._entries(matrix).items()}
        return self.budget.matrix(matrix.rows, matrix.cols, entries)

    def _power(self, tree: Node, base: Node, exponent: Node) -> Value:
        return self._to_the(tree, self.scalar(base), self.scalar(exponent), exponent)

    def _root(self, tree: Node, sign: Token, operand: Node) -> Value:
        return self._to_the(tree, self.scalar(operand), sp.S.Half, sign)

    def _raised(self, tree: Node, base: Node, superscript: Token) -> Value:
        return self._to_the(tree, self.scalar(base), _exponent(superscript), superscript)

    def _raised_call(self, tree: Tree[Token], base: Tree[Token], superscript: Token, *operands: Node) -> Value:
        """sin²(x) and x²(t)."""
        name = cast(Token, base.children[0] if base.children else None)
        if base.data != "name":
            raise self._source.error(operands[0], "An operator is missing before this bracket. Put in a '*'.")
        if folded(name) in FUNCTIONS and superscript.startswith("⁻"):
            message = f"'{name}{superscript}' is ambiguous. Write 1/{name}(…), or the inverse by its name, as in asin."
            raise self._source.error(name, message)
        return self._raised(tree, Tree("call", [name, *operands], tree.meta), superscript)

    def _to_the(self, tree: Node, base: sp.Expr, exponent: sp.Expr, place: Node) -> sp.Expr:
        try:
            with self.budget.watching():
                return self._defined(tree, self.budget.power(base, exponent), base)
        except PastLimitError as error:
            raise self._source.error(place, str(error)) from None

    def _call(self, tree: Node, name: Token, *operands: Node) -> Value:
        function = folded(name)
        if function in MATRIX_FUNCTIONS:
            return self._matrix_function(name.update(value=function), operands)
        if function in PIECE_CALLS and (len(operands) > 1 or self._scope.resolve(name) is None):
            return PieceCall(self, self._source, name.update(value=function), operands).value()
        if function not in FUNCTIONS:
            return self._value_in_time(name, operands)
        build, fewest, most = FUNCTIONS[function]
        if not fewest <= len(operands) <= (most or len(operands)):
            wanted = counted(fewest, "argument") + ("" if most else " or more")
            remedy = "Write decimals with a point, or remove one." if len(operands) > fewest else "Add one."
            raise self._source.error(name, f"{name} takes {wanted}, but has {len(operands)}. {remedy}")
        arguments = [self.scalar(operand) for operand in operands]
        if any(argument.has(sp.I) for argument in arguments):
            raise self._source.error(name, f"{name} takes real arguments. Write the pole as a + bj.")
        with self.budget.watching():
            if function in _ROOTS:
                value = self.budget.power(arguments[0], _ROOTS[function])
            else:
                value = self.budget.call(build, arguments)
            return self._defined(tree, with_kept_functions(value), sp.S.Zero)

    def _value_in_time(self, name: Token, operands: Sequence[Node]) -> Value:
        """x(t) and x(k)."""
        is_now = len(operands) == 1 and self._is_now(operands[0])
        if self._scope.resolve(name) is None:
            if name.lower() in ("step", "heaviside"):
                message = f"There is no function '{name}'. A unit step at t = 1 is (1 + sign(t - 1))/2"
                raise self._source.error(name, f"{message}, or piecewise(1, t >= 1, 0).")
            hint = suggestion(name, [*FUNCTIONS, *PIECE_CALLS])
            if is_now and not hint:
                return self._scope.lookup(name)
            hint = hint or f" The functions are: {', '.join(sorted([*FUNCTIONS, *PIECE_CALLS]))}."
            raise self._source.error(name, f"There is no function '{name}'.{hint}")
        varies = self._scope.varies(name)
        if is_now and varies:
            return self._scope.lookup(name)
        message = f"'{name}' is not a function. Write {name}*(…) for a product, or {name} alone for its value."
        if varies and moment_of(operands[0])[:2] in ("t-", "k-", "n-"):
            message += " A delayed value needs its own state."
        raise self._source.error(name, message)

    def _defined(self, tree: Node, value: sp.Expr, operand: sp.Expr) -> sp.Expr:
        if is_undefined(value) and not operand.has(sp.I):
            raise self._source.error(tree, "This has no finite real value. Correct its argument.")
        return value

    def _matrix_function(self, name: Token, operands: Sequence[Node]) -> Value:
        if name == "diag":
            blocks = [self.value(operand) for operand in operands]
            if len(blocks) == 1 and is_matrix(blocks[0]) and 1 in blocks[0].shape:
                blocks = list(blocks[0])
            entries: dict[tuple[int, int], sp.Expr] = {}
            top = left = 0
            for block in blocks:
                entries |= self._moved(block, top, left)
                top, left = top + _shape(block)[0], left + _shape(block)[1]
            return self.budget.matrix(top, left, entries)
        sizes = [self.scalar(operand) for operand in operands]
        if len(sizes) > 2 or not all(size.is_Integer and 1 <= size <= LARGEST_DIMENSION for size in sizes):
            message = f"{name} takes one or two whole numbers from 1 to {LARGEST_DIMENSION}."
            raise self._source.error(name, message)
        rows, columns = int(sizes[0]), int(sizes[-1])
        self.budget.allow_matrix(rows, columns, rows * columns if name == "ones" else rows)
        places: dict[str, Iterable[tuple[int, int]]] = {
            "zeros": (),
            "eye": zip(range(rows), range(columns), strict=False),
            "ones": itertools.product(range(rows), range(columns)),
        }
        return self.budget.matrix(rows, columns, dict.fromkeys(places[name], sp.S.One))

    def _moved(self, block: Value, top: int, left: int) -> dict[tuple[int, int], sp.Expr]:
        return {(top + row, left + column): entry for (row, column), entry in self._entries(block).items()}

    def _matrix(self, tree: Node, *rows: Tree[Token]) -> Value:
        blocks = [[(entry, self.value(entry)) for entry in row.children] for row in rows]
        is_nested_list = len(rows) == 1 and all(
            cast(Tree[Token], entry).data == "matrix" and value.rows == 1 for entry, value in blocks[0]
        )
        if is_nested_list:
            blocks = [[block] for block in blocks[0]]
        entries: dict[tuple[int, int], sp.Expr] = {}
        top, width = 0, sum(_shape(value)[1] for _, value in blocks[0])
        for row in blocks:
            if len({_shape(value)[0] for _, value in row}) > 1:
                raise self._source.error(row[0][0], "The blocks in this row differ in height. Make them equal.")
            left = 0
            for _, value in row:
                entries |= self._moved(value, top, left)
                left += _shape(value)[1]
            if left != width:
                message = f"This row has length {left}, but the first has length {width}."
                raise self._source.error(row[0][0], f"{message} Mind that [0 -1] has two entries, [0 - 1] one.")
            top += _shape(row[0][1])[0]
        return self.budget.matrix(top, width, entries)


def _exponent(superscript: str) -> sp.Integer:
    if len(superscript) > MOST_DIGITS:
        raise PastLimitError(TOO_MANY_DIGITS)
    return sp.Integer(int(unicodedata.normalize("NFKC", superscript).replace("−", "-")))


def _shape(value: Value) -> tuple[int, int]:
    return value.shape if is_matrix(value) else (1, 1)


def _size(value: Value) -> str:
    return "{}×{}".format(*_shape(value))
