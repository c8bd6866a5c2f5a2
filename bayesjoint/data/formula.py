"""Expand one side of a formula into terms.

formulaic parses the text. The expansion is ours, so that it can stop at the size limits and so
that no term is ever handed to ``eval``.
"""

import ast
import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser

from bayesjoint.data import limits
from bayesjoint.data.expressions import Factor
from bayesjoint.errors import closest

type Term = tuple[Factor, ...]  # the intercept is the empty product

_QUOTED = re.compile(r"""("[^"]*"|'[^']*')|`((?:\\`|[^`])*)`""")
_PLAIN_SUM = re.compile(r"\s*[^\W\d]\w*\s*")


@dataclass(frozen=True)
class Formula:
    """The terms of one linear predictor, the intercept first, and its offsets."""

    terms: tuple[Term, ...]
    offsets: tuple[Factor, ...] = ()

    @cached_property
    def factors(self) -> list[Factor]:
        """The distinct factors, offsets included."""
        return list(dict.fromkeys(f for term in (*self.terms, self.offsets) for f in term))

    @cached_property
    def columns(self) -> list[str]:
        """The distinct columns that are read."""
        return list(dict.fromkeys(name for factor in self.factors for name in factor.columns()))


#: An intercept alone.
CONSTANT = Formula(((),))


def columns_of(formulas: list[Formula]) -> list[str]:
    """Return the distinct columns that these formulas read."""
    return list(dict.fromkeys(name for part in formulas for name in part.columns))


def split(text: str, argument: str) -> tuple[str | None, str]:
    """Return the text to the left of ``~``, or None if there is none, and to its right."""
    if not isinstance(text, str):
        raise TypeError(f"{argument} must be a string, not {type(text).__name__}.")
    limits.check(f"characters in {argument}", len(text), limits.FORMULA_CHARACTERS)
    masked = _QUOTED.sub(lambda match: " " * len(match[0]), text)
    if masked.count("~") > 1:
        raise ValueError(f"{argument} has more than one '~': {text!r}.")
    at = masked.find("~")
    return (text[:at].strip() or None) if at >= 0 else None, text[at + 1 :].strip()


def parse(
    text: str, columns: Sequence[str], taken: Collection[str] = (), intercept: bool = True
) -> Formula:
    """Expand `text`. The dot and the selectors stand for `columns` other than those `taken`."""
    expansion = _Expansion(columns, taken)
    try:
        terms = expansion.read(text, {frozenset(): ()} if intercept else {})
    except (FormulaicError, SyntaxError, RecursionError, MemoryError) as error:
        reason = expansion.restore(str(error).splitlines()[0] if str(error) else "too deep")
        raise ValueError(f"Cannot read the formula {text[:200]!r}: {reason}") from None
    offsets = [term for term in terms if any(f.code and f.function == "offset" for f in term)]
    if any(len(term) > 1 for term in offsets):
        raise ValueError(f"An offset cannot be part of an interaction: {text!r}.")
    terms = sorted((term for term in terms if term not in offsets), key=len)
    return Formula(tuple(terms), tuple(term[0] for term in offsets))


@cache
def _parser() -> DefaultFormulaParser:
    return DefaultFormulaParser(include_intercept=False)


type _Terms = dict[frozenset[Factor], Term]  # an ordered set, in which a:b is b:a


def _terms(terms: Iterable[Term]) -> _Terms:
    found: _Terms = {}
    for term in terms:
        found.setdefault(frozenset(term), term)
    return found


def _product(left: _Terms, right: _Terms) -> _Terms:
    limits.check("terms in an interaction", len(left) * len(right), limits.TERMS)
    return _terms(tuple(dict.fromkeys(a + b)) for a in left.values() for b in right.values())


class _Expansion:
    def __init__(self, columns: Sequence[str], taken: Collection[str]) -> None:
        self.available, self.taken = [name for name in columns if name not in taken], taken
        self.quoted: dict[str, str] = {}

    def read(self, text: str, start: _Terms) -> list[Term]:
        pieces = text.split("+")
        if all(_PLAIN_SUM.fullmatch(piece) for piece in pieces):  # the parser takes 80 µs a term
            return [*(start | _terms((Factor(piece.strip()),) for piece in pieces)).values()]
        code = _QUOTED.sub(self._hide, text)
        tree = _parser().get_ast(code, context={"__formulaic_variables_available__": []})
        if tree is None:
            raise SyntaxError("it is empty. Write 1 for an intercept alone.")
        return [*self._sum(tree, start).values()]

    def _hide(self, match: re.Match[str]) -> str:
        """Swap a name in backticks for a placeholder, so that no parser ever sees it."""
        if match[1]:
            return match[1]
        key = f"_bayesjoint_{len(self.quoted)}_"
        self.quoted[key] = match[2].replace("\\`", "`")
        return f" {key} "

    def restore(self, code: str) -> str:
        return re.sub(r"_bayesjoint_\d+_", lambda m: f"`{self.quoted.get(m[0], m[0])}`", code)

    def _sum(self, node: Any, terms: _Terms) -> _Terms:
        steps = []
        while node is not None and hasattr(node, "args") and node.operator.symbol in "+-":
            steps.append((node.operator.symbol, node.args[-1]))
            node = node.args[0] if len(node.args) == 2 else None
        if node is not None:
            terms = terms | self._expand(node)
        for sign, operand in reversed(steps):
            more = self._sum(operand, {})
            if sign == "+":
                terms.update(more)
            else:
                self._check_removed(more)
                terms = {key: term for key, term in terms.items() if key not in more}
            limits.check("terms", len(terms), limits.TERMS)
        return terms

    def _check_removed(self, terms: _Terms) -> None:
        """Catch a typo after a minus, which would leave the column in without a word."""
        for name in Formula(tuple(terms.values())).columns:
            if name not in self.available and name not in self.taken:
                raise ValueError(f"No column {name!r} to remove. {closest(name, self.available)}")

    def _expand(self, node: Any) -> _Terms:
        if not hasattr(node, "args"):
            return self._leaf(node.token, node.kind.name)
        symbol = node.operator.symbol
        if symbol == ".":
            return _terms((Factor(name),) for name in self.available)
        if symbol not in (":", "*", "/", "in", "**", "^"):
            raise SyntaxError(f"the operator {symbol!r} has no meaning here.")
        left = self._sum(node.args[0], {})
        if symbol in ("**", "^"):
            power = getattr(node.args[1], "token", "")
            if not power.isdigit() or int(power) < 1:
                raise SyntaxError("a power must be a positive whole number.")
            if len(left) == 1 and int(power) > 1:
                raise SyntaxError(f"{symbol} crosses terms. For a power, write I(x**{power}).")
            terms = left
            for _ in range(min(int(power), len(left)) - 1):
                terms = terms | _product(terms, left)
            return terms
        right = self._sum(node.args[1], {})
        if symbol in ("/", "in"):
            outer, inner = (left, right) if symbol == "/" else (right, left)
            return outer | _product(_terms([sum(outer.values(), ())]), inner)
        return _product(left, right) if symbol == ":" else left | right | _product(left, right)

    def _leaf(self, token: str, kind: str) -> _Terms:
        if kind == "VALUE":
            if token != "1":
                raise SyntaxError(f"{token} is no term. Put a column's name in backticks.")
            return _terms([()])
        if kind == "NAME":
            return _terms([(Factor(self.quoted.get(token, token)),)])
        code = ast.parse(token, mode="eval").body
        match code:
            case ast.Call(ast.Name("starts_with"), [ast.Constant(str(prefix))], []):
                names = [name for name in self.available if name.startswith(prefix)]
            case ast.Call(ast.Name("between"), [first, last], []):
                names = self.available[self._position(first) : self._position(last) + 1]
            case _:
                factor = Factor.expression(self.restore(token), code, self.quoted)
                factor.columns()
                return _terms([(factor,)])
        if not names:
            raise ValueError(f"{self.restore(token)} matches no column.")
        return _terms((Factor(name),) for name in names)

    def _position(self, node: ast.expr) -> int:
        name = str(node.value) if isinstance(node, ast.Constant) else ast.unparse(node)
        name = self.quoted.get(name, name)
        if name not in self.available:
            raise ValueError(f"The data have no column {name!r}. {closest(name, self.available)}")
        return self.available.index(name)
