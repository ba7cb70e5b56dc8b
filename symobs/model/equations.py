"""The left sides of equations: which state each one is about, and its order."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

from lark import Token, Tree

from symobs.model.bounds import HIGHEST_ORDER
from symobs.model.source import Node, Source
from symobs.model.spelling import as_derivatives, folded, order_of


class Target(NamedTuple):
    """What stands before an '=', such as x, x'(0) or x[k+1]."""

    name: Token
    order: int
    argument: Node | None

    @staticmethod
    def of(tree: Any) -> Target:
        name, *rest = tree.children
        order = sum(order_of(part) for part in rest if isinstance(part, Token))
        return Target(name, order, next((part for part in rest if isinstance(part, Tree)), None))

    @property
    def moment(self) -> str:
        return "" if self.argument is None else moment_of(self.argument)


class Equation(NamedTuple):
    name: Token
    order: int
    right: Node
    is_discrete: bool = False


def moment_of(argument: Node) -> str:
    """The text of an argument such as t, 0 or k+1."""
    tokens = [argument] if isinstance(argument, Token) else argument.scan_values(lambda _: True)
    return folded("".join(tokens))


def is_step(moment: str, ahead: int = 0) -> bool:
    return moment in [letter + ("+1" if ahead else "") for letter in "knt"]


def read_equations(
    sides: Sequence[tuple[Target, Node]], declared: Collection[str], used: Collection[str], source: Source
) -> list[Equation]:
    """`declared` holds the names that other statements give a meaning, and `used` those in expressions."""
    equations = [_equation(target, right, source) for target, right in sides]
    lefts = {target.name for target, _ in sides}
    taken = {*declared, *(equation.name for equation in equations)}
    unknown = set(used) - taken - lefts
    wanted = {folded(name) for name in (*used, *(stem for name in unknown for stem, _ in as_derivatives(name)[:1]))}
    for place, (target, right) in enumerate(sides):
        equation = equations[place]
        if equation.name != target.name and (equation.name in declared or folded(equation.name) not in wanted):
            # xddot is the derivative of xd, unless the model speaks of an x that nothing else declares.
            for name, order in as_derivatives(target.name):
                if folded(name) in wanted and name not in taken:
                    equations[place] = Equation(target.name.update(value=name), order, right)
                    break
        if equations[place].order > HIGHEST_ORDER:
            raise source.error(target.name, f"A derivative may have the order {HIGHEST_ORDER} at most. Add states.")
        if equation.is_discrete != equations[0].is_discrete:
            raise source.error(target.name, "This mixes x' = … with x[k+1] = …. Use one kind for all states.")
    return equations


def _equation(target: Target, right: Node, source: Source) -> Equation:
    name, order, argument = target
    if not order and is_step(target.moment, ahead=1):
        return Equation(name, 1, right, is_discrete=True)
    if argument is not None and target.moment != "t" and (order or not is_step(target.moment)):
        forms = f"the next value of {name} as {name}[k+1], its derivative as {name}', or its start as {name}(0)"
        raise source.error(argument, f"Write {forms}.")
    if order:
        return Equation(name, order, right)
    if target.moment in ("", "t"):
        for stem, order in as_derivatives(name)[:1]:
            return Equation(name.update(value=stem), order, right)
    state = f"{name}[k+1]" if target.moment in ("k", "n") else f"{name}'"
    hint = f"Write {state} = … for a state, 'output {name} = …', 'params {name} = …' or 'let {name} = …'."
    if name.lower() == "poles":
        hint = f"Write '{name} …' without the '='."
    raise source.error(name, f"'{name} = …' is not a statement. {hint}")
