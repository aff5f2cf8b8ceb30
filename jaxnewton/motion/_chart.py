"""The equations of motion in the chart c ↦ R_x(B c), where they are those of a vector space.

So no step can leave the manifold, and a Runge–Kutta method keeps its order.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from .._types import PyTree
from ..drivers import Module, piece
from ..kernels import Staged, Style, map_rows
from ..system import Points, StateField
from ._dynamics import Dynamics


class Course(Module):
    """The args and the prescribed values, as functions of the time."""

    numbers: list[Array]  # of args, if they are constant
    args: Staged | None = None  # or from the time to them
    prescribed: Staged | None = None  # from the time to points, of which the fixed values count

    def args_at(self, time: Array) -> list[Array]:
        return self.numbers if self.args is None else _at(self.args, time)


@piece
def _at(function: Staged, time: Array) -> list[Array]:
    return function(time)


def _jet(
    point: Callable[..., PyTree],
    project: Callable[..., PyTree],
    place: PyTree,
    u: PyTree,
    a: PyTree,
) -> tuple[PyTree, PyTree, PyTree]:
    """`point` along a curve through `place`, with its velocity and its acceleration."""

    def moving(place: PyTree, u: PyTree) -> PyTree:
        y, change = jax.jvp(point, (place,), (u,))
        return (y, project(y, change)), change

    (y, v), (_, dv), change = jax.jvp(moving, (place, u), (u, a), has_aux=True)
    # On a quotient the chart also turns the representative, and v with it. This takes that out.
    idle = jax.tree.map(jnp.subtract, change, v)
    return y, v, jax.tree.map(jnp.add, dv, jax.jvp(lambda y: project(y, idle), (y,), (v,))[1])


def jet(
    dynamics: Dynamics, course: Course, x: Points, time: Array, c: Array, u: Array, a: Array
) -> tuple[Points, Points, Points]:
    """The point, velocity and acceleration for these coordinates and their derivatives."""
    domain = dynamics.domain
    if course.prescribed is None and not any(field.slides for field in domain.fields):
        own = zip(
            domain.fields, dynamics.projections, x, *map(domain.split, (c, u, a)), strict=True
        )
        jets = [
            _of_field(domain.style, free, *rest)
            for free, rest in zip(domain.free, own, strict=True)
        ]
        return tuple(map(list, zip(*jets, strict=True)))  # type: ignore[return-value]
    plain = dynamics.plain().domain

    def point(place: PyTree) -> Points:
        y = plain.retract(x, place[1])
        if course.prescribed is None:
            return y
        return plain.with_fixed(y, course.prescribed(place[0]) + y[dynamics.count :])

    def project(y: Points, z: Points) -> Points:
        parts = zip(dynamics.projections, y, z, strict=True)
        return [b if own is None else jax.vmap(own)(a, b) for own, a, b in parts]

    return _jet(point, project, (time, c), (jnp.ones_like(time), u), (jnp.zeros_like(time), a))


def _of_field(
    style: Style, free: Array, field: StateField, project: Staged | None, x: Array, *rates: Array
) -> tuple[Array, Array, Array]:
    """`jet` as a kernel, where each node moves by itself."""
    if field.is_flat:
        c, u, a = (jnp.where(free, own, 0).reshape(x.shape) for own in rates)
        return x + c, u, a

    def node(free: Array, y: Array, *rates: Array) -> tuple[Array, Array, Array]:
        def point(c: Array) -> Array:
            return jnp.where(free[0], field.retract(y, field.tangent(y, c)), y)

        return _jet(point, project or (lambda _, z: z), *rates)

    return map_rows(node, free, x, *rates, style=style)


@piece
def located(
    dynamics: Dynamics, course: Course, x: Points, time: Array, c: Array, u: Array
) -> tuple[Points, Points]:
    """The point and its velocity."""
    return jet(dynamics, course, x, time, c, u, jnp.zeros_like(u))[:2]


@piece
def balance(
    dynamics: Dynamics, course: Course, x: Points, time: Array, c: Array, u: Array, a: Array
) -> Array:
    """The sum of all forces, with the bases at x."""
    here, args = jet(dynamics, course, x, time, c, u, a), course.args_at(time)
    total = dynamics.forces.residual(x, here[0], args)
    for form in filter(None, (dynamics.mass, dynamics.drag)):
        total += dynamics.force(form, x, here, args)
    if dynamics.mass is None or course.args is None:
        return total

    def momentum(time: Array) -> Array:
        """The mass times the velocity, as a function of the time in the mass's args."""
        plain, still = dynamics.plain(), list(map(jnp.zeros_like, x))
        assert plain.mass is not None
        return plain.force(plain.mass, x, (here[0], still, here[1]), course.args_at(time))

    return total + jax.jvp(momentum, (time,), (jnp.ones_like(time),))[1]
