"""What must hold of a motion at the point where the user places it."""

import numpy as np
from jax import Array

from .._types import Flag, PyTree
from ..drivers import repeat, when, xp
from ..kernels import probe
from ..linalg import LinearMap
from ..system import WRONG_COUPLING, Points
from ._dynamics import Dynamics, Pencil

_MOST_ITERATIONS = 30
_COUPLES = (
    "The {} couples nodes that the problem's `coupling` does not; or any two nodes, if the problem "
    "has terms. State it as a Term of function(x, v, e, data_row, args), or by fem.form."
)
_ASKEW = "The mass is not symmetric in v and e. Gyroscopic forces belong to the drag."
_NONLINEAR = "The mass is not linear in v. It is mass(x, v, e), and not the kinetic energy."
_VANISHES = (
    "An unknown has no mass and no linear drag at x, but has one in other states or at other "
    "velocities. Its motion is singular here. Give it a small mass, or a small linear drag."
)
_NEGATIVE = "The mass is negative: some velocity has a negative kinetic energy."


def findings(pencil: Pencil, x: Points, args: list[Array]) -> dict[str, Flag]:
    """For each complaint, whether the motion is free of it. The first that fails is the cause."""
    dynamics, domain = pencil.dynamics, pencil.dynamics.domain
    field, _ = domain.first_stray(x)
    found = {
        f"A node of {own.name} is off its manifold {own.description}, or is not finite.": field != i
        for i, own in enumerate(domain.fields)
    }
    linear = "The {} is not linear in the test vector e."
    found[linear.format("residual")] = dynamics.forces.is_linear(x, args)
    found[WRONG_COUPLING] = pencil.is_complete[0]
    own, ones = x[: dynamics.count], domain.masked(xp.ones_like(pencil.rhs))
    for name, complete in zip(("mass", "drag"), pencil.is_complete[1:], strict=True):
        if (form := getattr(dynamics, name)) is not None:
            size = getattr(pencil, name).bound(ones)
            found[f"The {name} or its derivative in v is not finite."] = xp.isfinite(size).all()
            found[linear.format(name)] = form.slope.is_linear(own, [*args, *own, *own])
            found[_COUPLES.format(name)] = complete
    found[_VANISHES] = _keeps_its_rates(pencil, x, args)
    return found | (_of_the_mass(dynamics, pencil, x, args) if dynamics.mass else {})


def _keeps_its_rates(pencil: Pencil, x: Points, args: list[Array]) -> Array:
    """Whether each unknown without mass or drag at x also has none nearby.

    Otherwise it would pass for algebraic, and jump to where its forces balance.
    """
    dynamics, domain = pencil.dynamics, pencil.dynamics.domain
    is_algebraic = domain.masked(~pencil.reached(pencil.forms, transposed=True))

    def nearby() -> Array:
        sizes = domain.magnitudes(x)
        y = domain.retract(x, domain.scaled_probe(xp.where(sizes > 0, sizes, 1) / 1000))
        v = [probe(own.shape, own.dtype) for own in x]
        forms = [dynamics.slope(f, y, v, args)[0] for f in (dynamics.mass, dynamics.drag) if f]
        return ~(is_algebraic & pencil.reached(forms, transposed=True)).any()

    return when(is_algebraic.any(), nearby, np.True_)


def _of_the_mass(
    dynamics: Dynamics, pencil: Pencil, x: Points, args: list[Array]
) -> dict[str, Flag]:
    mass, (noise, _, slack) = pencil.mass, _probed(pencil)
    image = mass.times(noise)
    assert dynamics.mass is not None
    moving = dynamics.slope(dynamics.mass, x, [probe(y.shape, y.dtype) for y in x], args)[0]
    found = {_NONLINEAR: (abs(moving.times(noise) - image) <= slack).all()}
    if dynamics.has_bundle:  # then rows and columns have different bases
        return found
    found[_ASKEW] = (abs(mass.transposed_times(noise) - image) <= slack).all()
    found[_NEGATIVE] = has_no_negative_mass(pencil)
    return found


def has_no_negative_mass(pencil: Pencil) -> Flag:
    mass, (noise, sizes, slack) = pencil.mass, _probed(pencil)
    scaling = pencil.dynamics.domain.masked(xp.where(sizes > 0, sizes, np.inf) ** -0.5)
    return _looks_definite(
        lambda v: scaling * (mass.times(scaling * v) + slack * scaling * v),
        noise * (scaling > 0).astype(noise.dtype),
    )


def _probed(pencil: Pencil) -> tuple[Array, Array, Array]:
    """A vector without structure, the terms of the mass's product with it, and their round-off."""
    domain, eps = pencil.dynamics.domain, float(np.finfo(pencil.rhs.dtype).eps)
    noise = domain.masked(probe(pencil.rhs.shape, domain.dtype))
    sizes = pencil.mass.bound(abs(noise))
    return noise, sizes, eps**0.6 * sizes + 100 * eps * domain.at_curved_nodes(sizes)


def _looks_definite(apply: LinearMap, rhs: Array) -> Flag:
    """Conjugate gradients cannot converge past negative curvature, and on a mass they are quick."""

    def iterate(state: PyTree) -> tuple[PyTree, Flag]:
        residual, way, _, count = state
        image, before = apply(way), residual @ residual
        curvature = way @ image
        residual = residual - before / curvature * image
        after = residual @ residual
        again = (curvature > 0) & (after > 1e-4) & (count < _MOST_ITERATIONS)
        return (residual, residual + after / before * way, ~(curvature < 0), count + 1), again

    return repeat(iterate, (rhs, rhs, np.True_, np.int32(0)))[2]
