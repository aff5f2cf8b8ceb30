"""Whether an equilibrium stays: the count of the modes that grow."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from .._types import Args, Numeric, State, Tangent
from ..linalg import LinearSolver, host_errors
from ._dynamics import prepare_motion
from ._inverse import Inverse
from ._motion import Motion
from ._rest import Rest, linearised
from ._spectrum import LARGEST_DENSE, Spectrum, nearest, normalised

_SLOWEST = 8  # modes that are always found
_LARGEST_DENSE = 1_200  # for one verdict, and not for each point of a branch
_STRIDE = 8  # between the shifts that look for fast growth

_MESSAGES = {
    "stable": "Every mode decays.",
    "neutral": (
        "No mode grows, but one does not decay. A symmetry does that, and so does the lack of "
        "drag, a critical load, or a mesh too fine for the precision."
    ),
    "unstable": "A mode grows.",
    "not critical": "The forces do not balance here. Call solve or minimize first.",
}


class Growth(NamedTuple):
    """Eigenvalues, one of each conjugate pair, and the real parts that round-off may give them."""

    values: np.ndarray
    margins: np.ndarray
    held: Numeric  # the active set

    @classmethod
    def of(cls, found: Spectrum, rest: Rest) -> "Growth":
        return cls(found.values, found.errors + rest.eps**0.5 * abs(found.values), rest.held)

    @property
    def growing(self) -> np.ndarray:
        return self.values[self.values.real > self.margins]

    @property
    def oscillating(self) -> int:
        """The number of conjugate pairs that grow."""
        return int(np.count_nonzero(self.growing.imag))

    @property
    def unstable(self) -> int:
        """The number of eigenvalues that grow.

        A pair counts twice, so that nothing changes where it parts into real values.
        """
        return len(self.growing) + self.oscillating


@dataclasses.dataclass(frozen=True, eq=False)
class MotionStability:
    """The verdict of `stability` on a `Motion`.

    Attributes:
        kind: "stable", "neutral", "unstable" or "not critical".
        unstable: the number of eigenvalues that grow.
        eigenvalues: the eigenvalues with the largest real parts.
        vectors: their tangent vectors, in a pytree like x with a first axis for them.
        radius: the count is sure for rates |s| up to this.
    """

    kind: str
    unstable: int
    eigenvalues: np.ndarray
    vectors: Tangent = dataclasses.field(repr=False)
    radius: float = dataclasses.field(repr=False)

    @property
    def is_stable(self) -> bool:
        """Whether x is an equilibrium at which every mode decays."""
        return self.kind == "stable"

    @property
    def message(self) -> str:
        """The verdict in words, and the rate up to which it is sure."""
        caveat = f" Beyond |s| = {self.radius:.3g}, only a mode that grows fast would have shown."
        return _MESSAGES[self.kind] + caveat * bool(self.radius < np.inf)


def stability_of_motion(motion: Motion, x: State, args: Args, count: int) -> MotionStability:
    with np.errstate(all="ignore"), host_errors():
        given = _rest(motion, x, args, None)
        given.check()
        rest = given.polished()
        found = _search(rest or given, max(count, _SLOWEST), _LARGEST_DENSE)
        growth = Growth.of(found, given)
        rates = np.where(abs(found.values.real) > growth.margins, found.values.real, 0)
        shown = found.take(np.lexsort((abs(found.values), -rates))[:count])
        vectors = (rest or given).tangents(normalised(rest or given, shown))
    kind = "unstable" if growth.unstable else "stable" if rates.all() else "neutral"
    verdict = kind if rest else "not critical", growth.unstable
    return MotionStability(*verdict, shown.values, jax.device_put(vectors), found.radius)


def growth_at(
    motion: Motion, x: State, args: Args, solver: LinearSolver | None, checks: bool
) -> Growth:
    """The modes that grow at a point that is known to be an equilibrium."""
    with np.errstate(all="ignore"), host_errors():
        rest = _rest(motion, x, args, solver)
        if checks:
            rest.check()
        return Growth.of(_search(rest, _SLOWEST, LARGEST_DENSE), rest)


def _rest(motion: Motion, x: State, args: Args, solver: LinearSolver | None) -> Rest:
    moving = prepare_motion(motion, x, args, solver)
    return linearised(moving, moving.x, moving.prepared.args)


def _search(rest: Rest, count: int, dense: int) -> Spectrum:
    """The slow modes, and those around any that is seen to grow fast."""
    found = _around(rest, 0, count, dense)
    disks, shift = [(0j, found.radius)], found.radius

    def is_known(values: Numeric) -> Numeric:
        return np.any([abs(values - centre) <= size * (1 + 1e-6) for centre, size in disks], axis=0)

    while 0 < shift < _STRIDE * rest.rate_at(1):
        with Inverse.at(rest, shift, False) as inverse:
            seen = inverse.outlier()
        if seen is not None and not is_known(seen := complex(seen.real, abs(seen.imag))):
            more = _around(rest, seen, 2, dense)
            found = found.joined(more.take(~is_known(more.values)))
            disks.append((seen, more.radius))
        shift *= _STRIDE
    return found


def _around(rest: Rest, near: complex, count: int, dense: int) -> Spectrum:
    """Ever more, until none of the outer half grows."""
    while True:
        found = nearest(rest, near, count, dense=dense)
        distances = abs(Growth.of(found, rest).growing - near)
        middle = np.median(abs(found.values - near)) if len(found.values) else 0
        if found.radius == np.inf or not (distances > middle).any():
            return found
        count = 2 * len(found.values)
