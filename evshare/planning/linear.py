"""Linear expressions with a value for each step of a plan, in which users write their devices' part of the program."""

from typing import Any, NamedTuple

import numpy as np

from evshare.arrays import Floats, Ints


class Constraint(NamedTuple):
    """`expression` is zero, or at most zero."""

    expression: "Linear"
    equal: bool

    def __bool__(self) -> bool:
        raise TypeError("a comparison of expressions is neither true nor false")


class Linear:
    """constant + Σ factor × x[variables]."""

    __array_ufunc__ = None  # NumPy then leaves arithmetic to these methods, and refuses its own functions

    def __init__(self, terms: list[tuple[Ints, Any]], constant: Any = 0.0) -> None:
        self.terms, self.constant = terms, constant

    @classmethod
    def of(cls, value: "Linear | Floats | float") -> "Linear":
        return value if isinstance(value, Linear) else cls([], np.asarray(value, float))

    def __array__(self, *_: object, **__: object) -> Floats:
        raise TypeError("an expression has no value yet")

    def __bool__(self) -> bool:
        raise TypeError("an expression has no value yet")

    def __add__(self, other: Any) -> "Linear":
        other = Linear.of(other)
        return Linear(self.terms + other.terms, self.constant + other.constant)

    def __mul__(self, other: Any) -> "Linear":
        factor = np.asarray(other, float)
        return Linear([(variables, each * factor) for variables, each in self.terms], self.constant * factor)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> "Linear":
        return self * -1

    def __sub__(self, other: Any) -> "Linear":
        return self + -Linear.of(other)

    def __rsub__(self, other: Any) -> "Linear":
        return -self + other

    def __truediv__(self, other: Any) -> "Linear":
        return self * (1 / np.asarray(other, float))

    def __le__(self, other: Any) -> Constraint:
        return Constraint(self - other, equal=False)

    def __ge__(self, other: Any) -> Constraint:
        return Constraint(other - self, equal=False)

    def __eq__(self, other: Any) -> Constraint:  # type: ignore[override]
        return Constraint(self - other, equal=True)
