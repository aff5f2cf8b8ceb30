"""Values that the fixed part of the state is to take, and the way from one set to another."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._types import Numeric, PyTree, State, Tangent
from ..drivers import Module, each, is_eager, piece
from ..kernels import Staged, stage
from ._domain import Domain
from ._equations import Equations
from ._field import Points, StateField, geometries
from ._fixed import suits
from ._inputs import distribute, split_state
from ._prepare import Prepared
from ._problem import Problem
from ._term import as_array


class Ways(Module):
    """The shortest curves of each field that is not flat."""

    curves: list[Staged | None]  # from (a, b, t) to a point
    tests: list[Staged | None]  # whether one curve from a to b is the shortest

    @classmethod
    def of(cls, problem: Problem, domain: Domain) -> "Ways":
        ways = cls([None] * len(domain.fields), [None] * len(domain.fields))
        for k, geometry in enumerate(geometries(problem)):
            if not (field := domain.fields[k]).is_flat:
                point, t = (jax.ShapeDtypeStruct(s, domain.dtype) for s in (field.point_shape, ()))
                ways.curves[k] = stage(geometry.manifold._between, point, point, t)
                ways.tests[k] = stage(geometry.manifold._joinable, point, point)
        return ways

    @piece
    def at(self, domain: Domain, source: Points, target: Points, t: Array) -> tuple[Points, Points]:
        """The values at a share t of the way, exact at its ends; and their velocity."""

        def of_field(
            curve: Staged | None, field: StateField, free: Array, a: Array, b: Array
        ) -> tuple[Array, Array]:
            def at(t: Array) -> Array:
                return a + t * (b - a) if curve is None else jax.vmap(curve, (0, 0, None))(a, b, t)

            values, velocity = jax.jvp(at, (t,), (jnp.ones_like(t),))
            moves = _by_node(field, _fixed_entries(field, free) & (a != b))
            values = jnp.where(t == 1, b, jnp.where(moves & (t > 0), values, a))
            return values, jnp.where(moves, velocity, 0)

        found = list(map(of_field, self.curves, domain.fields, domain.free, source, target))
        return [values for values, _ in found], [velocity for _, velocity in found]

    def require_short(self, domain: Domain, source: Points, target: Points) -> None:
        """Raise if a node must move to the opposite point, to which no way is the shortest."""
        if not (is_eager() and domain.curved.any()):
            return
        for field, own in zip(domain.fields, self._opposite(domain, source, target), strict=True):
            if own.any():
                raise ValueError(
                    f"prescribed takes node {own.argmax()} of {field.name} to the opposite point "
                    f"of {field.description}, so no way there is the shortest. Give values in "
                    "between, with follow_path."
                )

    @piece
    def _opposite(self, domain: Domain, source: Points, target: Points) -> Points:
        def of_field(
            test: Staged | None, field: StateField, free: Array, a: Array, b: Array
        ) -> Array:
            moves = (_fixed_entries(field, free) & (a != b)).reshape(len(a), -1).any(axis=1)
            return moves & (test is not None and ~jax.vmap(test)(a, b))

        return list(map(of_field, self.tests, domain.fields, domain.free, source, target))


@piece
def placed(domain: Domain, x: Points, values: Points) -> Points:
    """x, with these values where it is fixed."""
    return domain.with_fixed(x, values)


@piece
def pull(
    system: Equations, x: Points, args: PyTree, change: PyTree, velocity: Points | None
) -> Array:
    """The derivative of G as args change and the fixed values move. None stands for zero."""
    plain = system.plain()

    def G(args: PyTree, values: Points) -> Array:
        return plain.residual(x, x if velocity is None else placed(plain.domain, x, values), args)

    zero: list[Tangent] = [None]
    along = change or zero * len(args), velocity or zero * len(x)
    slope = eqx.filter_jvp(G, (args, x), along)[1]
    return system.domain.zero() if slope is None else slope


def prescribed_points(
    prepared: Prepared, prescribed: State, is_stacked: bool = False
) -> list[Numeric]:
    """The prescribed values as points, filled up from the start. A stack has its axis first."""
    domain, start = prepared.system.domain, prepared.inputs[1]
    if prepared.built.pattern.is_free.all():
        raise ValueError("prescribed moves what is fixed, but nothing is. Give the problem fixed=.")
    count = domain.tree.num_leaves
    given = distribute(domain.tree, prescribed if count > 1 else _whole(prescribed), "prescribed")
    own = jax.tree.leaves(domain.state(start))
    leaves = [old if new is None else new for old, new in zip(own, given, strict=True)]
    arrays, points = split_state(domain.tree, domain.tree.unflatten(leaves))[0], list(start)
    for k, (field, array, old) in enumerate(zip(domain.fields, arrays, own, strict=False)):
        axes = array.shape[: is_stacked and array.ndim > old.ndim]
        if array.shape != axes + old.shape:
            raise ValueError(
                f"prescribed has shape {array.shape} for {field.name}, but the start has shape "
                f"{old.shape}." + " A path has one more axis, in front." * is_stacked
            )
        points[k] = each(field.rows, array) if axes else field.rows(array)
    return points


def require_valid(domain: Domain, start: Points, values: Points) -> None:
    """Raise unless the values are on the manifold, at the nodes of which something is fixed."""
    if not is_eager() or domain.first_stray(start)[0] >= 0:
        return
    kept = _where_it_counts(domain, start, values)
    index, node = domain.first_stray(kept)
    if index >= 0:
        field = domain.fields[index]
        raise ValueError(
            f"In prescribed, node {node} of {field.name} is not on {field.description}, or not "
            "finite."
        )
    for field, own in zip(domain.fields, kept, strict=True):
        if field.slides and not field.slides.is_guess and not suits(field, own):
            raise ValueError(
                f"The fixed entries of {field.name} take another number of directions from a node "
                "in prescribed than in the start, as at a pole. Fix whole nodes there."
            )


@piece
def _where_it_counts(domain: Domain, start: Points, values: Points) -> Points:
    def of_field(field: StateField, free: Array, old: Array, new: Array) -> Array:
        return jnp.where(_by_node(field, _fixed_entries(field, free)), new, old)

    return list(map(of_field, domain.fields, domain.free, start, values))


def _by_node(field: StateField, mask: Array) -> Array:
    """The entries of a point on a curved manifold go together."""
    return mask if field.is_flat else mask.any(axis=tuple(range(1, mask.ndim)), keepdims=True)


def _fixed_entries(field: StateField, free: Array) -> Array:
    fixed = jnp.broadcast_to(~field.moves(free), (field.count, int(np.prod(field.point_shape))))
    fixed = fixed if field.slides is None else field.slides.put(fixed, field.slides.given)
    return fixed.reshape(field.count, *field.point_shape)


def _whole(prescribed: State) -> State:
    """A list of numbers is one array."""
    return as_array(prescribed) if isinstance(prescribed, list) else prescribed
