"""The sizes against which a step counts as small, or as round-off. Each field has its own."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class Gauge(NamedTuple):
    magnitudes: Array  # of the iterate
    peak: Array  # the largest so far
    rtol: Array
    atol: Array

    @classmethod
    def at_start(cls, magnitudes: Array, rtol: Array | None, atol: Array | None) -> "Gauge":
        dtype = magnitudes.dtype
        rtol = jnp.asarray(jnp.finfo(dtype).eps ** 0.5 if rtol is None else rtol, dtype)
        return cls(magnitudes, magnitudes, rtol, jnp.asarray(0 if atol is None else atol, dtype))

    @property
    def eps(self) -> float:
        return float(jnp.finfo(self.magnitudes.dtype).eps)

    def moved_to(self, magnitudes: Array) -> "Gauge":
        return self._replace(magnitudes=magnitudes, peak=jnp.maximum(self.peak, magnitudes))

    def within_rtol(self, lengths: Array) -> Array:
        return lengths <= self.rtol * self.magnitudes

    def is_tiny(self, lengths: Array) -> Array:
        """Whether a step is so short that round-off could be all of it."""
        return lengths.max() <= self.eps ** (1 / 3) * self.magnitudes.max()

    def vanishes(self, after: "Gauge") -> Array:
        """Which fields collapse to zero, relative to which no step is ever small."""
        return (after.magnitudes <= self.eps * self.peak) & (
            after.magnitudes < self.magnitudes / 100
        )

    def without_round_off(self, simplified: Array, lengths: Array) -> Array:
        """Round-off in a field that is solved must not stop a far smaller one that is not."""
        floor = 64 * self.eps * self.magnitudes
        return jnp.where((lengths <= floor) & (simplified <= floor), 0, simplified)

    def shortest_alpha(self, lengths: Array) -> Array:
        """Below this, a damped step would not move x."""
        return self.eps * jnp.where(lengths > 0, self.magnitudes / lengths, jnp.inf).min()
