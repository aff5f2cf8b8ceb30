"""The domain of a problem with constraints: its fields, then the multipliers, all within bounds.

An inequality is a bound on its multiplier, which is a *dual* unknown: one in which the Lagrangian
is maximised. So with σ = −1 for those and 1 for the others, a solution has for each unknown

    σ G ≥ 0 at its lower bound,        σ G ≤ 0 at its upper bound,        G = 0 between them.
"""

import dataclasses

import equinox as eqx
import numpy as np
from jax import Array, lax

from ..._types import State
from ...drivers import is_eager, xp
from ...kernels import Style
from .._domain import Domain
from .._field import Points
from .._residual import flatten


class Box(Domain):
    """Each array has an entry for each unknown. What the problem fixes has no bounds."""

    lower: Array = eqx.field(kw_only=True)
    upper: Array = eqx.field(kw_only=True)
    is_dual: Array = eqx.field(kw_only=True)
    has_duals: bool = eqx.field(kw_only=True, static=True)
    sides: int = eqx.field(default=2, kw_only=True, static=True)  # the most bounds of an unknown
    movable: Points = eqx.field(kw_only=True)  # `free`, where no bound holds anything

    @property
    def is_multiplier(self) -> Array:
        return self.spread(np.arange(len(self.fields)) >= self.tree.num_leaves)

    @property
    def has_multipliers(self) -> bool:
        return len(self.fields) > self.tree.num_leaves

    @property
    def sign(self) -> Array:
        return 1 - 2 * xp.asarray(self.is_dual, self.dtype)

    @property
    def bounds(self) -> tuple[Array, Array]:
        return xp.asarray(self.lower), xp.asarray(self.upper)

    def state(self, x: Points) -> State:
        """Without the multipliers."""
        count = self.tree.num_leaves
        return Domain(self.tree, self.dtype, self.fields[:count], []).state(x[:count])

    def values(self, x: Points) -> Array:
        """The Euclidean unknowns, and zeros for the others."""
        pairs = zip(self.fields, x, strict=True)
        return flatten([y if f.is_flat else xp.zeros(f.count * f.dim, y.dtype) for f, y in pairs])

    def with_values(self, x: Points, values: Array) -> Points:
        parts = zip(self.fields, x, self.split(values), strict=True)
        return [own.reshape(y.shape) if field.is_flat else y for field, y, own in parts]

    def clipped(self, x: Points) -> Points:
        values = self.values(x)
        inside = xp.clip(values, *self.bounds)
        if not is_eager() and self.style is Style.DIFFERENTIABLE:  # also at a bound, the slope is 1
            inside = lax.stop_gradient(inside) + (values - lax.stop_gradient(values))
        return self.with_values(x, inside)

    def room(self, x: Points) -> Array:
        (lower, upper), values = self.bounds, self.values(x)
        return xp.minimum(values - lower, upper - values)

    def retract(self, x: Points, vector: Array) -> Points:
        return self.clipped(super().retract(x, vector))

    def zeroed(self, x: Points, chosen: Array) -> Points:
        return self.clipped(super().zeroed(x, chosen))

    def pressed(self, x: Points, residual: Array) -> Array:
        """The unknowns that lie on a bound, and that this residual presses against it.

        Where it is zero, an entry of x counts as free, and an inequality as slack.
        """
        values, force = self.values(x), self.sign * residual
        ties = xp.asarray(self.is_dual) & (force == 0)
        low, high = values <= self.bounds[0], values >= self.bounds[1]
        return low & ((force > 0) | ties | high) | high & ((force < 0) | ties)

    def holding(self, held: Array) -> "Box":
        """With these unknowns fixed too."""
        parts = zip(self.fields, self.movable, self.split(held), strict=True)
        free = [xp.asarray(mask) & ~own if f.is_flat else mask for f, mask, own in parts]
        return dataclasses.replace(self, free=free)

    @property
    def held(self) -> Array:
        parts = zip(self.fields, self.movable, self.free, strict=True)
        masks = [(f, xp.asarray(a) & ~xp.asarray(b)) for f, a, b in parts]
        return flatten([xp.broadcast_to(own, (f.count, f.dim)) for f, own in masks])
