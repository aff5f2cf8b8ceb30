"""Call the user's functions, and make residuals of energies and vector fields."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._types import Args, PyTree, Scalar, State, Tangent
from ..geometry import Manifold, join_complex, split_complex
from ..kernels import in_real_arithmetic


def is_manifold(value: object) -> bool:
    return isinstance(value, Manifold)


def called(function: Callable[..., PyTree], name: str, **arguments: PyTree) -> PyTree:
    """Call the user's function with these values, in order.

    Their names serve the error message if it takes other arguments.
    """
    try:
        return function(*arguments.values())
    except TypeError as error:
        if error.__traceback__ and error.__traceback__.tb_next:  # from within the function
            raise
        raise TypeError(f"The {name} must take ({', '.join(arguments)}), but {error}.") from None


def scalar(value: Scalar, name: str) -> Array:
    """Check that the user's function has returned a real scalar, and make that an array."""
    is_number = isinstance(value, Array | np.ndarray | np.generic | complex | float | int)
    if is_number and jnp.iscomplexobj(value):
        raise ValueError(
            f"The {name} must return a real scalar, but returned a complex value. Take the real "
            "part: of an energy as in jnp.vdot(psi, H @ psi).real, and of complex equations as in "
            "jnp.vdot(e, equations).real, which solves for both their parts."
        )
    if not is_number or jnp.shape(value) != ():
        found = jax.typeof(value).str_short() if is_number else type(value).__name__
        raise ValueError(
            f"The {name} must return a real scalar, but returned {found}. Sum its entries, or "
            "pair a vector of equations with the test vector: jnp.vdot(equations, e)."
        )
    return jnp.asarray(value)


class EnergyDerivative(eqx.Module):
    """The residual F(x)(e) = E'(x) e."""

    energy: Callable[..., Scalar]

    def __call__(self, x: State, e: Tangent, *rest: PyTree) -> Array:
        def energy(x: State) -> Array:
            named = dict(zip(["data_row", "args"][-len(rest) :], rest, strict=True))
            return 1.0 * scalar(called(self.energy, "energy", x=x, **named), "energy")

        is_complex = jax.tree.map(jnp.iscomplexobj, x)
        if any(jax.tree.leaves(is_complex)):
            paired = in_real_arithmetic(lambda pairs, *_: energy(join_complex(is_complex, pairs)))
            return EnergyDerivative(paired)(*split_complex((x, e)), *rest)
        try:  # within a jit, so that a failure leaves nothing in the trace
            gradient = jax.jit(jax.grad(energy), inline=True)(x)
        except ValueError as error:
            if "while_loop" not in str(error):  # which has only a forward derivative
                raise
            gradient = jax.jacfwd(energy)(x)
        return jax.tree.reduce(jnp.add, jax.tree.map(jnp.vdot, gradient, e))


class FieldPairing(eqx.Module):
    """The residual F(x)(e) = ⟨field(x), e⟩, in the metric of the manifold."""

    field: Callable[[State, Args], Tangent]
    manifold: PyTree

    def __call__(self, x: State, e: Tangent, args: Args) -> Array:
        def pair(manifold: Manifold, y: Array, v: Array, e: Array) -> Array:
            if jnp.shape(v) != y.shape:
                raise ValueError(f"The vector field has shape {jnp.shape(v)}, but x has {y.shape}.")
            return jax.vmap(manifold.inner)(
                *(a.reshape(-1, *manifold.shape) for a in (y, v, e))
            ).sum()

        field = called(self.field, "vector field", x=x, args=args)
        pairs = jax.tree.map(pair, self.manifold, x, field, e, is_leaf=is_manifold)
        return jax.tree.reduce(jnp.add, pairs)
