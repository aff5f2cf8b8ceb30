"""The public `modes`."""

import numbers
import warnings
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._types import Args, PyTree, State, Tangent
from ..drivers import full_precision, is_eager
from ..linalg import LinearSolver, host_errors
from ._dynamics import Dynamics, Moving, prepare_motion
from ._motion import Motion, require_motion
from ._rest import Rest, linearised
from ._sensitivity import changes_of
from ._spectrum import Spectrum, nearest, normalised

_VAGUE = 0.02  # of an eigenvalue
_NO_EQUILIBRIUM = (
    "x is not an equilibrium: the forces do not balance there. Call solve or minimize first, with "
    "the same args."
)
_TIES = "A bound touches without a force, so small motions are not linear. These modes ignore it."


class Modes(NamedTuple):
    """Small motions about an equilibrium: the real parts of exp(s t) · vector.

    Attributes:
        eigenvalues: the rates s, with one of each conjugate pair. Simple ones have first
            derivatives.
        vectors: their tangent vectors, in a pytree like x with a first axis for them. They are
            real if all modes are, and of unit modal mass where there is a mass.
    """

    eigenvalues: Array
    vectors: Tangent

    @property
    def frequencies(self) -> Array:
        """The angular frequencies, in ascending order."""
        return self.eigenvalues.imag


def modes(
    motion: Motion,
    x: State,
    args: Args = None,
    *,
    count: int = 6,
    near: complex = 0,
    linear_solver: LinearSolver | None = None,
) -> Modes:
    """The modes of a motion at an equilibrium. It runs in SciPy, and so not under `jit` or `vmap`.

    Args:
        motion: the forces, with their mass and drag.
        x: the equilibrium, to three digits at least.
        args: any pytree, passed on to the forces.
        count: the number of modes to find. A small problem may have fewer.
        near: the eigenvalues nearest this one are found. For the frequency ω, it is `1j * ω`.
        linear_solver: as for `solve`.

    Returns:
        The `Modes`, with their `eigenvalues`, `frequencies` and `vectors`.

    Examples:
        >>> pendulum = jn.Problem.from_energy(lambda y, g: g * y[1], jn.Sphere(2))
        >>> print(jn.modes(jn.Motion(pendulum, mass=1.0), [0, -1], 9.0).frequencies.round(6))
        [3.]
    """
    require_motion(motion, "modes")
    require_count(count)
    if np.ndim(near) or np.asarray(near).dtype.kind not in "fciu" or not np.isfinite(near):
        raise ValueError(f"near must be a finite number, real or complex, but is {near!r}.")
    moving = prepare_motion(motion, x, args, linear_solver)
    inputs = moving.dynamics, moving.x, moving.prepared.args
    search = _ModeSearch(moving, int(count), complex(near))
    return search.modes(*search.run(*inputs)) if is_eager() else _traced(inputs, search=search)


def require_count(count: object) -> None:
    if not isinstance(count, numbers.Integral) or count < 1:
        raise ValueError(f"count must be a positive integer, but is {count!r}.")


class _ModeSearch:
    def __init__(self, moving: Moving, count: int, near: complex) -> None:
        self.moving, self.count, self.near = moving, count, near

    def run(self, dynamics: Dynamics, x: State, args: Args) -> tuple[Rest, Spectrum, np.ndarray]:
        """The equilibrium, what was found, and which of that is wanted, in order."""
        leaves = jax.tree.leaves((dynamics, x, args))
        if not is_eager() or any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
            raise TypeError(
                "modes runs in SciPy, so it cannot run under jit or vmap, and has only first "
                "derivatives."
            )
        with np.errstate(all="ignore"), host_errors():
            given = linearised(self.moving._replace(dynamics=dynamics), x, args)
            given.check()
            if (rest := given.polished()) is None:
                raise ValueError(_NO_EQUILIBRIUM)
            if given.has_ties:
                warnings.warn(_TIES, RuntimeWarning, stacklevel=3)
            found = nearest(rest, self.near, self.count)
            labels = found.clusters(rest.eps)
            _warn_if_vague(found, self.count, rest.eps)
            found = found.take(np.isin(labels, labels[: self.count]))
            found = found._replace(vectors=normalised(rest, found))
        values = found.values[: self.count]
        return rest, found, np.lexsort((-values.real, values.imag))

    def modes(self, rest: Rest, found: Spectrum, order: np.ndarray) -> Modes:
        values = found.values[order].astype(np.result_type(rest.domain.dtype, 1j))
        return jax.device_put(Modes(values, rest.tangents(found.vectors[:, order])))


def _warn_if_vague(found: Spectrum, count: int, eps: float) -> None:
    sizes = abs(found.values)
    least = sizes[sizes > 0].min(initial=found.radius)
    if (found.errors > _VAGUE * np.maximum(sizes, least))[:count].any():
        warnings.warn(
            f"Round-off may have moved the eigenvalues by {found.errors[:count].max():.1g}. Use "
            f"fewer cells{', or jax_enable_x64' * (eps > 1e-10)}.",
            RuntimeWarning,
            stacklevel=4,
        )


@eqx.filter_custom_jvp
def _traced(inputs: PyTree, *, search: _ModeSearch) -> Modes:
    return search.modes(*search.run(*inputs))


@_traced.def_jvp
def _traced_jvp(primals: PyTree, tangents: PyTree, *, search: _ModeSearch) -> tuple[Modes, Modes]:
    with jax.core.eval_context():
        rest, found, order = search.run(*primals[0])
        with np.errstate(all="ignore"), host_errors():
            changes = changes_of(rest, found, search.near, *primals[0][:2])
        result = search.modes(rest, found, order)
    with full_precision():
        slopes = changes(*tangents)[order].astype(result.eigenvalues.dtype)
    # Vectors have no derivatives, and zeros would pass for some.
    total = slopes.real.sum()
    unknown = jax.tree.map(
        lambda a: jnp.full_like(a, np.nan) * total.astype(a.dtype), result.vectors
    )
    return result, Modes(slopes, unknown)
