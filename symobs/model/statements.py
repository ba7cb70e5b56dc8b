"""Where a statement ends, and which of its words are keywords."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from lark import Token

from symobs.model.bounds import DEEPEST_NESTING
from symobs.model.characters import respelt, touches
from symobs.model.names import TITLE
from symobs.model.source import Source
from symobs.model.spelling import as_derivatives, folded
from symobs.model.validation import NOISE_MATRICES

STATEMENTS = (
    *("system", "params", "assume", "inputs", "let", "output", "initial", "at", "poles"),
    *("signal", "estimate", "discrete", "sample", "cost", "angles", "unit"),
)
CLOSING = {"(": ")", "[": "]", "{": "}"}
OPERAND_ENDS = {"NAME", "NUMBER", "RPAR", "RSQB", "PRIME", "SUPERSCRIPT", "_IMAGINARY"}

_CLAUSES = {
    "discrete": {"every"},
    "angles": {"every"},
    "sample": {"every", "delay", "at", "frame"},
    "cost": {"states", "inputs"},
}
_SYNONYMS = {
    **dict.fromkeys(("param", "parameter", "parameters"), "params"),
    **dict.fromkeys(("assumes", "assumption", "assumptions"), "assume"),
    **{word: f"{word}s" for word in ("input", "pole", "state", "angle")},
    **{f"{word}s": word for word in ("output", "initial", "signal", "estimate", "sample", "cost")},
}
_BINDING_LISTS = ("params", "let", "output", "initial", "at", "signal", "estimate")
_OPERATORS = {"PLUS", "MINUS", "STAR", "SLASH", "_POWER"}
# A line that ends in one of these goes on in the next.
_UNFINISHED = {*_OPERATORS, "COMMA", "EQUAL", "RELATION"}


def split(tokens: Sequence[Token], source: Source) -> Iterator[list[Token]]:
    """The statements, each ending in a line end. No word is reserved, so keywords get their type here."""
    for statement in _joined(list(_pieces(tokens, source)), source):
        keyword = _keyword(statement)
        if not keyword:
            _refuse_two_equations(statement, source)
            yield statement
            continue
        first, rest = (
            respelt(statement[0], f"_{keyword.upper()}", keyword),
            statement[2 if statement[1] == ":" else 1 :],
        )
        if keyword == "system" and len(rest) > 1:
            yield [first, _title(rest[:-1], source), rest[-1]]
        else:
            yield [first, *_with_clauses(first, rest)]


def _pieces(tokens: Sequence[Token], source: Source) -> Iterator[list[Token]]:
    """Split at line ends and semicolons outside brackets, and check that brackets match."""
    piece: list[Token] = []
    opened: list[Token] = []
    for token in tokens:
        if token == "\n" and (opened or (piece and piece[-1].type in _UNFINISHED)):
            if opened and opened[-1] == "[":
                piece.append(token)
            continue
        if token in ("\n", ";") and not opened:
            if piece:
                yield [*piece, respelt(token, "_NEWLINE", token)]
            piece = []
            continue
        if token == "=" and opened:
            if "piecewise" in piece and source.text.startswith("==", token.start_pos):
                raise source.error(token, "A condition cannot test for equality. Use <, <=, > or >=.")
            break
        if token in CLOSING:
            opened.append(token)
            if len(opened) > DEEPEST_NESTING:
                message = f"Brackets may be nested {DEEPEST_NESTING} deep at most. Name a part with 'let'."
                raise source.error(token, message)
        elif token in CLOSING.values() and (not opened or CLOSING[opened.pop()] != token):
            raise source.error(token, f"This '{token}' closes nothing. Remove it, or add its partner.")
        piece.append(token)
    if opened:
        raise source.error(opened[-1], f"This '{opened[-1]}' is never closed. Add a '{CLOSING[opened[-1]]}'.")
    if piece:
        raise source.error(piece[-1], f"The text ends after '{piece[-1]}', but the line goes on. Finish it.")


def _joined(pieces: Sequence[list[Token]], source: Source) -> list[list[Token]]:
    """Join a line that starts with an operator to the one before, and the b = 2 of 'params a = 1; b = 2'."""
    statements: list[list[Token]] = []
    keyword = ""
    for piece in pieces:
        end = statements[-1][-1] if statements else None
        # Among poles and assumptions, a sign may as well start a new item.
        if end == "\n" and piece[0].type in _OPERATORS and "=" not in piece and keyword not in ("poles", "assume"):
            statements[-1][-1:] = piece
        elif end == ";" and keyword in _BINDING_LISTS and end.line == piece[0].line and _is_binding(piece, source):
            statements[-1][-1:] = [respelt(end, "COMMA", ","), *piece]
        else:
            statements.append(piece)
            keyword = _keyword(piece)
    return statements


def _is_binding(piece: Sequence[Token], source: Source) -> bool:
    name = piece[0]
    if name in NOISE_MATRICES and piece[1] == "=" and not {"(", "["} & set(piece):
        message = f"After this ';', {name} may be part of the list or a noise matrix."
        raise source.error(name, f"{message} Write ',' for the one, or start a new line for the other.")
    return piece[1] == "=" and name not in (*"ABCD", *NOISE_MATRICES) and not as_derivatives(name)


def _word(token: Token) -> str:
    word = folded(token).lower()
    return _SYNONYMS.get(word, word)


def _keyword(statement: Sequence[Token]) -> str:
    """The keyword that starts the statement, or nothing where that word is a name that it defines."""
    first, second = statement[:2]
    is_indexed = second in ("[", "(") and "=" in statement and (second == "(" or touches(first, second))
    defines = second.type in ("PRIME", "EQUAL") or is_indexed
    return _word(first) if _word(first) in STATEMENTS and not defines else ""


def _with_clauses(keyword: Token, tokens: Sequence[Token]) -> Iterator[Token]:
    previous, depth = keyword, 0
    for token in tokens:
        depth += (token in CLOSING) - (token in CLOSING.values())
        if not depth and (word := _word(token)) in _CLAUSES.get(keyword, ()):
            is_factor = token != word and previous.type == "NUMBER" and touches(previous, token)
            if (previous is keyword or previous.type in OPERAND_ENDS) and not is_factor:
                token = respelt(token, f"_{word.upper()}", word)
        yield token
        previous = token


def _refuse_two_equations(statement: Sequence[Token], source: Source) -> None:
    signs = [place for place, token in enumerate(statement) if token == "="]
    if len(signs) > 1:
        ends = [token for token in statement[: signs[1]] if token.line != statement[signs[1]].line]
        if ends:
            raise source.error(ends[-1], f"The line ends in '{ends[-1]}'. Finish the expression.")


def _title(tokens: Sequence[Token], source: Source) -> Token:
    text = source.text[tokens[0].start_pos : tokens[-1].end_pos]
    if not TITLE.fullmatch(text):
        raise source.error(tokens[0], "A system's name is one word, such as 'cart_pole'.")
    return respelt(tokens[0], "TITLE", text)
