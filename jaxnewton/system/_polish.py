"""Move a point that is nearly a solution onto it, before its eigenvalues are judged.

An error in x moves a zero eigenvalue by as much, so a verdict is for the solution close by.
"""

from collections.abc import Iterator
from typing import NamedTuple, Protocol, Self, TypeVar

import numpy as np

from .._types import Numeric
from ._domain import Domain

NEAR = 1e-3  # the longest Newton step to the solution, as a share of each field's size
HOLDS = 8  # eps of its terms that may be left of an equation
_SMALLEST_FIELD = 1e-12  # a field that is zero to round-off has no size of its own
_MOST_STEPS = 4


class _Linearised(Protocol):
    """The Newton equation at a point."""

    @property
    def is_balanced(self) -> bool:
        """Whether every equation holds to round-off."""

    def steps(self) -> Iterator[Numeric]:
        """Newton steps to try in turn, each more regularised than the last."""

    def moved(self, step: Numeric) -> Self:
        """The same equation at the end of the step."""


T = TypeVar("T", bound=_Linearised)


class Polisher(NamedTuple):
    """Takes a few Newton steps, as long as they are short beside the sizes of the fields."""

    domain: Domain
    sizes: np.ndarray

    @classmethod
    def of(cls, domain: Domain, sizes: Numeric) -> "Polisher":
        least = float(np.finfo(domain.dtype).eps) ** 0.5 * sizes.max()
        return cls(domain, np.maximum(sizes, max(least, _SMALLEST_FIELD)))

    def short_step(self, here: _Linearised) -> Numeric | None:
        return next((step for step in here.steps() if self._is_within(step, NEAR)), None)

    def polished(self, here: T, negligible: float = 0) -> tuple[T, bool]:
        """The last point, and whether it is balanced or its step is a `negligible` share."""
        for _ in range(_MOST_STEPS):
            if here.is_balanced:
                return here, True
            if (step := self.short_step(here)) is None:
                break
            if self._is_within(step, negligible):
                return here, True
            here = here.moved(step)
        return here, False

    def _is_within(self, step: Numeric, share: float) -> bool:
        return bool((self.domain.lengths(step) <= share * self.sizes).all())
