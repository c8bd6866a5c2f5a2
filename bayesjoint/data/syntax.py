"""Parse a formula into a tree, with R's precedence.

There are two languages. Between terms, ``+``, ``:`` and ``*`` combine sets of terms, and `_Parser`
reads them. Inside a call they compute, and `expression` leaves them to Python's parser.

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
from typing import NamedTuple

from bayesjoint.data import spelling, survival
from bayesjoint.data.expressions import Factor
from bayesjoint.data.grammar import callee

#: Text in double quotes, single quotes or backticks.
QUOTED = re.compile(r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|`(?:\\`|[^`])*`""")
#: A character of a name. As in R, a dot is one.
_LETTER = r"(?:[\w.]|[^\x00-\x7f\s])"
_TOKEN = re.compile(
    rf"(?P<quoted>(?:[ru](?=['\"]))?(?:{QUOTED.pattern}))"
    r"|(?P<package>(?:splines|stats|base|survival|mgcv)::)"
    rf"|(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?(?!{_LETTER}))"
    rf"|(?P<name>{_LETTER}+)"
    r"|(?P<symbol>%in%|%/%|%%|\*\*|//|&&|\|\||[=!<>]=|\S)"
)
#: Whole numbers that look like names: R's 3L, and Python's 1_000 and 0xff.
_INTEGER = re.compile(r"[0-9][0-9_]*L?|0x\w+")
_CLOSING = {"(": ")", "[": "]", "{": "}"}
#: How tightly each operator binds between terms. The signs + and - bind least of all.
_PRECEDENCE = {"*": 1, "/": 1, "%in%": 2, ":": 3, "**": 4, "^": 4}
#: R's operators inside a call, and what Python's parser gets for them.
_PYTHON = {
    "^": "**",
    "%%": "%",
    "%/%": "//",
    "%in%": "@",  # it binds about as tightly
    "@": "$",  # so a real @ must become a syntax error
    "&": "and",
    "&&": "and",
    "|": "or",
    "||": "or",
    "!": "not",
}
_CONSTANTS: dict[str, float | None] = {
    **dict.fromkeys(["True", "TRUE", "T"], True),
    **dict.fromkeys(["False", "FALSE", "F"], False),
    **dict.fromkeys(["None", "NULL"], None),
    **dict.fromkeys(["pi", "np.pi", "numpy.pi"], math.pi),
    **dict.fromkeys(["Inf", "inf", "np.inf"], math.inf),
}
#: Python's words, which keep their meaning unless a column has the name.
_KEYWORDS = ("and", "or", "not", "in", "is", "if", "else", "for", "lambda")


@dataclass(frozen=True)
class Token:
    """One word or sign of a formula.

    Attributes
    ----------
    kind : {"name", "column", "number", "string", "symbol"}
        A "column" is a name that was in backticks.
    text : str
        The token, without any backticks.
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
OPEN = Token("symbol", "(")
CLOSE = Token("symbol", ")")
_EQUALS = Token("symbol", "=")
#: Stands beyond either end of the tokens.
_END = Token("symbol", "")


def tokenize(text: str) -> list[Token]:
    """Split a formula into names, numbers, strings and symbols."""
    tokens: list[Token] = []
    end_of_last = 0
    for match in _TOKEN.finditer(text):
        kind = str(match.lastgroup)
        word = match[0]
        if kind == "package":  # R's own packages need no naming
            continue
        if kind == "quoted" and word.startswith("`"):
            kind = "column"
            word = word[1:-1].replace("\\`", "`")
        elif kind == "quoted":
            kind = "string"
        tokens.append(Token(kind, word, typed=text[end_of_last : match.end()]))
        end_of_last = match.end()
        _merge_quoted_name(tokens)
    return tokens


def _merge_quoted_name(tokens: list[Token]) -> None:
    """If the last four tokens are patsy's ``Q("name")``, replace them by that column."""
    match tokens[-4:]:
        case [
            Token("name", "Q"),
            Token("symbol", "("),
            Token("string", name),
            Token("symbol", ")"),
        ]:
            typed = "".join(token.typed for token in tokens[-4:])
            tokens[-4:] = [Token("column", ast.literal_eval(name), typed)]


def _change_of_depth(token: Token) -> int:
    """Return 1 for an opening bracket, -1 for a closing one, and else 0."""
    if token.kind == "symbol" and token.text in _CLOSING:
        return 1
    if token.kind == "symbol" and token.text in _CLOSING.values():
        return -1
    return 0


def _typed(tokens: Sequence[Token]) -> str:
    return "".join(token.typed for token in tokens).strip()


def split_at(tokens: Sequence[Token], symbol: str) -> list[list[Token]]:
    """Split where a symbol stands outside all brackets."""
    pieces: list[list[Token]] = [[]]
    depth = 0
    for token in tokens:
        depth += _change_of_depth(token)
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
        return self._by_normal_form.get(unicodedata.normalize("NFKC", name)) or name

    @cached_property
    def _by_normal_form(self) -> dict[str, str | None]:
        """Each column under its normal form, or None where several have the same one."""
        columns: dict[str, str | None] = {}
        for column in self.columns:
            form = unicodedata.normalize("NFKC", column)
            columns[form] = None if form in columns else column
        return columns


def parse(tokens: Sequence[Token], names: Names, strict: bool) -> Sum:
    """Return the tree of one side of a formula. Unless `strict`, ``%in%`` binds as ``/`` does."""
    if not tokens:
        raise SyntaxError("it is empty. Write 1 for an intercept alone.")
    precedence = _PRECEDENCE if strict else _PRECEDENCE | {"%in%": _PRECEDENCE["/"]}
    tree, _ = _Parser(tokens, names, precedence).sum(until=[_END.text])
    return tree


class _Parser:
    """A parser of the language of terms, by precedence climbing.

    Each method reads one construct from the token at `position`, and moves past it.
    """

    def __init__(self, tokens: Sequence[Token], names: Names, precedence: dict[str, int]) -> None:
        self.tokens = [*tokens, _END]
        self.position = 0
        self.names = names
        self.precedence = precedence

    @property
    def token(self) -> Token:
        """The next token."""
        return self.tokens[self.position]

    @property
    def symbol(self) -> str | None:
        """The next token's text if it is a symbol, which is empty at the end."""
        return self.token.text if self.token.kind == "symbol" else None

    def advance(self) -> Token:
        """Return the next token, and move past it."""
        token = self.token
        self.position += 1
        return token

    def sum(self, until: Sequence[str]) -> tuple[Sum, str]:
        """Read signed operands and then one of the symbols `until`, which is returned too."""
        parts = [self.signed_operand()]
        while self.symbol in ("+", "-"):
            parts.append(self.signed_operand())
        if self.symbol not in until:
            raise self.unexpected()
        return Sum(parts), self.advance().text

    def signed_operand(self) -> tuple[str, Node]:
        """Read any signs, and the operand after them."""
        negative = False
        while self.symbol in ("+", "-"):
            if self.advance().text == "-":
                negative = not negative
        if self.token == Token("number", "0"):  # + 0 is - 1
            negative = not negative
            self.tokens[self.position] = replace(self.token, text="1")
        sign = "-" if negative else "+"
        return sign, self.operation(least_precedence=1)

    def operation(self, least_precedence: int) -> Node:
        """Read operands that are joined by operators which bind at least so tightly."""
        node = self.operand()
        while self.precedence.get(self.symbol or "", 0) >= least_precedence:
            symbol = self.advance().text
            # Only tighter operators join the right side, so that equal ones group from the left.
            right = self.operation(self.precedence[symbol] + 1)
            node = Operation(symbol, node, right)
        return node

    def operand(self) -> Node:
        """Read brackets, a number, the dot, a call or a column."""
        start = self.position
        if self.symbol in ("(", "["):
            return self.brackets()
        if self.symbol == "{":  # formulaic's spelling of I()
            self.skip_brackets()
            return expression(self.tokens[start + 1 : self.position - 1], self.names)
        if self.token.kind in ("symbol", "string"):
            raise self.unexpected()
        token = self.advance()
        if token.kind == "number" or token == DOT:
            return token
        if token.kind == "name" and self.symbol == "(":
            self.skip_brackets()
            return expression(self.tokens[start : self.position], self.names)
        return Factor(self.names.resolve(token.text))

    def brackets(self) -> Sum | Conditional:
        """Read a sum in brackets, or two with a bar between them."""
        start = self.position
        closing = _CLOSING[self.advance().text]
        left, symbol = self.sum(until=[closing, "|", "||"])
        if symbol == closing:
            return left
        right, _ = self.sum(until=[closing])
        return Conditional(symbol, left, right, _typed(self.tokens[start : self.position]))

    def skip_brackets(self) -> None:
        """Move from an opening bracket to just past the one that closes it."""
        awaited = [_CLOSING[self.advance().text]]
        while awaited:
            if self.symbol in _CLOSING:
                awaited.append(_CLOSING[self.symbol])
            elif self.symbol == awaited[-1]:
                awaited.pop()
            elif self.token == _END or self.symbol in _CLOSING.values():
                raise self.unexpected()
            self.advance()

    def unexpected(self) -> SyntaxError:
        """Return the error for the next token, with advice on what it may have meant."""
        symbol = self.symbol
        if symbol is None:
            return SyntaxError(
                f"{_typed([self.token])} is out of place. Join terms with +, and put a name that "
                "has spaces or signs in backticks."
            )
        if symbol == "|" and self.tokens[self.position + 1].text in ("cens", "trunc"):  # brms's
            return SyntaxError(
                "for a censored response write surv(y, event), censored(y, lower=, upper=) or "
                "interval(low, high), and for a truncated one truncated(y, lower=, upper=)."
            )
        if symbol in ("|", "||"):
            return SyntaxError(
                f"the operator {symbol!r} has no meaning here. A random effect has its own "
                f"brackets, as in y ~ x + (1 + x {symbol} g)."
            )
        if self.token == _END:
            return SyntaxError("it ends too soon: a term or a closing bracket is missing.")
        if symbol == "$":
            return SyntaxError("write a column's name alone, without its frame and '$'.")
        return SyntaxError(
            f"{symbol!r} has no meaning here. Put arithmetic and comparisons inside I(), and a "
            "name that has signs in backticks."
        )


class _Meaning(NamedTuple):
    """What a placeholder stands for: a node in the tree, and text in the factor's label."""

    node: ast.expr
    label: str


def expression(tokens: Sequence[Token], names: Names) -> Factor:
    """Return the factor that some tokens compute, labelled in Python's layout."""
    words, meanings = _in_python(tokens, names)
    try:
        code = ast.parse(" ".join(words), mode="eval").body
    except SyntaxError as error:
        hint = ""
        if error.msg.startswith("positional argument follows"):
            hint = " Put the arguments that have no names first."
        elif Token("symbol", ":") in tokens:
            hint = " For a range, list its values."
        raise SyntaxError(f"{_typed(tokens)[:100]} is not a valid expression.{hint}") from None

    label = _label(code, meanings)
    spelling.record(code, words, [token.typed for token in tokens])
    code = _Reveal(meanings).visit(code)
    if isinstance(code, ast.Call) and callee(code) == "surv":
        survival.rewrite(code)
    return Factor.expression(label, code)


def _in_python(tokens: Sequence[Token], names: Names) -> tuple[list[str], dict[str, _Meaning]]:
    """Return each token as Python's parser is to get it, and the meaning of each placeholder."""
    words = []
    meanings = {}
    for position, token in enumerate(tokens):
        if token.kind == "symbol":
            _check_precedence(tokens, position)
            words.append(_PYTHON.get(token.text, token.text))
        elif _is_name(token, names):
            placeholder = f"_name_{position}_"
            words.append(placeholder)
            meanings[placeholder] = _meaning(tokens, position, names)
        else:
            words.append(token.text.removesuffix("L"))
    return words, meanings


def _is_name(token: Token, names: Names) -> bool:
    """Tell the name of a column, function, argument or constant from a literal or a keyword."""
    if token.kind != "name":
        return token.kind == "column"
    if names.resolve(token.text) in names.columns:
        return True
    return token.text not in _KEYWORDS and not _INTEGER.fullmatch(token.text)


def _meaning(tokens: Sequence[Token], position: int, names: Names) -> _Meaning:
    """Decide what a name stands for, by the tokens on both sides of it."""
    token = tokens[position]
    before = tokens[position - 1] if position > 0 else _END
    after = tokens[position + 1] if position + 1 < len(tokens) else _END
    column = names.resolve(token.text)
    if token.kind == "column":
        return _Meaning(ast.Name(column), f"`{column}`")
    if after in (OPEN, _EQUALS):  # a function, or an argument
        return _Meaning(ast.Name(token.text), token.text)
    # A column named T hides the constant, except as an argument's value, as in raw=T.
    if token.text in _CONSTANTS and (column not in names.columns or before.text == "="):
        return _Meaning(ast.Constant(_CONSTANTS[token.text]), token.text)
    return _Meaning(ast.Name(column), column)


def _label(code: ast.expr, meanings: dict[str, _Meaning]) -> str:
    """Print a tree that has placeholders, with the names and ``%in%`` put back."""
    replacements = {placeholder: meaning.label for placeholder, meaning in meanings.items()}
    replacements[" @ "] = " %in% "
    # Strings are matched too, so that nothing inside one is replaced.
    pattern = rf"{QUOTED.pattern}|_name_\d+_| @ "
    return re.sub(pattern, lambda match: replacements.get(match[0], match[0]), ast.unparse(code))


def _check_precedence(tokens: Sequence[Token], position: int) -> None:
    """Refuse ``a * b %% c``, which R reads as ``a * (b %% c)`` and Python as ``(a * b) % c``."""
    operator = tokens[position].text
    if operator not in ("%%", "%/%", "%in%"):
        return
    # Look leftwards for the operator that stands before this one's left operand.
    depth = 0
    for token in reversed(tokens[:position]):
        depth -= _change_of_depth(token)
        if depth < 0:
            return
        if depth > 0 or token.kind != "symbol" or token.text in ("^", "**", "-", *_CLOSING):
            continue
        if token.text in ("*", "/"):
            raise SyntaxError(f"put brackets round the two sides of {operator}.")
        return


class _Reveal(ast.NodeTransformer):
    """Puts the names back in place of their placeholders."""

    def __init__(self, meanings: dict[str, _Meaning]) -> None:
        self.nodes = {placeholder: meaning.node for placeholder, meaning in meanings.items()}

    def visit_Name(self, node: ast.Name) -> ast.expr:
        return self.nodes[node.id]

    def visit_keyword(self, node: ast.keyword) -> ast.keyword:
        name = self.nodes.get(node.arg or "")  # **kwargs has none
        argument = name.id if isinstance(name, ast.Name) else None
        return ast.keyword(argument, self.visit(node.value))
