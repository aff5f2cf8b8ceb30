"""From the user's generators to a basis of the orbit's tangent space."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...drivers import Module, piece, scan, xp
from ...kernels import Staged, Style, stage
from .._domain import Domain
from .._field import Points, StateField
from .._inputs import distribute
from .._problem import Problem, as_array, called

_VANISHES = 0.6  # a power of eps, beside the size that a generator has elsewhere


class Generators(Module):
    staged: Staged  # from the points of the state to a stack of vectors for each field

    @property
    def count(self) -> int:
        return self.staged.outputs[0].shape[0]

    def vectors(self, x: Points) -> Points:
        """In the surrounding space. Multipliers, which follow the state's fields, get zeros."""
        own = self.staged(x[: len(self.staged.outputs)])
        return own + [jnp.zeros((self.count, *y.shape), y.dtype) for y in x[len(own) :]]

    def basis(self, domain: Domain, x: Points) -> tuple[Array, Array]:
        """Orthonormal rows of coordinates, which are zero for generators that add nothing here.

        Also the unit in which each unknown is measured.
        """
        sizes = domain.magnitudes(x)
        least = np.finfo(domain.dtype).eps ** 0.5 * sizes.max()
        sizes = xp.where(least > 0, xp.maximum(sizes, least), 1)
        return orthonormal(_scaled(domain, self, x, sizes)), domain.spread(sizes)


@piece
def _scaled(domain: Domain, generators: Generators, x: Points, sizes: Array) -> Array:
    """Each is of size one where it does not vanish. Its slope tells what that size is."""
    domain, units = dataclasses.replace(domain, style=Style.DIFFERENTIABLE), domain.spread(sizes)
    both = jax.jvp(generators.vectors, (x,), (domain.tangent(x, domain.scaled_probe(sizes)),))
    stacked = [jnp.concatenate(pair) for pair in zip(*both, strict=True)]
    here, slope = jnp.split(jax.vmap(lambda v: domain.coordinates(x, v) / units)(stacked), 2)
    largest = jnp.fmax(abs(here), abs(slope)).max(axis=1, keepdims=True)
    here, slope = here / largest, jnp.nan_to_num(slope / largest)
    return jnp.where(largest == 0, 0, here / jnp.linalg.norm(jnp.hypot(here, slope), 2, 1, True))


def orthonormal(rows: Array) -> Array:
    """Of rows of at most size one, the largest first. Unlike an SVD, this keeps exact zeros."""
    least = np.finfo(rows.dtype).eps ** _VANISHES

    def take(state: tuple[Array, Array], number: Array) -> Any:
        rest, basis = state
        row = rest[(rest**2).sum(axis=1).argmax()]
        row = row - (basis @ row) @ basis
        size = xp.sqrt(row @ row)
        row = xp.where(size <= least, 0, row / xp.maximum(size, least))
        place = (xp.arange(len(rows)) == number).astype(row.dtype)
        return (rest - xp.outer(rest @ row, row), basis + xp.outer(place, row)), None

    return scan(take, (rows, xp.zeros_like(rows)), np.arange(len(rows)))[0][1]


def stage_generators(problem: Problem, domain: Domain) -> Generators:
    fields = domain.fields[: domain.tree.num_leaves]

    def at(number: int, generator: Callable[..., Any], x: Points) -> Points:
        name = f"generator symmetries[{number}]"
        value = called(generator, name, x=domain.state(x))
        if value is None or (len(fields) > 1 and not isinstance(value, dict | list | tuple)):
            raise ValueError(f"The {name} must return a pytree like the state, {domain.tree}.")
        parts = distribute(domain.tree, value, f"The value of the {name}")
        return [_as_rows(field, own, name) for field, own in zip(fields, parts, strict=True)]

    def stacked(x: Points) -> Points:
        found = [at(number, own, x) for number, own in enumerate(problem.symmetries)]
        return [jnp.stack(own) for own in zip(*found, strict=True)]

    points = [jax.ShapeDtypeStruct((f.count, *f.point_shape), domain.dtype) for f in fields]
    return Generators(stage(stacked, points))


def _as_rows(field: StateField, value: Any, name: str) -> Array:
    """None is zero, and one vector serves all nodes."""
    array = as_array(0 if value is None else value)
    shape = field.node_shape + field.point_shape[: len(field.point_shape) - field.is_complex]
    if array.dtype.kind not in "fciu" or array.shape != shape[len(shape) - array.ndim :]:
        raise ValueError(
            f"The {name} must return a tangent vector of shape {shape} for {field.name}, or one "
            f"for all its nodes, but returned {array.dtype} of shape {array.shape}."
        )
    return field.rows(jnp.broadcast_to(array, shape), jnp)
