"""Parse a formula into a tree, with R's precedence.

A name means the same inside a call as outside it, so Python's parser never sees one: it gets a
placeholder, and only ever builds a tree from it.
"""

import ast
import math
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

from bayesjoint.data import spelling, survival
from bayesjoint.data.expressions import Factor, callee

QUOTED = re.compile(r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|`(?:\\`|[^`])*`""")
_LETTER = r"(?:[\w.]|[^\x00-\x7f\s])"
_TOKEN = re.compile(
    rf"(?P<quoted>(?:[ru](?=['\"]))?(?:{QUOTED.pattern}))|(?:splines|stats|base|survival|mgcv)::"
    rf"|(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?(?!{_LETTER}))"
    rf"|(?P<name>{_LETTER}+)|(?P<symbol>%in%|%/%|%%|\*\*|//|&&|\|\||[=!<>]=|\S)"
)
_CLOSING = {"(": ")", "[": "]", "{": "}"}
_PRECEDENCE = {"*": 1, "/": 1, "%in%": 2, ":": 3, "**": 4, "^": 4}
#: R's operators inside a call. ``@`` stands in for ``%in%``, since it binds about as tightly.
_PYTHON = {
    "^": "**", "%%": "%", "%/%": "//", "%in%": "@", "@": "$",
    "&": "and", "&&": "and", "|": "or", "||": "or", "!": "not",
}  # fmt: skip
_CONSTANTS = {
    "True": True, "TRUE": True, "T": True, "False": False, "FALSE": False, "F": False,
    "None": None, "NULL": None, "pi": math.pi, "np.pi": math.pi, "numpy.pi": math.pi,
    "Inf": math.inf, "inf": math.inf, "np.inf": math.inf,
}  # fmt: skip
_KEYWORDS = ("and", "or", "not", "in", "is", "if", "else", "for", "lambda")


@dataclass(frozen=True)
class Token:
    """A "name", a "column" that was in backticks, a "number", a "string" or a "symbol".

    Attributes
    ----------
    typed : str
        The token as it stands in the formula, with the space before it.
    """

    kind: str
    text: str
    typed: str = field(default="", compare=False)


@dataclass(frozen=True)
class Sum:
    """Operands, each with the sign "+" or "-"."""

    parts: list[tuple[str, "Node"]]


@dataclass(frozen=True)
class Operation:
    """Two operands joined by an operator other than a sign."""

    symbol: str
    left: "Node"
    right: "Node"


@dataclass(frozen=True)
class Conditional:
    """The two sides of ``|`` or ``||``, in brackets, and the whole as it was typed."""

    symbol: str
    left: Sum
    right: Sum
    typed: str


#: A leaf is a factor, a number or the dot.
type Node = Sum | Operation | Conditional | Factor | Token

DOT = Token("name", ".")
OPEN, CLOSE = Token("symbol", "("), Token("symbol", ")")


def tokenize(text: str) -> list[Token]:
    """Split a formula into names, numbers, strings and symbols."""
    tokens: list[Token] = []
    end = 0
    for match in _TOKEN.finditer(text):
        if (kind := match.lastgroup) is None:  # R's own packages need no naming
            continue
        word = match[0]
        if kind == "quoted":
            kind = "column" if word[0] == "`" else "string"
            word = word[1:-1].replace("\\`", "`") if kind == "column" else word
        tokens.append(Token(kind, word, text[end : match.end()]))
        end = match.end()
        match tokens[-4:]:  # patsy's Q("name")
            case [Token("name", "Q"), opening, Token("string", name), closing]:
                if (opening, closing) == (OPEN, CLOSE):
                    typed = "".join(token.typed for token in tokens[-4:])
                    tokens[-4:] = [Token("column", ast.literal_eval(name), typed)]
    return tokens


def _typed(tokens: Sequence[Token]) -> str:
    return "".join(token.typed for token in tokens).strip()


def split_at(tokens: Sequence[Token], symbol: str) -> list[list[Token]]:
    """Split where a symbol stands outside all brackets."""
    pieces, depth = [list[Token]()], 0
    for token in tokens:
        if token.kind == "symbol":
            depth += (token.text in _CLOSING) - (token.text in _CLOSING.values())
        if depth == 0 and token == Token("symbol", symbol):
            pieces.append([])
        else:
            pieces[-1].append(token)
    return pieces


class Names:
    """The data's column names, which a formula may spell in any equivalent Unicode form."""

    def __init__(self, columns: Sequence[str]) -> None:
        self.columns = set(columns)

    def resolve(self, name: str) -> str:
        """Return the column that a name stands for, or the name if there is not just one."""
        if name in self.columns:
            return name
        return self._folded.get(unicodedata.normalize("NFKC", name)) or name

    @cached_property
    def _folded(self) -> dict[str, str | None]:
        found: dict[str, str | None] = {}
        for column in self.columns:
            key = unicodedata.normalize("NFKC", column)
            found[key] = None if key in found else column
        return found


def parse(tokens: Sequence[Token], names: Names, strict: bool) -> Sum:
    """Return the tree of one side of a formula. Unless `strict`, ``%in%`` binds as ``/`` does."""
    if not tokens:
        raise SyntaxError("it is empty. Write 1 for an intercept alone.")
    precedence = _PRECEDENCE if strict else _PRECEDENCE | {"%in%": _PRECEDENCE["/"]}
    return _Parser(tokens, names, precedence).sum("")


class _Parser:
    def __init__(self, tokens: Sequence[Token], names: Names, precedence: dict[str, int]) -> None:
        self.tokens, self.at = [*tokens, Token("symbol", "")], 0
        self.names, self.precedence = names, precedence

    @property
    def symbol(self) -> str | None:
        """The next token if it is a symbol, which is empty at the end."""
        token = self.tokens[self.at]
        return token.text if token.kind == "symbol" else None

    def sum(self, *until: str) -> Sum:
        parts: list[tuple[str, Node]] = []
        while not parts or self.symbol in ("+", "-"):
            negative = False
            while self.symbol in ("+", "-"):
                negative, self.at = negative != (self.symbol == "-"), self.at + 1
            if self.tokens[self.at] == Token("number", "0"):  # + 0 is - 1
                negative = not negative
                self.tokens[self.at] = replace(self.tokens[self.at], text="1")
            parts.append(("-" if negative else "+", self.operation(1)))
        if self.symbol not in until:
            raise self.unexpected()
        self.at += 1
        return Sum(parts)

    def operation(self, least: int) -> Node:
        node = self.operand()
        while (precedence := self.precedence.get(symbol := self.symbol or "", 0)) >= least:
            self.at += 1
            node = Operation(symbol, node, self.operation(precedence + 1))
        return node

    def operand(self) -> Node:
        start, token = self.at, self.tokens[self.at]
        if self.symbol in ("(", "["):
            self.at += 1
            left = self.sum(closing := _CLOSING[token.text], "|", "||")
            symbol = self.tokens[self.at - 1].text
            if symbol == closing:
                return left
            right = self.sum(closing)
            return Conditional(symbol, left, right, _typed(self.tokens[start : self.at]))
        if self.symbol == "{":
            self.skip_brackets()
            return expression(self.tokens[start + 1 : self.at - 1], self.names)
        if token.kind in ("symbol", "string"):
            raise self.unexpected()
        self.at += 1
        if token.kind == "number" or token == DOT:
            return token
        if token.kind == "name" and self.symbol == "(":
            self.skip_brackets()
            return expression(self.tokens[start : self.at], self.names)
        return Factor(self.names.resolve(token.text))

    def skip_brackets(self) -> None:
        waiting: list[str] = []
        while True:
            if self.symbol in _CLOSING:
                waiting.append(_CLOSING[self.symbol])
            elif self.symbol in ("", *_CLOSING.values()) and self.symbol != waiting.pop():
                raise self.unexpected()
            self.at += 1
            if not waiting:
                return

    def unexpected(self) -> SyntaxError:
        token = self.tokens[self.at]
        text = token.text
        if token.kind != "symbol":
            return SyntaxError(
                f"{_typed([token])} is out of place. Join terms with +, and put a name that has "
                "spaces or signs in backticks."
            )
        if text == "|" and self.tokens[self.at + 1].text in ("cens", "trunc"):  # brms's
            return SyntaxError(
                "for a censored response write surv(y, event), censored(y, lower=, upper=) or "
                "interval(low, high), and for a truncated one truncated(y, lower=, upper=)."
            )
        if text in ("|", "||"):
            return SyntaxError(
                f"the operator {text!r} has no meaning here. A random effect has its own brackets, "
                f"as in y ~ x + (1 + x {text} g)."
            )
        if not text:
            return SyntaxError("it ends too soon: a term or a closing bracket is missing.")
        if text == "$":
            return SyntaxError("write a column's name alone, without its frame and '$'.")
        return SyntaxError(
            f"{text!r} has no meaning here. Put arithmetic and comparisons inside I(), and a name "
            "that has signs in backticks."
        )


def expression(tokens: Sequence[Token], names: Names) -> Factor:
    """Return the factor that some tokens compute, labelled in Python's layout."""
    hidden: dict[str, ast.expr] = {}
    shown: dict[str, str] = {}
    words, around = [], [Token("symbol", ""), *tokens, Token("symbol", "")]
    for i, (before, token, after) in enumerate(zip(around, tokens, around[2:], strict=False)):
        kind, text = token.kind, token.text
        if kind == "symbol":
            _check_precedence(tokens, i)
        is_column = kind == "column" or (kind == "name" and names.resolve(text) in names.columns)
        is_literal = (
            kind == "name" and not is_column and re.fullmatch(r"[0-9][0-9_]*L?|0x\w+", text)
        )
        if kind not in ("name", "column") or is_literal or (text in _KEYWORDS and not is_column):
            words.append(_PYTHON.get(text, text) if kind == "symbol" else text.removesuffix("L"))
            continue
        words.append(key := f"_name_{i}_")
        if kind == "name" and (after == OPEN or after == Token("symbol", "=")):
            hidden[key], shown[key] = ast.Name(text), text
        elif kind == "name" and text in _CONSTANTS and (not is_column or before.text == "="):
            hidden[key], shown[key] = ast.Constant(_CONSTANTS[text]), text
        else:
            column = names.resolve(text)
            hidden[key], shown[key] = (
                ast.Name(column),
                f"`{column}`" if kind == "column" else column,
            )
    try:
        code = ast.parse(" ".join(words), mode="eval").body
    except SyntaxError as error:
        hint = " For a range, list its values." if Token("symbol", ":") in tokens else ""
        if error.msg.startswith("positional argument follows"):
            hint = " Put the arguments that have no names first."
        raise SyntaxError(f"{_typed(tokens)[:100]} is not a valid expression.{hint}") from None
    shown[" @ "] = " %in% "
    label = re.sub(
        rf"{QUOTED.pattern}|_name_\d+_| @ ", lambda m: shown.get(m[0], m[0]), ast.unparse(code)
    )
    spelling.record(code, words, [token.typed for token in tokens])
    code = _Reveal(hidden).visit(code)
    if isinstance(code, ast.Call) and callee(code) == "surv":
        survival.rewrite(code)
    return Factor.expression(label, code)


def _check_precedence(tokens: Sequence[Token], at: int) -> None:
    """Refuse ``a * b %% c``, which R and Python bracket differently."""
    if tokens[at].text not in ("%%", "%/%", "%in%"):
        return
    depth = 0
    for token in reversed(tokens[:at]):
        if token.kind == "symbol":
            text = token.text
            depth += (text in _CLOSING.values()) - (text in _CLOSING)
            if depth == 0 and text in ("*", "/"):
                raise SyntaxError(f"put brackets round the two sides of {tokens[at].text}.")
            if depth < 0 or (depth == 0 and text not in ("^", "**", "-", *_CLOSING)):
                return


class _Reveal(ast.NodeTransformer):
    """Puts the names back in place of their placeholders."""

    def __init__(self, hidden: dict[str, ast.expr]) -> None:
        self.hidden = hidden

    def visit_Name(self, node: ast.Name) -> ast.expr:
        return self.hidden[node.id]

    def visit_keyword(self, node: ast.keyword) -> ast.keyword:
        name = self.hidden.get(node.arg or "")
        return ast.keyword(getattr(name, "id", None), self.visit(node.value))
