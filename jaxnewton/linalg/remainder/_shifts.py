"""Diagonal matrices that stand for N beside L, measured by a few products.

N may be compact, as a Hartree term is; of order zero, as a stray field is; or of the order of L.
The first adds a few eigenvalues to L⁻¹(L + N), and the last a bounded factor. Only the second acts
like a multiple of the identity, and it alone is as large on rough vectors as on smooth ones.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax import Array

from ...drivers import Module, each, scan, xp
from ...kernels import on_device, probe
from .._interface import LinearMap, Operator
from .._pattern import Pattern

_POWERS, _MARGIN = 4, 1.5  # of the estimate of the norm
_IF_COMPACT = 1e-3  # the share of the shift that is kept, for an L that is singular
_REGULAR = 1024  # eps of L


def remainder_of(operator: Operator, transpose: bool = False) -> LinearMap:
    assert operator.remainder is not None
    if not transpose:
        return operator.remainder
    pull = jax.vjp(operator.remainder, xp.zeros_like(operator.diagonal))[1]
    return lambda vector: xp.asarray(pull(vector)[0])


class Shifts(Module):
    """Each is one number for a group of unknowns, wherever N reaches them."""

    is_primal: Array  # free, and not dual
    groups: tuple[int, ...] = eqx.field(static=True)  # their sizes

    @classmethod
    def of(cls, pattern: Pattern, dual: np.ndarray) -> "Shifts":
        return cls(on_device(pattern.is_free & ~dual), tuple(mask.size for mask in pattern.free))

    def at(self, operator: Operator) -> "Measures":
        noise = self.primal(probe(self.is_primal.shape, operator.diagonal.dtype))
        image = self.primal(operator.apply(noise))
        # Each group is measured by its part of L, so that units cancel.
        stored = self.means(abs(image), self.is_primal)
        units = xp.where(stored > 0, stored, xp.where(stored.max() > 0, stored.max(), 1))
        tests = xp.stack([noise, self.primal(xp.ones_like(noise))]) / xp.sqrt(units)[None]
        images = each(remainder_of(operator), tests) * xp.sqrt(units)[None]
        response = self.primal(images[0]) / units

        def size(vector: Array) -> Array:
            """A mean of low order overlooks the boundary, where a smooth vector is cut off."""
            return self.means(xp.sqrt(xp.sqrt(abs(vector))), response != 0) ** 4

        (rough, smooth), eps = map(size, images), np.finfo(noise.dtype).eps
        # A compact N makes noise smooth, which L then hardly feels.
        felt = size(operator.apply(response)) / size(response) * size(noise) / size(image)
        typical = xp.minimum(2 * rough, smooth) * xp.fmax(xp.fmin(4 * felt, 1), _IF_COMPACT)
        floor = xp.minimum(eps**0.5 * rough + _REGULAR * eps * stored, rough)
        typical, reached = xp.where(response != 0, xp.maximum(typical, floor), 0), response != 0
        is_negative = self.means(noise * image, self.is_primal) < 0
        return Measures(self, operator, units, reached, typical, is_negative)

    def primal(self, vector: Array) -> Array:
        return xp.where(xp.asarray(self.is_primal), vector, 0)

    def means(self, vector: Array, among: Array) -> Array:
        """For each unknown, the mean over some of its group."""
        ends, among = np.cumsum(self.groups)[:-1], xp.asarray(among).astype(vector.dtype)
        parts = zip(xp.split(vector, ends), xp.split(among, ends), strict=True)
        return xp.concatenate([xp.full_like(v, v @ w / xp.maximum(w.sum(), 1)) for v, w in parts])


class Measures(NamedTuple):
    shifts: Shifts
    operator: Operator
    units: Array  # the size of L
    reached: Array
    typical: Array  # s: the part of N that is like the identity
    is_negative: Array  # whether L is, on the whole

    def norm(self) -> Array:
        """S with S − N definite, by the power method."""
        remainder, units, primal = remainder_of(self.operator), self.units, self.shifts.primal

        def power(vector: Array, _: Any) -> tuple[Array, None]:
            length = xp.sqrt(vector @ (units * vector))
            return primal(remainder(vector / xp.where(length > 0, length, 1))) / units, None

        start = primal(1 + probe(units.shape, units.dtype, 1)) / xp.sqrt(units)
        last = scan(power, start, np.arange(_POWERS))[0]
        size = _MARGIN * xp.sqrt(last @ (units * last))
        return xp.maximum(self.reached.astype(units.dtype) * size * units, self.typical)
