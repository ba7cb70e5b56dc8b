"""From the tree of an expression to sympy. No user text reaches eval, sympify or parse_expr."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from decimal import Decimal
from typing import TypeAlias, cast

import sympy as sp
from lark import Token, Tree

from symobs.model.functions import FUNCTIONS, is_undefined, real_power, with_kept_functions
from symobs.model.names import counted, suggestion
from symobs.model.source import Node, Source

LARGEST_EXPONENT = 1000
MOST_DIGITS = 1000
LARGEST_DIMENSION = 1000

_MATRIX_FUNCTIONS = ("diag", "eye", "zeros", "ones")

Value: TypeAlias = sp.Expr | sp.ImmutableMatrix


def is_matrix(value: Value) -> bool:
    return isinstance(value, sp.MatrixBase)


def as_matrix(value: Value) -> sp.ImmutableMatrix:
    return sp.ImmutableMatrix(value if is_matrix(value) else [[value]])


def is_step(index: Node, ahead: int) -> bool:
    """Whether the index of x[…] is k (for `ahead` 0) or k+1 (for 1)."""
    tokens = [index] if isinstance(index, Token) else list(index.scan_values(lambda _: True))
    return tokens[0] in ("k", "n", "t") and "".join(tokens[1:]) == ("+1" if ahead else "")


class Evaluator:
    """Builds the value of a tree. `lookup` gives the value of a name, or raises a located error."""

    def __init__(self, source: Source, lookup: Callable[[Token], Value], discrete: bool = False) -> None:
        self._source = source
        self._lookup = lookup
        self._discrete = discrete

    def value(self, node: Node) -> Value:
        tree = cast(Tree[Token], node)
        return getattr(self, f"_{tree.data}")(tree, *tree.children)

    def scalar(self, node: Node) -> sp.Expr:
        value = self.value(node)
        if not is_matrix(value):
            return value
        if value.shape != (1, 1):
            raise self._source.error(node, f"Expected a scalar, but this is a {_size(value)} matrix.")
        return value[0, 0]

    def _number(self, tree: Node, token: Token) -> Value:
        digits, _, exponent = token.lower().partition("e")
        if len(token) > MOST_DIGITS or len(digits) + abs(int(exponent or 0)) > MOST_DIGITS:
            raise self._source.error(token, f"A number may have {MOST_DIGITS} digits at most. Rescale it.")
        return sp.Rational(*Decimal(token).as_integer_ratio())

    def _imaginary_unit(self, tree: Node) -> Value:
        return sp.I

    def _name(self, tree: Node, token: Token) -> Value:
        return self._lookup(token)

    def _indexed(self, tree: Node, name: Token, index: Node) -> Value:
        if not self._discrete:
            raise self._source.error(name, f"{name}[…] belongs in a discrete system. Write {name} alone.")
        if not is_step(index, ahead=0):
            raise self._source.error(index, f"Only {name}[k] can stand here. Give a delayed value its own state.")
        return self._lookup(name)

    def _transpose(self, tree: Node, operand: Node, prime: Token) -> Value:
        value = self.value(operand)
        if not is_matrix(value):
            message = "A derivative can stand only on the left of '='. Put its right-hand side here instead."
            raise self._source.error(prime, message)
        return value.T

    def _signed(self, tree: Node, sign: Token, operand: Node) -> Value:
        return -self.value(operand) if sign == "-" else self.value(operand)

    def _sum(self, tree: Node, *parts: Node) -> Value:
        terms = [self.value(parts[0])]
        for sign, operand in zip(parts[1::2], parts[2::2], strict=True):
            term = self.value(operand)
            if _size(term) != _size(terms[0]):
                raise self._source.error(sign, f"Cannot add sizes {_size(terms[0])} and {_size(term)}.")
            terms.append(-term if sign == "-" else term)
        if any(is_matrix(term) for term in terms):
            return sum(map(as_matrix, terms[1:]), as_matrix(terms[0]))
        return sp.Add(*terms)

    def _product(self, tree: Node, *parts: Node) -> Value:
        product = self.value(parts[0])
        for operator, operand in zip(parts[1::2], parts[2::2], strict=True):
            factor = self.scalar(operand) if operator == "/" else self.value(operand)
            if operator == "/" and factor == 0:
                raise self._source.error(operand, "This divides by zero. Correct the denominator.")
            if is_matrix(product) and is_matrix(factor) and product.cols != factor.rows:
                raise self._source.error(operator, f"Cannot multiply sizes {_size(product)} and {_size(factor)}.")
            product = product / factor if operator == "/" else product * factor
        return product

    def _power(self, tree: Node, base_node: Node, exponent_node: Node) -> Value:
        base, exponent = self.scalar(base_node), self.scalar(exponent_node)
        if exponent.is_Rational:
            bits = max((max(abs(n.p), n.q).bit_length() for n in base.atoms(sp.Rational)), default=0)
            if abs(exponent) > LARGEST_EXPONENT or bits * abs(exponent) > 4 * MOST_DIGITS:
                limits = f"an exponent may be {LARGEST_EXPONENT}, and a number may have {MOST_DIGITS} digits"
                raise self._source.error(exponent_node, f"This power is too large: {limits}. Rescale it.")
        return self._defined(tree, real_power(base, exponent), base)

    def _call(self, tree: Node, name: Token, *operands: Node) -> Value:
        if name in _MATRIX_FUNCTIONS:
            return self._matrix_function(name, operands)
        if name not in FUNCTIONS:
            raise self._source.error(name, self._not_a_function(name))
        build, fewest, most = FUNCTIONS[name]
        if not fewest <= len(operands) <= (most or len(operands)):
            wanted = counted(fewest, "argument") + ("" if most else " or more")
            raise self._source.error(name, f"{name} takes {wanted}, but has {len(operands)}.")
        arguments = [self.scalar(operand) for operand in operands]
        if any(argument.has(sp.I) for argument in arguments):
            raise self._source.error(name, f"{name} takes real arguments. Write the pole as a + bj.")
        return self._defined(tree, with_kept_functions(build(*arguments)), sp.S.Zero)

    def _not_a_function(self, name: Token) -> str:
        try:
            self._lookup(name)
        except ValueError:
            if name.lower() in ("step", "heaviside"):
                return f"There is no function '{name}'. A unit step at t = 1 is (1 + sign(t - 1))/2."
            hint = suggestion(name, FUNCTIONS) or f" The functions are: {', '.join(sorted(FUNCTIONS))}."
            return f"There is no function '{name}'.{hint}"
        return f"'{name}' is not a function. Write {name}*(…) for a product, or {name} alone for its value."

    def _defined(self, tree: Node, value: sp.Expr, operand: sp.Expr) -> sp.Expr:
        if is_undefined(value) and not operand.has(sp.I):
            raise self._source.error(tree, "This has no finite real value. Correct its argument.")
        return value

    def _matrix_function(self, name: Token, operands: Sequence[Node]) -> Value:
        if name == "diag":
            blocks = [self.value(operand) for operand in operands]
            if len(blocks) == 1 and is_matrix(blocks[0]) and 1 in blocks[0].shape:
                blocks = list(blocks[0])
            return as_matrix(sp.diag(*blocks))
        sizes = [self.scalar(operand) for operand in operands]
        if len(sizes) > 2 or not all(size.is_Integer and 1 <= size <= LARGEST_DIMENSION for size in sizes):
            message = f"{name} takes one or two whole numbers from 1 to {LARGEST_DIMENSION}."
            raise self._source.error(name, message)
        return as_matrix(getattr(sp, name)(sizes[0], sizes[-1]))

    def _matrix(self, tree: Node, *rows: Tree[Token]) -> Value:
        blocks = [[(entry, self.value(entry)) for entry in row.children] for row in rows]
        is_nested_list = len(rows) == 1 and all(
            cast(Tree[Token], entry).data == "matrix" and value.rows == 1 for entry, value in blocks[0]
        )
        if is_nested_list:
            blocks = [[block] for block in blocks[0]]
        strips: list[sp.ImmutableMatrix] = []
        for row in blocks:
            parts = [as_matrix(value) for _, value in row]
            if len({part.rows for part in parts}) > 1:
                raise self._source.error(row[0][0], "The blocks in this row differ in height. Make them equal.")
            strips.append(sp.ImmutableMatrix.hstack(*parts))
            if strips[-1].cols != strips[0].cols:
                message = f"This row has length {strips[-1].cols}, but the first has length {strips[0].cols}."
                raise self._source.error(row[0][0], f"{message} Mind that [0 -1] has two entries, [0 - 1] one.")
        return sp.ImmutableMatrix.vstack(*strips)


def _size(value: Value) -> str:
    return "{}×{}".format(*value.shape) if is_matrix(value) else "1×1"
