"""An unknown that belongs to the whole mesh."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..geometry import Manifold


class Global:
    """One point of `manifold`, among the spaces of a mixed problem: a multiplier, an eigenvalue.

    Its state has no axis of nodes. An integrand sees it as a constant function.

    Args:
        manifold: the manifold on which the unknown lies.
    """

    degree, projected, fixed = 0, False, np.False_

    def __init__(self, manifold: Manifold) -> None:
        if not isinstance(manifold, Manifold):
            raise TypeError(f"A Global takes one manifold, such as Euclidean(), not {manifold!r}.")
        self.manifold = manifold

    def __repr__(self) -> str:
        return f"Global({self.manifold})"

    def _checked(self, x: ArrayLike) -> Array:
        value, shape = jnp.asarray(x), tuple(self.manifold.shape)
        if value.shape != shape:
            raise ValueError(f"{self} is one point, of shape {shape}, not {value.shape}.")
        return self.manifold._as_points(value)
