"""Expand the sides of a formula into terms, and refuse what would not mean what was meant.

The notation is that of Wilkinson and Rogers (1973), as R has it, with lme4's bars and mgcv's
smooths. `syntax.py` parses a side into a tree. Each node of the tree stands for a set of terms:

==============  =======================================================
``a + b``       those of a, and those of b
``a - b``       those of a that are not among b's
``a:b``         the product of each of a's with each of b's
``a * b``       ``a + b + a:b``
``a / b``       a's, and each of b's times all the factors of a
``a %in% b``    each of a's times all the factors of b
``a ** k``      the products of up to k of a's
``.``           every column that the model has no other use for
==============  =======================================================
"""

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

#: A term, as its factors in the order in which they were written.
type Product = tuple[Factor, ...]
#: An ordered set of terms. Each is keyed by the set of its factors, so that a:b is b:a.
type _Terms = dict[frozenset[Factor], Product]

#: The intercept is the empty product.
INTERCEPT: Product = ()
_INTERCEPT_KEY = frozenset(INTERCEPT)
_PLAIN_NAME = re.compile(r"\s*[^\W\d]\w*\s*")
#: The calls that stand for several columns, as the dot does.
_SELECTORS = ("starts_with", "between")


@dataclass(frozen=True)
class Formula:
    """One side of a formula, expanded.

    Attributes
    ----------
    terms : tuple of Product
        The fixed terms: any intercept, then main effects, then interactions by their order.
    offsets : tuple of Factor
        The calls of ``offset``, whose coefficients are 1.
    implicit : frozenset of str
        The columns that only a dot brought in.
    smooths, bars : tuple
        The random terms, such as ``s(x)`` and ``(1 | g)``.
    """

    terms: tuple[Product, ...]
    offsets: tuple[Factor, ...] = ()
    implicit: frozenset[str] = field(default=frozenset(), compare=False)
    smooths: tuple[Smooth, ...] = ()
    bars: tuple["Bar", ...] = ()

    @cached_property
    def factors(self) -> list[Factor]:
        """The distinct factors, with those of offsets and random terms."""
        factors: list[Factor] = []
        for smooth in self.smooths:
            factors += smooth.factors
        for bar in self.bars:
            factors += [*bar.inner.factors, *bar.by]
        for term in self.terms:
            factors += term
        factors += self.offsets
        return list(dict.fromkeys(factors))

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
        if len(self.factors) == 1 and self.factors[0].code:
            # It may be a censored response, in which a missing limit is an open end.
            return self.factors[0].complete(table)
        return table.complete(self.columns)


class Bar(Factor):
    """A random effect, ``(inner | by)``.

    Attributes
    ----------
    inner : Formula
        The terms whose coefficients vary between groups.
    by : Product
        The grouping factors, each wrapped in ``C()`` so that it has levels whatever its type.
    grouping : str
        Those factors as they were written, such as ``a:b``.
    correlated : bool
        True for ``|``, and False for ``||``.
    source : str
        The brackets that it came from, which with ``a/b`` on the right give several bars.
    """

    inner: Formula
    by: Product
    grouping: str
    correlated: bool
    source: str

    @property
    def typed(self) -> str:
        """The bar as it stands in the formula, for messages."""
        return self.source

    def columns(self) -> list[str]:
        """List the columns read."""
        return [*self.inner.columns, *(name for factor in self.by for name in factor.columns())]


#: An intercept alone.
CONSTANT = Formula((INTERCEPT,))


def columns_of(formulas: list[Formula]) -> list[str]:
    """Return the distinct columns that these formulas read."""
    return list(dict.fromkeys(name for formula in formulas for name in formula.columns))


def complete(formulas: Iterable[Formula], table: Table) -> Array:
    """Mark the rows that have the values that all these formulas need."""
    return np.all([formula.complete(table) for formula in formulas], axis=0)


def uses_of(formulas: list[Formula]) -> Uses:
    """Return the columns whose values these formulas need as they are, and not as doubles."""
    columns: dict[str, set[str]] = {use: set() for use in Uses._fields}
    expressions = [factor for formula in formulas for factor in formula.factors if factor.code]
    for factor in expressions:
        for use, name in factor.uses():
            columns[use].add(name)
    return Uses(**columns)


def split(text: str, argument: str) -> tuple[str | None, str]:
    """Return the text to the left of ``~``, or None if there is none, and to its right.

    `argument` is the name under which the user passed the text, for messages.
    """
    if not isinstance(text, str):
        raise TypeError(f"{argument} must be a string, not {type(text).__name__}.")
    limits.check(f"characters in {argument}", len(text), limits.FORMULA_CHARACTERS)
    # A tilde in quotes is part of a name or a level.
    unquoted = syntax.QUOTED.sub(lambda match: " " * len(match[0]), text)
    if unquoted.count("~") > 1:
        raise ValueError(f"{argument} has more than one '~': {text!r}.")
    if "~" not in unquoted:
        return None, text.strip()
    tilde = unquoted.index("~")
    left = text[:tilde].strip()
    right = text[tilde + 1 :].strip()
    return left or None, right


def parse(
    text: str, columns: Sequence[str], taken: Collection[str] = (), strict: bool = True
) -> Formula:
    """Expand a right-hand side.

    Parameters
    ----------
    text : str
    columns : list of str
        The data's columns.
    taken : collection of str
        Those that the dot and the selectors pass over.
    strict : bool, default True
        If False, the text is read as in a file of format 1: a minus may remove nothing, 1 may be an
        operand, and ``a %in% b`` is ``b / a``.

    Returns
    -------
    Formula
    """
    expansion = _Expansion(columns, taken, strict)
    with _syntax_errors_explained(text):
        terms = expansion.right_side(text)

    offset_terms = [term for term in terms if any(map(_is_offset, term))]
    if any(len(term) > 1 for term in offset_terms):
        raise ValueError(f"An offset cannot be part of an interaction: {text!r}.")
    random_terms = [term for term in terms if any(map(_is_random, term))]
    if any(len(term) > 1 for term in random_terms):
        raise ValueError(
            f"A smooth or a random effect cannot be part of an interaction: {text!r}. Write "
            "s(x, by=g), te(x, z) or (1 + x | g)."
        )
    fixed = [term for term in terms if term not in offset_terms and term not in random_terms]

    bars = [factor for (factor,) in random_terms if isinstance(factor, Bar)]
    calls = [smooths.read(factor) for (factor,) in random_terms if not isinstance(factor, Bar)]
    if calls:
        groupings = {bar.grouping for bar in bars}
        fixed, calls = smooths.with_straight_terms(fixed, calls, groupings, expansion.named)

    return Formula(
        terms=tuple(sorted(fixed, key=len)),
        offsets=tuple(factor for (factor,) in offset_terms),
        implicit=expansion.implicit_columns(fixed),
        smooths=tuple(calls),
        bars=tuple(bars),
    )


def parse_responses(
    text: str, columns: Sequence[str], taken: Collection[str] = (), strict: bool = True
) -> Formula:
    """Expand a left-hand side: responses joined by + or ``cbind``, or one that is computed.

    The arguments are those of `parse`. Each term of the result is one response.
    """
    expansion = _Expansion(columns, taken, strict)
    terms = []
    with _syntax_errors_explained(text):
        pieces = _cbind_arguments(syntax.tokenize(text))
        for piece in pieces:
            terms += expansion.responses(piece, single=len(pieces) > 1)
    if not terms or not all(map(_can_be_response, terms)):
        raise ValueError(
            f"The left of '~' must be responses joined by '+', not {text!r}. "
            "Put a response that is computed inside I()."
        )
    return Formula(tuple(_term_set(terms).values()))


def _cbind_arguments(tokens: list[Token]) -> list[list[Token]]:
    """Return the arguments of ``cbind(...)``, or any other side as the only item."""
    if tokens[:2] == [Token("name", "cbind"), OPEN] and tokens[-1] == CLOSE:
        return syntax.split_at(tokens[2:-1], ",")
    return [tokens]


def _is_offset(factor: Factor) -> bool:
    return factor.code is not None and factor.function == "offset"


def _is_random(factor: Factor) -> bool:
    return isinstance(factor, Bar) or (factor.code is not None and smooths.is_smooth(factor))


def _can_be_response(term: Product) -> bool:
    return len(term) == 1 and not _is_offset(term[0]) and not _is_random(term[0])


def _selects_columns(leaf: Factor | Token) -> bool:
    return leaf == DOT or (isinstance(leaf, Factor) and leaf.function in _SELECTORS)


class _NothingToRemove(SyntaxError):
    """A minus stands before a term that is not there."""


@contextlib.contextmanager
def _syntax_errors_explained(text: str) -> Iterator[None]:
    """Turn the parser's errors into a `ValueError` that quotes the formula."""
    try:
        yield
    except (SyntaxError, RecursionError, MemoryError) as error:
        reason = error if isinstance(error, SyntaxError) else "it is nested too deeply."
        raise ValueError(f"Cannot read the formula {text[:200]!r}: {reason}") from None


def _term_set(terms: Iterable[Product]) -> _Terms:
    """Return the distinct terms, each as it was first written."""
    distinct: _Terms = {}
    for term in terms:
        distinct.setdefault(frozenset(term), term)
    return distinct


def _intercept() -> _Terms:
    return _term_set([INTERCEPT])


def _main_effects(columns: Iterable[str]) -> _Terms:
    return _term_set((Factor(name),) for name in columns)


def _interactions(left: _Terms, right: _Terms) -> _Terms:
    """Return ``left:right``. A factor that is on both sides counts once."""
    limits.check("terms in an interaction", len(left) * len(right), limits.TERMS)
    return _term_set(tuple(dict.fromkeys(a + b)) for a in left.values() for b in right.values())


def _all_factors(terms: _Terms) -> _Terms:
    """Return the one term that is the product of all these."""
    return _term_set([tuple(factor for term in terms.values() for factor in term)])


def _nested(outer: _Terms, inner: _Terms) -> _Terms:
    """Return ``outer / inner``."""
    return outer | _interactions(_all_factors(outer), inner)


def _leaves(node: Node) -> Iterator[Factor | Token]:
    """Yield the factors, numbers, dots and operators other than signs."""
    if isinstance(node, Sum):
        for _, operand in node.parts:
            yield from _leaves(operand)
    elif isinstance(node, Operation | Conditional):
        yield from _leaves(node.left)
        yield Token("symbol", node.symbol)
        yield from _leaves(node.right)
    else:
        yield node


class _Expansion:
    """The expansion of one side's tree into terms.

    Attributes
    ----------
    available : list of str
        The columns that the dot and the selectors choose from.
    named : set of Factor
        The factors that were written out, outside smooths and bars.
    has_dot, has_selection : bool
        Whether a dot has been met so far, and whether a dot or a selector has.
    """

    def __init__(self, columns: Sequence[str], taken: Collection[str], strict: bool) -> None:
        self.names = Names(columns)
        self.taken = taken
        self.available = [name for name in columns if name not in taken]
        self.strict = strict
        self.named: set[Factor] = set()
        self.has_dot = False
        self.has_selection = False

    def right_side(self, text: str) -> list[Product]:
        """Return the terms, with an intercept unless the text removes it."""
        pieces = text.split("+")
        if all(_PLAIN_NAME.fullmatch(piece) for piece in pieces):
            # A plain sum needs no parser, and may have thousands of terms.
            columns = [self.names.resolve(piece.strip()) for piece in pieces]
            terms = _intercept() | _main_effects(columns)
        else:
            tree = syntax.parse(syntax.tokenize(text), self.names, self.strict)
            terms = self._sum(tree, _intercept(), outermost=True)
        return list(terms.values())

    def responses(self, tokens: list[Token], single: bool) -> list[Product]:
        """Read a list of responses if that is what it is, and else arithmetic, as R does.

        `single` tells that the tokens are one of several arguments of ``cbind``, and so no list.
        What is neither comes back as the intercept, which no response can be.
        """
        tree = syntax.parse(tokens, self.names, self.strict)
        leaves = list(_leaves(tree))

        only_signs = all(isinstance(leaf, Factor) or leaf == DOT for leaf in leaves)
        if (only_signs and not single) or not self.strict:
            # Where a minus removes no response, as in y1 - y2, it subtracts.
            with contextlib.suppress(_NothingToRemove):
                return list(self._sum(tree, {}, outermost=True).values())
        first_sign, _ = tree.parts[0]
        if len(leaves) == 1 and first_sign == "+":
            return list(self._sum(tree, {}, outermost=True).values())

        looks_like_list = not single and len(syntax.split_at(tokens, "+")) > 1
        if looks_like_list or any(map(_selects_columns, leaves)) or Token("symbol", ":") in leaves:
            return [INTERCEPT]
        arithmetic = syntax.expression([Token("name", "I"), OPEN, *tokens, CLOSE], self.names)
        return [(arithmetic,)]

    def implicit_columns(self, terms: list[Product]) -> frozenset[str]:
        """Return the columns in these terms that only a dot brought in."""
        if not self.has_dot:
            return frozenset()
        plain = {factor.label for term in terms for factor in term if not factor.code}
        written = {name for factor in self.named for name in factor.columns()}
        return frozenset(plain.intersection(self.available) - written)

    def _expand(self, node: Node) -> _Terms:
        """Return the terms that a node stands for."""
        if isinstance(node, Sum):
            return self._sum(node, {})
        if isinstance(node, Operation):
            return self._power(node) if node.symbol in ("**", "^") else self._cross(node)
        if isinstance(node, Conditional):
            return _term_set((bar,) for bar in self._bars(node))
        if isinstance(node, Factor):
            return self._factor(node)
        if node == DOT:
            self.has_dot = True
            self.has_selection = True
            return _main_effects(self.available)
        if node.text != "1":
            raise SyntaxError(
                f"{node.text} is no term. Put arithmetic inside I(), and a column's name in "
                "backticks."
            )
        return _intercept()

    def _sum(self, node: Sum, start: _Terms, outermost: bool = False) -> _Terms:
        """Add terms to `start` and remove them, from left to right."""
        terms = dict(start)
        added: set[frozenset[Factor]] = set()
        for sign, operand in node.parts:
            if outermost and sign == "+" and isinstance(operand, Sum) and not added:
                # Leading brackets change nothing, so (0 + x) + z has no intercept.
                terms = self._sum(operand, terms, outermost=True)
                added |= terms.keys()
                continue
            operand_terms = self._expand(operand)
            if sign == "+":
                terms |= operand_terms
                added |= operand_terms.keys()
            else:
                self._check_removal(operand_terms, added, outermost)
                terms = {key: term for key, term in terms.items() if key not in operand_terms}
            limits.check("terms", len(terms), limits.TERMS)
        return terms

    def _check_removal(self, terms: _Terms, added: set[frozenset[Factor]], outermost: bool) -> None:
        """Catch a minus that would be ignored: a typo, or one that was meant to subtract."""
        fixed = Formula(tuple(term for term in terms.values() if not any(map(_is_random, term))))
        for name in fixed.columns:
            if name not in self.names.columns:
                raise ValueError(f"No column {name!r} to remove. {closest(name, self.available)}")
        if not self.strict or terms.keys() & added:
            return
        # In y ~ . - w, a user need not know that the dot has passed over the weights w already.
        are_taken = fixed.factors and all(factor in self.taken for factor in fixed.factors)
        if self.has_selection and are_taken:
            return

        if _INTERCEPT_KEY not in terms:
            first = next(iter(terms.values()), INTERCEPT)
            typed = ":".join(factor.typed for factor in first)
            advice = "offset(-z)" if typed.startswith("offset(") else "I(a - b)"
            raise _NothingToRemove(
                f"a minus removes a term, but {typed} is not among those before it. "
                f"To subtract, write {advice}."
            )
        if not outermost:
            raise _NothingToRemove(
                "a 0 or - 1 inside brackets removes nothing. To drop the intercept, start with "
                "0 +. To subtract, write I(x - 1)."
            )

    def _bars(self, node: Conditional) -> Iterator[Bar]:
        """Yield one bar for each term on the right, so that ``a/b`` gives ``a`` and ``a:b``."""
        named_outside = set(self.named)
        inner = sorted(self._sum(node.left, _intercept(), outermost=True).values(), key=len)
        groupings = list(self._sum(node.right, {}).values())
        self.named = named_outside

        if not inner or not groupings or INTERCEPT in groupings or DOT in _leaves(node.right):
            raise SyntaxError("a random effect needs terms and then a group, as in (1 + x | g).")
        factors = [factor for term in (*inner, *groupings) for factor in term]
        if any(_is_random(factor) or _is_offset(factor) for factor in factors):
            raise SyntaxError("a random effect cannot hold an offset, a smooth or another one.")

        words = ["1" if INTERCEPT in inner else "0"]
        words += [":".join(term) for term in inner if term != INTERCEPT]
        for term in groupings:
            grouping = ":".join(term)
            bar = Bar(f"({' + '.join(words)} {node.symbol} {grouping})")
            bar.inner = Formula(tuple(inner))
            bar.by = tuple(
                factor if factor.function == "C" else smooths.wrapped("C", factor)
                for factor in term
            )
            bar.grouping = grouping
            bar.correlated = node.symbol == "|"
            bar.source = node.typed
            yield bar

    def _cross(self, node: Operation) -> _Terms:
        """Expand ``:``, ``*``, ``/`` or ``%in%``."""
        left = self._expand(node.left)
        right = self._expand(node.right)
        if self.strict:
            _check_not_arithmetic(node.symbol, left, right)
        if node.symbol == ":":
            return _interactions(left, right)
        if node.symbol == "*":
            return left | right | _interactions(left, right)
        if node.symbol == "/":
            return _nested(left, right)
        if self.strict:
            return _interactions(left, _all_factors(right))
        return _nested(right, left)

    def _power(self, node: Operation) -> _Terms:
        """Expand ``(a + b + c) ** k``, which is all their interactions up to order k."""
        base = self._expand(node.left)
        match list(_leaves(node.right)):
            case [Token(text=exponent)] if exponent.isdigit() and int(exponent) >= 1:
                order = int(exponent)
            case _:
                raise SyntaxError(
                    f"{node.symbol} crosses terms, a whole number of times. For a power, write "
                    "I(x**0.5)."
                )
        crossed = base.keys() - {_INTERCEPT_KEY} if self.strict else base.keys()
        if len(crossed) == 1 and order > 1:  # R would silently read x**2 as x
            raise SyntaxError(f"{node.symbol} crosses terms. For a power, write I(x**{exponent}).")
        terms = base
        for _ in range(min(order, len(base)) - 1):
            terms = terms | _interactions(terms, base)
        return terms

    def _factor(self, factor: Factor) -> _Terms:
        """Return a factor as a term, or the columns that it selects."""
        match factor.code:
            case ast.Call(ast.Name("starts_with"), [ast.Constant(str(prefix))], []):
                selected = [name for name in self.available if name.startswith(prefix)]
            case ast.Call(ast.Name("between"), [first, last], []):
                selected = self.available[self._position(first) : self._position(last) + 1]
            case _:
                if not smooths.is_smooth(factor):  # `smooths.read` checks those
                    factor.check(self.strict)
                    factor.strict = self.strict
                    self.named.add(factor)
                return _term_set([(factor,)])
        if not selected:
            raise ValueError(f"{factor.typed} matches no column.")
        self.has_selection = True
        return _main_effects(selected)

    def _position(self, node: ast.expr) -> int:
        """Return where the column that a node names, with or without quotes, is in `available`."""
        name = str(node.value) if isinstance(node, ast.Constant) else ast.unparse(node)
        if name not in self.available:
            raise ValueError(f"The data have no column {name!r}. {closest(name, self.available)}")
        return self.available.index(name)


def _check_not_arithmetic(symbol: str, left: _Terms, right: _Terms) -> None:
    """Refuse a crossing that was surely meant to compute, such as ``1/x`` or ``x * x``."""
    has_bare_one = _intercept() in (left, right)
    divides_with_one = symbol == "/" and (_INTERCEPT_KEY in left or _INTERCEPT_KEY in right)
    crosses_itself = len(left) == 1 and left.keys() == right.keys()
    if has_bare_one or divides_with_one or crosses_itself:
        raise SyntaxError(
            f"{symbol} crosses terms, and does not compute. Put arithmetic inside I(), "
            "as in I(1/x) or I(x * x)."
        )
