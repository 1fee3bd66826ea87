"""Exact polynomials in several variables: just enough to expand a Routh-Hurwitz determinant."""

import collections
import itertools


class Polynomial:
    """`terms` maps a sorted tuple of variables, with repeats for powers, to its whole coefficient."""

    def __init__(self, terms: dict[tuple[str, ...], int]) -> None:
        self.terms = {monomial: factor for monomial, factor in terms.items() if factor}

    @classmethod
    def of(cls, value: "Polynomial | int | str") -> "Polynomial":
        if isinstance(value, Polynomial):
            return value
        return cls({(value,): 1} if isinstance(value, str) else {(): value})

    def __add__(self, other: "Polynomial | int") -> "Polynomial":
        total = collections.Counter(self.terms)
        total.update(self.of(other).terms)
        return Polynomial(total)

    def __mul__(self, other: "Polynomial | int") -> "Polynomial":
        total: collections.Counter[tuple[str, ...]] = collections.Counter()
        for (left, a), (right, b) in itertools.product(self.terms.items(), self.of(other).terms.items()):
            total[tuple(sorted(left + right))] += a * b
        return Polynomial(total)

    def __sub__(self, other: "Polynomial | int") -> "Polynomial":
        return self + self.of(other) * -1

    __radd__, __rmul__ = __add__, __mul__

    def coefficient(self, variable: str, power: int) -> "Polynomial":
        having = {monomial: factor for monomial, factor in self.terms.items() if monomial.count(variable) == power}
        return Polynomial({tuple(x for x in monomial if x != variable): factor for monomial, factor in having.items()})

    @property
    def is_positive(self) -> bool:
        """Whether its coefficients show that it is positive wherever no variable is negative."""
        return () in self.terms and min(self.terms.values()) > 0
