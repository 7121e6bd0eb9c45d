"""Arithmetic on the names of factors, for rules and costs. Text is parsed, and never executed."""

from __future__ import annotations

import operator
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from bts_red._checks import InputError
from bts_red.factors.factor import Factor

MAX_LENGTH, MAX_DEPTH = 10_000, 30
_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_COMPARISON = "<=|>=|==|[≤≥<>=]"
_CATEGORY = r"""'[^']*'|"[^"]*"|\([^()]*\)|[^()]+(?=\))"""  # quoted, a tuple, or bare
_OF_ONE = ("abs", "exp", "log", "log2", "log10", "sqrt")
_OF_SEVERAL = {"min": "minimum", "max": "maximum"}


class Formula(NamedTuple):
    """An `operation` on its `parts`. A "number" or a "factor" has a `value`, and so has "is"."""

    operation: str
    parts: tuple[Formula, ...] = ()
    value: float = 0.0

    def __call__(self, numbers: Any, library: ModuleType = np) -> Any:
        """At `... x k` numbers of the factors, which are arrays of that `library`."""
        if self.operation == "number":
            return library.full_like(numbers[..., 0], self.value)
        if self.operation == "factor":
            return numbers[..., int(self.value)]
        parts = [part(numbers, library) for part in self.parts]
        if self.operation == "is":
            return (abs(parts[0] - self.value) < 0.5) * library.ones_like(parts[0])
        if self.operation in _OF_ONE:
            return getattr(library, self.operation)(parts[0])
        if self.operation in _OF_SEVERAL:
            return reduce(getattr(library, _OF_SEVERAL[self.operation]), parts)
        return reduce(getattr(operator, self.operation), parts)

    @property
    def factors(self) -> set[int]:
        own = {int(self.value)} if self.operation == "factor" else set()
        return own.union(*(part.factors for part in self.parts))

    @property
    def degree(self) -> int:
        """0 for a constant, 1 if it is linear, and else 2."""
        degrees = [part.degree for part in self.parts]
        if not degrees:
            return int(self.operation == "factor")
        if self.operation in ("add", "sub") or not any(degrees):
            return max(degrees)
        if self.operation == "mul" or (self.operation == "truediv" and not degrees[1]):
            return min(sum(degrees), 2)
        return 2


class Comparison(NamedTuple):
    """`larger` is at least `smaller`, or more than it, or equal: the `kind` is ">=", ">" or "="."""

    larger: Formula
    smaller: Formula
    kind: str

    @property
    def difference(self) -> Formula:
        return Formula("sub", (self.larger, self.smaller))


def parse_formula(name: str, text: Any, factors: Sequence[Factor]) -> Formula:
    """`name` is the argument that `text` was given for."""
    parser = _Parser(name, text, factors)
    formula = parser.sum()
    parser.finish()
    return formula


def parse_comparisons(name: str, text: Any, factors: Sequence[Factor]) -> list[Comparison]:
    """Of text such as `a * b <= 32`, or `1 <= a / b <= 4`."""
    parser = _Parser(name, text, factors)
    left, comparisons = parser.sum(), list[Comparison]()
    while sign := parser.take(_COMPARISON) or (not comparisons and parser.fail("<=, >= or =")):
        right = parser.sum()
        kind = "=" if sign[0] == "=" else ">" if sign in "<>" else ">="
        comparisons.append(Comparison(*((right, left) if sign[0] in "<≤" else (left, right)), kind))
        left = right
    parser.finish()
    return comparisons


@dataclass
class _Parser:
    """Recursive descent. Names may hold spaces and signs, so the longest that fits is taken."""

    name: str
    text: str
    factors: Sequence[Factor]
    place: int = 0
    depth: int = 0

    def __post_init__(self) -> None:
        if not isinstance(self.text, str):
            raise InputError(f"`{self.name}` must be text, got {self.text!r:.80}.")
        if len(self.text) > MAX_LENGTH:
            raise InputError(f"`{self.name}` has text past the limit of {MAX_LENGTH:,} characters.")
        names = sorted((factor.name for factor in self.factors), key=len, reverse=True)
        self._names = (
            "(?:" + "|".join(re.escape(n) + r"(?!\w)" * n[-1].isalnum() for n in names) + ")"
        )

    def take(self, pattern: str) -> str:
        found = re.compile(rf"\s*({pattern})", re.I).match(self.text, self.place)
        self.place = found.end() if found else self.place
        return found[1] if found else ""

    def fail(self, expected: str) -> str:
        rest = self.text[self.place :].strip()
        raise InputError(
            f"`{self.name}` has {self.text!r:.200}, which needs {expected} "
            f"{f'before {rest!r:.30}' if rest else 'at its end'}. It may hold numbers, + - * / ^, "
            f"{', '.join([*_OF_ONE, *_OF_SEVERAL])} and the factors "
            f"{[factor.name for factor in self.factors]!r:.300}."
        )

    def finish(self) -> None:
        if self.text[self.place :].strip():
            self.fail("a sign such as + or *")

    def sum(self) -> Formula:
        terms = [self._product()]
        while sign := self.take("[-+−]"):
            terms.append(self._product() if sign == "+" else _negated(self._product()))
        return terms[0] if len(terms) == 1 else Formula("add", tuple(terms))

    def _product(self) -> Formula:
        above, below = [self._power()], list[Formula]()
        while sign := self.take("[*×/]") or self._is_implied(above[-1], below):
            (below if sign == "/" else above).append(self._power())
        product = above[0] if len(above) == 1 else Formula("mul", tuple(above))
        return Formula("truediv", (product, Formula("mul", tuple(below)))) if below else product

    def _is_implied(self, last: Formula, below: Sequence[Formula]) -> str:
        """A number before a name multiplies it, as in `2a`."""
        start, follows = self.place, self.take(self._names)
        self.place = start
        return "*" * bool(follows and not below and not last.factors)

    def _power(self) -> Formula:
        self.depth += 1
        if self.depth > MAX_DEPTH:
            raise InputError(f"`{self.name}` is nested past the limit of {MAX_DEPTH} levels.")
        if not self._is_at_name() and (sign := self.take("[-+−]")):
            formula = self._power() if sign == "+" else _negated(self._power())
        else:
            formula = self._atom()
            formula = Formula("pow", (formula, self._power())) if self.take(r"\^|\*\*") else formula
        self.depth -= 1
        return formula

    def _is_at_name(self) -> bool:
        return re.compile(rf"\s*{self._names}", re.I).match(self.text, self.place) is not None

    def _atom(self) -> Formula:
        start, name = self.place, self.take(self._names)
        if name and not (name.lower() in (*_OF_ONE, *_OF_SEVERAL) and self.take(r"\(")):
            return self._factor(name)
        self.place = start
        if call := self.take(rf"(?:{'|'.join([*_OF_ONE, *_OF_SEVERAL])})\s*\("):
            function = call.rstrip("( \t").lower()
            return Formula(function, tuple(self._arguments(function in _OF_SEVERAL)))
        if number := self.take(_NUMBER):
            return Formula("number", value=float(number))
        if not self.take(r"\("):
            self.fail("a number or a factor")
        (formula,) = self._arguments(several=False)
        return formula

    def _arguments(self, several: bool) -> Iterator[Formula]:
        yield self.sum()
        while several and self.take(","):
            yield self.sum()
        if not self.take(r"\)"):
            self.fail("a closing bracket")

    def _factor(self, name: str) -> Formula:
        """A category has no size, so it stands only in `(kind == late)`, which is 1 or 0."""
        names = [factor.name for factor in self.factors]
        j = names.index(name) if name in names else [n.lower() for n in names].index(name.lower())
        factor, formula = self.factors[j], Formula("factor", value=j)
        if factor.is_numeric:
            return formula
        if not (self.take("==?") and (value := self.take(_CATEGORY))):
            raise InputError(
                f"`{self.name}` has {self.text!r:.200}, but {factor.name!r} is no number. For 1 if "
                f"it has a value and else 0, write ({factor.name} == {(factor.values or [''])[0]})."
            )
        return Formula("is", (formula,), factor.number(factor.check(value.strip().strip("'\""))))


def _negated(formula: Formula) -> Formula:
    return Formula("mul", (Formula("number", value=-1.0), formula))
