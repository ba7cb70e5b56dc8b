"""The tokens that a statement implies: the '*' of 2x, and the ',' and ';' of a matrix."""

from __future__ import annotations

import re
from collections.abc import Sequence
from itertools import islice

from lark import Token

from symobs.model.characters import touches
from symobs.model.functions import FUNCTIONS
from symobs.model.source import Source
from symobs.model.statements import CLOSING, OPERAND_ENDS


def with_implied_tokens(statement: Sequence[Token], source: Source) -> list[Token]:
    done: list[Token] = []
    in_matrix: list[bool] = []
    # The name before each bracket that is open.
    callers: list[str] = []
    # A list of poles without any comma is spaced like a matrix row.
    is_spaced = statement[0].type == "_POLES" and "," not in statement
    for token, following in zip(statement, [*statement[1:], statement[-1]], strict=True):
        previous = done[-1] if done else None
        after_operand = previous is not None and previous.type in OPERAND_ENDS
        if in_matrix and token.type == "_NEWLINE":
            if after_operand and following not in (",", ";"):
                done.append(Token.new_borrow_pos("SEMICOLON", ";", token))
            continue
        if token == "]" and previous in (";", ","):
            done.pop()
        elif token in ("and", "or") and after_operand and callers[-1:] == ["piecewise"]:
            token = token.update(type=f"_{token.upper()}")
        elif previous is not None and after_operand and touches(previous, token):
            if token == "[" and previous.type == "NAME":
                token = token.update(type="_INDEX")
            elif (previous.type == "NUMBER" and token.type in ("NAME", "LPAR", "ROOT")) or (
                previous.type == "NAME" and token.type == "ROOT"
            ):
                _refuse_ambiguous_product(done, token, source)
                done.append(Token.new_borrow_pos("STAR", "*", token))
                if statement[0].type == "_POLES" and token in ("i", "j"):
                    token = token.update(type="_IMAGINARY")
        elif after_operand and (in_matrix[-1] if in_matrix else is_spaced) and _starts_entry(token, following):
            done.append(Token.new_borrow_pos("COMMA", ",", token))
        if token in CLOSING:
            in_matrix.append(token.type == "LSQB")
            callers.append(str(previous) if token == "(" else "")
        elif token in CLOSING.values():
            in_matrix.pop()
            callers.pop()
        done.append(token)
    return done


def _refuse_ambiguous_product(done: Sequence[Token], factor: Token, source: Source) -> None:
    number = done[-1]
    rest = {"(": "(…)", "√": "√…"}.get(factor, str(factor))
    imaginary = done[0].type == "_POLES" and factor in ("i", "j")
    if number.type == "NUMBER" and re.search("[eEｅＥ]", number) and not imaginary:
        message = f"'{number}{rest}' is ambiguous: its 'e' may be an exponent or start a name."
        raise source.error(number, f"{message} Put in the '*', as in {number}*{rest}.")
    operator = next((token for token in islice(reversed(done), 1, None) if token not in ("+", "-")), number)
    if operator.type == "_POWER" and len(done) > 2 and done[-3] in FUNCTIONS and factor == "(":
        raise source.error(operator, f"Write the power after the call, as in {done[-3]}(x)^{number}.")
    if operator.type in ("SLASH", "_POWER", "ROOT"):
        message = f"'{operator}{number}{rest}' is ambiguous. Write {operator}({number}*{rest})"
        raise source.error(number, f"{message} or {operator}{number}*{rest}.")


def _starts_entry(token: Token, following: Token) -> bool:
    """Whether a space before this token separates matrix entries: [0 -1] has two, [0 - 1] has one."""
    if token in ("+", "-"):
        return touches(token, following) and following.type != "_NEWLINE"
    return token.type in ("NAME", "NUMBER", "LPAR", "LSQB", "ROOT")
