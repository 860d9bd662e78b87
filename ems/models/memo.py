"""Spares a calculation whose inputs have not changed. A room of laptops is at rest for most of the week."""

from collections.abc import Callable
from typing import Any, Generic, ParamSpec, TypeVar

import numpy as np

P = ParamSpec("P")
T = TypeVar("T")


def fingerprint(*values: Any) -> list[Any]:
    """Equal for equal values, and unaffected by later changes to an array."""
    return [value.tobytes() if isinstance(value, np.ndarray) else value for value in values]


class LastResult(Generic[P, T]):
    """Wraps a pure function of arrays and numbers. Callers share its result, and must not change it."""

    def __init__(self, function: Callable[P, T]) -> None:
        self._function = function
        self._last: tuple[list[Any], T] | None = None

    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> T:
        inputs = fingerprint(*args, *kwargs, *kwargs.values())
        if self._last is None or inputs != self._last[0]:
            self._last = inputs, self._function(*args, **kwargs)
        return self._last[1]
