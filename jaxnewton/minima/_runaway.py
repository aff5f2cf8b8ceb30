"""A body that nothing holds against its load runs off, and may then seem to be at rest.

Its stiffness times the last place of x soon exceeds the load, so that every equation holds to
round-off. But the energy still shows that the way which x has come leads on downhill.
"""

import numpy as np
from jax import Array

from .._types import Flag, Scalar
from ..drivers import choose, put, repeat, xp
from ..kernels import probe
from ..newton import End, Status, is_among
from ..system import Assembly, Domain, Points, energy_at

_FURTHER = 1 / 8  # of the way from the start
_LAST_PLACES = 8
_SUSPECTS = Status.CONVERGED, Status.TOO_MANY_STEPS, Status.DAMPING_TOO_SMALL


def unless_run_off(
    domain: Domain, energy: Assembly, x0: Points, end: End, args: list[Array]
) -> End:
    """The end of a minimisation, as `UNBOUNDED` if it has run off."""
    if domain.curved.all():
        return end
    eps, x = np.finfo(domain.dtype).eps, end.x
    way = domain.coordinates(x, [a - b for a, b in zip(x, x0, strict=True)])
    way = xp.where(domain.spread(domain.curved), 0, way)
    rough, last = way * probe(way.shape, way.dtype), _LAST_PLACES * eps
    # In shares of the way and of the rough step. The first stands for the start.
    shares = [(0, 0), (0, 0), (0, eps**0.25), (0, last), (last, -last), (_FURTHER, 0)]
    shares = xp.asarray(np.array(shares, domain.dtype))

    def is_stiff(heights: Array, noise: Scalar = 0) -> Flag:
        """Whether a rough step costs so much that the way is nearly a null vector."""
        start, here, roughened = heights[:3]
        return (start > here) & ~(eps**0.25 * (roughened - here) <= start - here + noise)

    def sample(state: tuple[Array, Scalar]) -> tuple[tuple[Array, Scalar], Flag]:
        heights, k = state
        moved = domain.retract(x, shares[k, 0] * way + shares[k, 1] * rough)
        heights = put(heights, k, energy_at(domain, energy, choose(k == 0, x0, moved), args))
        return (heights, k + 1), (k < 2) | (k < len(shares) - 1) & is_stiff(heights)

    heights = repeat(sample, (xp.full(len(shares), np.nan, domain.dtype), np.int32(0)))[0]
    drop, noise = heights[0] - heights[1], abs(heights[3:5] - heights[1]).max()
    falls_on = heights[5] - heights[1] < 4 * noise - _FURTHER / 2 * drop
    has_run_off = is_among(end.code, *_SUSPECTS) & is_stiff(heights, noise) & falls_on
    return end._replace(code=choose(has_run_off, np.int32(Status.UNBOUNDED), end.code))
