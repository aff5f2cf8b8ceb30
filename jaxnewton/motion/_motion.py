"""A problem with its mass and its drag, as the user states them."""

from typing import Any, TypeAlias

import equinox as eqx
import jax
import numpy as np
from jax import Array

from .._types import Flag, PyTree
from ..geometry import as_pytree
from ..system import Nonlocal, Problem, Term, as_arrays

FormLike: TypeAlias = Any
"""A mass or a drag, in any of the ways that `Motion` lists; or None."""


class Motion(eqx.Module):
    """mass(x, ẍ) + inertial forces + drag(x, ẋ) + F(x) = 0, where F is the problem's residual.

    The mass gives the kinetic energy ½ mass(x, ẋ, ẋ), and Lagrange's equations give the inertial
    forces. An unknown with neither mass nor drag follows from the equations at each instant.

    Args:
        problem: the forces, with the manifold and what is fixed.
        mass: a number; weights for the nodes or their entries, in a pytree like the state;
            `form(x, v, e, args)`, symmetric and linear in the velocity v and the test vector e;
            a `Term` of `function(x, v, e, data_row, args)`; a `fem.form`; or a list of such terms.
            One number applies to all leaves but the dual ones.
        drag: likewise. It may be skew, as a gyroscopic force is, and nonlinear in v.

    Examples:
        >>> spring = jn.Problem.from_energy(lambda x, args: 2 * x**2, jn.Euclidean())
        >>> print(jn.modes(jn.Motion(spring, mass=1.0), 0.0).frequencies.round(6))
        [2.]
    """

    problem: Problem
    mass: FormLike
    drag: FormLike

    def __init__(self, problem: Problem, mass: FormLike = None, drag: FormLike = None) -> None:
        if not isinstance(problem, Problem):
            raise TypeError(f"A Motion takes a Problem first, but got {type(problem).__name__}.")
        if mass is None and drag is None:
            raise ValueError("A Motion needs a mass, a drag, or both.")
        self.problem, self.mass, self.drag = problem, _form(mass, "mass"), _form(drag, "drag")


def is_terms(form: FormLike) -> bool:
    return isinstance(form, tuple) and len(form) > 0 and all(isinstance(t, Term) for t in form)


def require_motion(motion: object, caller: str) -> None:
    if not isinstance(motion, Motion):
        hint = " Give it a mass or a drag: Motion(problem, mass=...)." * isinstance(motion, Problem)
        raise TypeError(f"{caller} takes a Motion, but got {type(motion).__name__}.{hint}")


def require(holds: Flag, message: str, value: PyTree = None) -> PyTree:
    """The value. Raises now, or when a compiled program needs it."""
    if isinstance(holds, jax.core.Tracer):
        return eqx.error_if(value, ~holds, message)
    if not holds:
        raise ValueError(message)
    return value


def _form(given: FormLike, name: str) -> FormLike:
    if given is None or callable(given):
        return given if given is None else as_pytree(given)
    if isinstance(given, Problem):
        raise TypeError(f"The {name} is a Problem. State it by fem.form, which takes the rate.")
    terms = tuple(jax.tree.leaves(given, lambda own: isinstance(own, Term | Nonlocal)))
    if any(isinstance(own, Nonlocal) for own in terms):
        raise TypeError(f"The {name} cannot be Nonlocal. Only the problem's forces can.")
    if is_terms(terms):
        return terms
    weights = as_arrays(given)
    for leaf in jax.tree.leaves(weights):
        is_number = isinstance(leaf, Array | np.ndarray | np.number | float | int)
        if not is_number or np.iscomplexobj(leaf):
            raise TypeError(
                f"The {name} must be a real number, weights like the state, one function "
                f"form(x, v, e, args), or terms, but holds {leaf!r:.60}."
            )
        if isinstance(leaf, jax.core.Tracer):
            continue
        require(np.isfinite(leaf).all(), f"The {name} is not finite.")
        if name == "mass":
            require(np.min(leaf) >= 0, f"The mass is negative: {np.min(leaf):g}.")
    return weights
