"""Expand the sides of a formula into terms, and refuse what would not mean what was meant."""

import ast
import contextlib
import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.data import limits, smooths, syntax
from bayesjoint.data.columns import Uses
from bayesjoint.data.expressions import Factor
from bayesjoint.data.smooths import Smooth
from bayesjoint.data.syntax import CLOSE, DOT, OPEN, Conditional, Names, Node, Operation, Sum, Token
from bayesjoint.data.table import Table
from bayesjoint.errors import closest

type Product = tuple[Factor, ...]  # the intercept is the empty product
type _Terms = dict[frozenset[Factor], Product]  # an ordered set, in which a:b is b:a

_PLAIN_NAME = re.compile(r"\s*[^\W\d]\w*\s*")
_INTERCEPT = frozenset[Factor]()
_SELECTORS = ("starts_with", "between")


@dataclass(frozen=True)
class Formula:
    """The terms of one linear predictor, the intercept first, its offsets and its random terms.

    Attributes
    ----------
    implicit : frozenset of str
        The columns that only a dot brought in.
    """

    terms: tuple[Product, ...]
    offsets: tuple[Factor, ...] = ()
    implicit: frozenset[str] = field(default=frozenset(), compare=False)
    smooths: tuple[Smooth, ...] = ()
    bars: tuple["Bar", ...] = ()

    @cached_property
    def factors(self) -> list[Factor]:
        """The distinct factors, with those of offsets and random terms."""
        random = [smooth.factors for smooth in self.smooths]
        random += [(*bar.inner.factors, *bar.by) for bar in self.bars]
        return list(dict.fromkeys(f for own in (*random, *self.terms, self.offsets) for f in own))

    @cached_property
    def present(self) -> set[frozenset[Factor]]:
        """The terms, whatever the order of their factors."""
        return {frozenset(term) for term in self.terms}

    @cached_property
    def columns(self) -> list[str]:
        """The distinct columns that are read."""
        return list(dict.fromkeys(name for factor in self.factors for name in factor.columns()))

    def complete(self, table: Table) -> Array:
        """Mark the rows that have the values that it needs."""
        if len(self.factors) == 1 and self.factors[0].code:  # it may be a censored response
            return self.factors[0].complete(table)
        return table.complete(self.columns)


class Bar(Factor):
    """``(inner | by)``, in which each factor of `by` has levels whatever its column's type."""

    inner: Formula
    by: Product
    grouping: str
    correlated: bool
    #: The brackets that it came from, which with ``a/b`` on the right give several bars.
    source: str

    @property
    def typed(self) -> str:
        """The bar as it stands in the formula, for messages."""
        return self.source

    def columns(self) -> list[str]:
        """List the columns read."""
        return [*self.inner.columns, *(name for factor in self.by for name in factor.columns())]


#: An intercept alone.
CONSTANT = Formula(((),))


def columns_of(formulas: list[Formula]) -> list[str]:
    """Return the distinct columns that these formulas read."""
    return list(dict.fromkeys(name for part in formulas for name in part.columns))


def complete(formulas: Iterable[Formula], table: Table) -> Array:
    """Mark the rows that have the values that all these formulas need."""
    return np.all([formula.complete(table) for formula in formulas], axis=0)


def uses_of(formulas: list[Formula]) -> Uses:
    """Return the columns whose values these formulas need as they are, and not as doubles."""
    found = [use for part in formulas for f in part.factors if f.code for use in f.uses()]
    return Uses(*({name for how, name in found if how == kind} for kind in Uses._fields))


def split(text: str, argument: str) -> tuple[str | None, str]:
    """Return the text to the left of ``~``, or None if there is none, and to its right."""
    if not isinstance(text, str):
        raise TypeError(f"{argument} must be a string, not {type(text).__name__}.")
    limits.check(f"characters in {argument}", len(text), limits.FORMULA_CHARACTERS)
    masked = syntax.QUOTED.sub(lambda match: " " * len(match[0]), text)
    if masked.count("~") > 1:
        raise ValueError(f"{argument} has more than one '~': {text!r}.")
    at = masked.find("~")
    return (text[:at].strip() or None) if at >= 0 else None, text[at + 1 :].strip()


def parse(
    text: str, columns: Sequence[str], taken: Collection[str] = (), strict: bool = True
) -> Formula:
    """Expand a right-hand side. The dot and the selectors pass over the columns `taken`.

    Unless `strict`, the text is read as in a file of format 1: a minus may
    remove nothing, 1 may be an operand, and ``a %in% b`` is ``b / a``.
    """
    expansion = _Expansion(columns, taken, strict)
    with _reading(text):
        terms = expansion.read(text, {_INTERCEPT: ()})
    offsets = [term for term in terms if any(f.code and f.function == "offset" for f in term)]
    if any(len(term) > 1 for term in offsets):
        raise ValueError(f"An offset cannot be part of an interaction: {text!r}.")
    random = [term for term in terms if any(map(_is_random, term))]
    if any(len(term) > 1 for term in random):
        raise ValueError(
            f"A smooth or a random effect cannot be part of an interaction: {text!r}. Write "
            "s(x, by=g), te(x, z) or (1 + x | g)."
        )
    terms = [term for term in terms if term not in offsets and term not in random]
    bars = tuple(factor for (factor,) in random if isinstance(factor, Bar))
    calls = [smooths.read(factor) for (factor,) in random if not isinstance(factor, Bar)]
    if calls:
        groupings = {bar.grouping for bar in bars}
        terms, calls = smooths.with_straight_terms(terms, calls, groupings, expansion.named)
    named = {name for factor in expansion.named for name in factor.columns()}
    implicit = {f.label for term in terms for f in term if not f.code} & expansion.dotted - named
    offset = tuple(term[0] for term in offsets)
    return Formula(tuple(sorted(terms, key=len)), offset, frozenset(implicit), tuple(calls), bars)


def _is_random(factor: Factor) -> bool:
    return isinstance(factor, Bar) or (factor.code is not None and smooths.is_smooth(factor))


def parse_responses(
    text: str, columns: Sequence[str], taken: Collection[str] = (), strict: bool = True
) -> Formula:
    """Expand a left-hand side: responses joined by + or ``cbind``, or one that is computed."""
    expansion = _Expansion(columns, taken, strict)
    with _reading(text):
        tokens = syntax.tokenize(text)
        pieces = [tokens]
        if tokens[:2] == [Token("name", "cbind"), OPEN] and tokens[-1] == CLOSE:
            pieces = syntax.split_at(tokens[2:-1], ",")
        terms = [term for piece in pieces for term in expansion.responses(piece, len(pieces) > 1)]
    if not terms or any(
        len(term) != 1 or term[0].function == "offset" or _is_random(term[0]) for term in terms
    ):
        raise ValueError(
            f"The left of '~' must be responses joined by '+', not {text!r}. "
            "Put a response that is computed inside I()."
        )
    return Formula(tuple(_terms(terms).values()))


@contextlib.contextmanager
def _reading(text: str) -> Iterator[None]:
    try:
        yield
    except (SyntaxError, RecursionError, MemoryError) as error:
        reason = error if isinstance(error, SyntaxError) else "it is nested too deeply."
        raise ValueError(f"Cannot read the formula {text[:200]!r}: {reason}") from None


def _terms(terms: Iterable[Product]) -> _Terms:
    found: _Terms = {}
    for term in terms:
        found.setdefault(frozenset(term), term)
    return found


def _product(left: _Terms, right: _Terms) -> _Terms:
    limits.check("terms in an interaction", len(left) * len(right), limits.TERMS)
    return _terms(tuple(dict.fromkeys(a + b)) for a in left.values() for b in right.values())


def _leaves(node: Node) -> Iterator[Factor | Token | str]:
    """Yield the factors, numbers, dots and operators other than signs."""
    if isinstance(node, Sum):
        for _, part in node.parts:
            yield from _leaves(part)
    elif isinstance(node, Operation | Conditional):
        yield from (*_leaves(node.left), Token("symbol", node.symbol), *_leaves(node.right))
    else:
        yield node


class _Expansion:
    def __init__(self, columns: Sequence[str], taken: Collection[str], strict: bool) -> None:
        self.available, self.taken = [name for name in columns if name not in taken], taken
        self.names, self.strict = Names(columns), strict
        self.named: set[Factor] = set()
        self.dotted: set[str] = set()
        self.selects = False

    def read(self, text: str, start: _Terms) -> list[Product]:
        pieces = text.split("+")
        if all(_PLAIN_NAME.fullmatch(piece) for piece in pieces):  # quick, for thousands of terms
            plain = _terms((Factor(self.names.resolve(piece.strip())),) for piece in pieces)
            return [*(start | plain).values()]
        return [
            *self._sum(
                syntax.parse(syntax.tokenize(text), self.names, self.strict), start, True
            ).values()
        ]

    def responses(self, tokens: list[Token], single: bool) -> list[Product]:
        """Read a list of responses if that is what it is, and else arithmetic, as R does."""
        tree = syntax.parse(tokens, self.names, self.strict)
        leaves = list(_leaves(tree))
        if not self.strict or (
            not single and all(isinstance(x, Factor) or x == DOT for x in leaves)
        ):
            with contextlib.suppress(_NothingToRemove):
                return [*self._sum(tree, {}, True).values()]
        if len(leaves) == 1 and tree.parts[0][0] == "+":
            return [*self._sum(tree, {}, True).values()]
        listed = not single and len(syntax.split_at(tokens, "+")) > 1
        selects = any(x == DOT or getattr(x, "function", None) in _SELECTORS for x in leaves)
        if listed or selects or Token("symbol", ":") in leaves:
            return [()]
        return [(syntax.expression([Token("name", "I"), OPEN, *tokens, CLOSE], self.names),)]

    def _sum(self, node: Sum, terms: _Terms, outermost: bool = False) -> _Terms:
        terms, seen = dict(terms), set[frozenset[Factor]]()
        for sign, operand in node.parts:
            if outermost and isinstance(operand, Sum) and sign == "+" and not seen:
                terms = self._sum(operand, terms, True)  # leading brackets change nothing
                seen |= terms.keys()
                continue
            more = self._expand(operand)
            if sign == "+":
                terms |= more
                seen |= more.keys()
            else:
                self._check_removed(more, seen, outermost)
                terms = {key: term for key, term in terms.items() if key not in more}
            limits.check("terms", len(terms), limits.TERMS)
        return terms

    def _check_removed(self, terms: _Terms, seen: set[frozenset[Factor]], outermost: bool) -> None:
        """Catch a minus that would be ignored: a typo, or one that was meant to subtract."""
        removed = Formula(tuple(t for t in terms.values() if not any(map(_is_random, t))))
        for name in removed.columns:
            if name not in self.names.columns:
                raise ValueError(f"No column {name!r} to remove. {closest(name, self.available)}")
        passed_over = self.selects and all(factor in self.taken for factor in removed.factors)
        if not self.strict or terms.keys() & seen or (passed_over and removed.factors):
            return
        if _INTERCEPT in terms and not outermost:
            raise _NothingToRemove(
                "a 0 or - 1 inside brackets removes nothing. To drop the intercept, start with "
                "0 +. To subtract, write I(x - 1)."
            )
        if _INTERCEPT not in terms:
            first = ":".join(factor.typed for factor in next(iter(terms.values()), ()))
            advice = "offset(-z)" if first.startswith("offset(") else "I(a - b)"
            raise _NothingToRemove(
                f"a minus removes a term, but {first} is not among those before it. "
                f"To subtract, write {advice}."
            )

    def _expand(self, node: Node) -> _Terms:
        if isinstance(node, Sum):
            return self._sum(node, {})
        if isinstance(node, Operation):
            return self._power(node) if node.symbol in ("**", "^") else self._cross(node)
        if isinstance(node, Conditional):
            return _terms((bar,) for bar in self._bars(node))
        if isinstance(node, Factor):
            return self._factor(node)
        if node == DOT:
            self.dotted, self.selects = set(self.available), True
            return _terms((Factor(name),) for name in self.available)
        if node.text != "1":
            raise SyntaxError(
                f"{node.text} is no term. Put arithmetic inside I(), and a column's name in "
                "backticks."
            )
        return {_INTERCEPT: ()}

    def _bars(self, node: Conditional) -> Iterator[Bar]:
        """Yield one bar for each term on the right, so that ``a/b`` gives ``a`` and ``a:b``."""
        named = set(self.named)
        left = sorted(self._sum(node.left, {_INTERCEPT: ()}, True).values(), key=len)
        right, self.named = self._sum(node.right, {}).values(), named
        factors = [factor for term in (*left, *right) for factor in term]
        if not left or not all(right) or not right or DOT in _leaves(node.right):
            raise SyntaxError("a random effect needs terms and then a group, as in (1 + x | g).")
        if any(_is_random(f) or f.function == "offset" for f in factors):
            raise SyntaxError("a random effect cannot hold an offset, a smooth or another one.")
        words = " + ".join(["0"] * bool(left[0]) + [":".join(term) or "1" for term in left])
        for term in right:
            bar = Bar(f"({words} {node.symbol} {':'.join(term)})")
            bar.inner, bar.correlated = Formula(tuple(left)), node.symbol == "|"
            bar.by = tuple(f if f.function == "C" else smooths.wrapped("C", f) for f in term)
            bar.grouping = ":".join(term)
            bar.source = node.typed
            yield bar

    def _cross(self, node: Operation) -> _Terms:
        symbol, left, right = node.symbol, self._expand(node.left), self._expand(node.right)
        with_one = [side for side in (left, right) if _INTERCEPT in side]
        if self.strict and (
            any(len(side) == 1 or symbol == "/" for side in with_one)
            or (len(left) == 1 and left.keys() == right.keys())
        ):
            raise SyntaxError(
                f"{symbol} crosses terms, and does not compute. Put arithmetic inside I(), "
                "as in I(1/x) or I(x * x)."
            )
        if symbol == "%in%" and self.strict:
            return _product(left, _terms([sum(right.values(), ())]))
        if symbol in ("/", "%in%"):
            outer, inner = (left, right) if symbol == "/" else (right, left)
            return outer | _product(_terms([sum(outer.values(), ())]), inner)
        return _product(left, right) if symbol == ":" else left | right | _product(left, right)

    def _power(self, node: Operation) -> _Terms:
        base, exponent = self._expand(node.left), list(_leaves(node.right))
        power = exponent[0].text if len(exponent) == 1 and isinstance(exponent[0], Token) else ""
        if not power.isdigit() or int(power) < 1:
            raise SyntaxError(
                f"{node.symbol} crosses terms, a whole number of times. For a power, write "
                "I(x**0.5)."
            )
        if len(base.keys() - {_INTERCEPT} if self.strict else base) == 1 and int(power) > 1:
            raise SyntaxError(f"{node.symbol} crosses terms. For a power, write I(x**{power}).")
        terms = base
        for _ in range(min(int(power), len(base)) - 1):
            terms = terms | _product(terms, base)
        return terms

    def _factor(self, factor: Factor) -> _Terms:
        match factor.code:
            case ast.Call(ast.Name("starts_with"), [ast.Constant(str(prefix))], []):
                names = [name for name in self.available if name.startswith(prefix)]
            case ast.Call(ast.Name("between"), [first, last], []):
                names = self.available[self._position(first) : self._position(last) + 1]
            case _:
                if not smooths.is_smooth(factor):
                    factor.check(self.strict)
                    factor.strict = self.strict
                    self.named.add(factor)
                return _terms([(factor,)])
        if not names:
            raise ValueError(f"{factor.typed} matches no column.")
        self.selects = True
        return _terms((Factor(name),) for name in names)

    def _position(self, node: ast.expr) -> int:
        name = str(node.value) if isinstance(node, ast.Constant) else ast.unparse(node)
        if name not in self.available:
            raise ValueError(f"The data have no column {name!r}. {closest(name, self.available)}")
        return self.available.index(name)


class _NothingToRemove(SyntaxError):
    """A minus stands before a term that is not there."""
