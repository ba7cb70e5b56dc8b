"""The rules of the model language that depend on context, applied to the tokens before parsing."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence

from lark import Token

from symobs.model.functions import FUNCTIONS
from symobs.model.names import NAME, TITLE
from symobs.model.source import Source

STATEMENTS = (
    *("system", "params", "assume", "inputs", "let", "output", "initial", "at", "poles"),
    *("signal", "estimate", "discrete", "sample", "cost"),
)
DEEPEST_NESTING = 60

_CLAUSES = {
    "discrete": {"every"},
    "sample": {"every", "delay", "at", "frame"},
    "cost": {"states", "inputs"},
}
_CLOSING = {"(": ")", "[": "]"}
_OPERAND_ENDS = {"NAME", "NUMBER", "RPAR", "RSQB", "PRIME", "_IMAGINARY"}
# A line that ends in one of these goes on in the next.
_UNFINISHED = {"COMMA", "PLUS", "MINUS", "STAR", "SLASH"}


def prepare(tokens: Sequence[Token], source: Source) -> Iterator[Token]:
    for statement in _statements(tokens, source):
        if statement[0] == "system" and not _defines_a_name(statement) and len(statement) > 2:
            yield from (statement[0], _title(statement[1:-1], source), statement[-1])
        else:
            yield from _with_implied_tokens(list(_with_names(statement)), source)


def _statements(tokens: Sequence[Token], source: Source) -> Iterator[list[Token]]:
    """Split at the line ends that end a statement, and check that brackets match."""
    statement: list[Token] = []
    opened: list[Token] = []
    for token in tokens:
        if token.type == "_NEWLINE":
            if opened and opened[-1] == "[":
                statement.append(token)
            elif not opened and statement and statement[-1].type not in _UNFINISHED:
                if statement[-1] == ";" and len(statement) > 1:
                    statement.pop()
                yield [*statement, token]
                statement = []
            continue
        if token == "=" and opened:
            break
        if token == "=" and statement and statement[0] not in STATEMENTS and "=" in statement:
            ends = [earlier for earlier in statement if earlier.line != token.line]
            if ends:
                raise source.error(ends[-1], f"The line ends in '{ends[-1]}'. Finish the expression.")
        if token in _CLOSING:
            opened.append(token)
            if len(opened) > DEEPEST_NESTING:
                message = f"Brackets may be nested {DEEPEST_NESTING} deep at most. Name a part with 'let'."
                raise source.error(token, message)
        elif token in _CLOSING.values() and (not opened or _CLOSING[opened.pop()] != token):
            raise source.error(token, f"This '{token}' closes nothing. Remove it, or add its partner.")
        statement.append(token)
    if opened:
        raise source.error(opened[-1], f"This '{opened[-1]}' is never closed. Add a '{_CLOSING[opened[-1]]}'.")
    if statement:
        raise source.error(statement[-1], f"The text ends in '{statement[-1]}'. Finish the line.")


def _defines_a_name(statement: Sequence[Token]) -> bool:
    return statement[1] in ("'", "=") or (statement[1] == "[" and _touches(statement[0], statement[1]))


def _title(tokens: Sequence[Token], source: Source) -> Token:
    text = source.text[tokens[0].start_pos : tokens[-1].end_pos]
    if not TITLE.fullmatch(text):
        raise source.error(tokens[0], "A system's name is one word, such as 'cart_pole'.")
    return Token.new_borrow_pos("TITLE", text, tokens[0])


def _with_names(statement: Sequence[Token]) -> Iterator[Token]:
    """No word is reserved: a keyword is a name wherever a name could stand."""
    keyword = statement[0] if statement[0] in STATEMENTS and not _defines_a_name(statement) else ""
    previous = statement[0]
    for position, token in enumerate(statement):
        if position == 0:
            is_keyword = bool(keyword)
        else:
            is_keyword = token in _CLAUSES.get(keyword, ()) and (position == 1 or previous.type in _OPERAND_ENDS)
        previous = token if is_keyword or not NAME.fullmatch(token) else token.update(type="NAME")
        yield previous


def _with_implied_tokens(statement: Sequence[Token], source: Source) -> Iterator[Token]:
    done: list[Token] = []
    in_matrix: list[bool] = []
    # A list of poles without any comma is spaced like a matrix row.
    is_spaced = statement[0].type == "POLES" and "," not in statement
    for token, following in zip(statement, [*statement[1:], statement[-1]], strict=True):
        previous = done[-1] if done else None
        after_operand = previous is not None and previous.type in _OPERAND_ENDS
        if in_matrix and token.type == "_NEWLINE":
            if after_operand and following not in (",", ";"):
                done.append(Token.new_borrow_pos("SEMICOLON", ";", token))
            continue
        if token == "]" and previous in (";", ","):
            done.pop()
        elif previous is not None and after_operand and _touches(previous, token):
            if token == "[" and previous.type == "NAME":
                token = token.update(type="_INDEX")
            elif previous.type == "NUMBER" and (token.type == "NAME" or token == "("):
                _refuse_ambiguous_product(done, token, source)
                done.append(Token.new_borrow_pos("STAR", "*", token))
                if statement[0].type == "POLES" and token in ("i", "j"):
                    token = token.update(type="_IMAGINARY")
        elif after_operand and (in_matrix[-1] if in_matrix else is_spaced) and _starts_entry(token, following):
            done.append(Token.new_borrow_pos("COMMA", ",", token))
        if token in _CLOSING:
            in_matrix.append(token.type == "LSQB")
        elif token in _CLOSING.values():
            in_matrix.pop()
        done.append(token)
    yield from done


def _refuse_ambiguous_product(done: Sequence[Token], factor: Token, source: Source) -> None:
    number = done[-1]
    rest = "(…)" if factor == "(" else str(factor)
    imaginary = done[0].type == "POLES" and factor in ("i", "j")
    if re.search("[eE]", number) and not imaginary:
        message = f"'{number}{rest}' is ambiguous: its 'e' may be an exponent or start a name."
        raise source.error(number, f"{message} Put in the '*', as in {number}*{rest}.")
    operator = next((token for token in reversed(done[:-1]) if token not in ("+", "-")), number)
    if operator.type == "_POWER" and len(done) > 2 and done[-3] in FUNCTIONS and factor == "(":
        raise source.error(operator, f"Write the power after the call, as in {done[-3]}(x)^{number}.")
    if operator.type in ("SLASH", "_POWER"):
        message = f"'{operator}{number}{rest}' is ambiguous. Write {operator}({number}*{rest})"
        raise source.error(number, f"{message} or {operator}{number}*{rest}.")


def _starts_entry(token: Token, following: Token) -> bool:
    """Whether a space before this token separates matrix entries: [0 -1] has two, [0 - 1] has one."""
    if token in ("+", "-"):
        return _touches(token, following) and following.type != "_NEWLINE"
    return token.type in ("NAME", "NUMBER", "LPAR", "LSQB")


def _touches(left: Token, right: Token) -> bool:
    return left.end_pos == right.start_pos
