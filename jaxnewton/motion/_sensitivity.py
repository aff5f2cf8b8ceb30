"""Derivatives of eigenvalues: ds = −ψᵀ dP(s) φ / ψᵀ P'(s) φ, for the vectors φ and ψ of P(s).

dP includes the move of the equilibrium, whether or not the caller's x follows it.
"""

import warnings
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._types import Numeric, PyTree
from ..drivers import piece
from ..system import Points
from ._chart import Course, balance
from ._dynamics import Dynamics
from ._rest import Rest
from ._spectrum import Spectrum, nearest


def changes_of(
    rest: Rest, found: Spectrum, near: complex, given: Dynamics, origin: Points
) -> Callable[[PyTree], Array]:
    """The linear map from changes of (given, origin, args) to those of the eigenvalues."""
    inputs, dtype = (rest.moving.dynamics, rest.x, rest.args), rest.domain.dtype
    labels, held = found.clusters(rest.eps), rest.held
    is_same = labels[:, None] == labels
    if (is_same.sum(axis=1)[found.values != 0] > 1).any():
        warnings.warn(
            "A repeated eigenvalue has no derivative. Its copies get that of their mean, which is "
            "theirs only if the change keeps the symmetry.",
            RuntimeWarning,
            stacklevel=2,
        )
    jets = found.vectors.T[:, None] * found.values[:, None, None] ** np.arange(3)[:, None]
    left = _left_vectors(rest, found, labels, near)
    # Two real pairings give the real part of the complex one, and two the imaginary part.
    tests = np.stack([np.stack([a.real, -a.imag], 1) for a in (left, -1j * left)], 1).astype(dtype)
    jets = np.stack([jets.real, jets.imag], 1).astype(dtype)
    tests, jets = tests.reshape(-1, *tests.shape[2:]), np.repeat(jets, 2, axis=0)
    with rest.static_solver(transpose=True) as solve:
        pulls = np.array([solve(own) for own in _gradients(*inputs, jets, tests)], dtype)

    def changes(tangents: PyTree) -> Array:
        def function(inputs: PyTree) -> Array:
            return _lagrangians(inputs, origin, held, jets, tests, pulls)

        primals = jax.tree.map(jnp.asarray, (given, *inputs[1:]))
        parts = eqx.filter_jvp(function, (primals,), (tangents,))[1]
        parts = jnp.zeros(len(pulls), dtype) if parts is None else parts
        means = (is_same / is_same.sum(axis=1)[:, None]).astype(dtype)
        return -lax.complex(means @ parts[::2], means @ parts[1::2])

    return changes


def _left_vectors(rest: Rest, found: Spectrum, labels: np.ndarray, near: complex) -> np.ndarray:
    """The left eigenvectors as rows, with ψᵀ P'(s) φ = I in each cluster. A zero s gets none."""
    noise = np.random.default_rng(0).standard_normal(len(found.vectors))
    is_symmetric = all(
        (
            abs(rest.map(own)(noise) - rest.map(own, True)(noise))
            <= 1e3 * rest.eps * rest.bound(own, abs(noise))
        ).all()
        for own in ("stiffness", "drag", "mass")
    )
    other = found if is_symmetric else nearest(rest, near, len(labels) + 2, transpose=True)
    left = np.zeros(found.vectors.T.shape, complex)
    for label in np.unique(labels[found.values != 0]):
        members = np.flatnonzero(labels == label)
        s, right = found.values[members[0]], found.vectors[:, members].T
        rows = other.vectors[:, np.argsort(abs(other.values - s))[: len(members)]].T
        slopes = [2 * s * rest.map("mass")(own) + rest.map("drag")(own) for own in right]
        left[members] = np.linalg.solve(rows @ np.transpose(slopes), rows)
    return left


def _forces(dynamics: Dynamics, x: Points, args: list[Array]) -> Callable[..., Array]:
    time = jnp.zeros((), dynamics.domain.dtype)
    return lambda *jet: balance(dynamics.plain(), Course(args), x, time, *jet)


def _pairing(forces: Callable[..., Array], c: Array, jets: Array, tests: Array) -> Array:
    """The tests on the linearised forces, at the place c of the chart."""

    def linearised(jet: Array) -> Array:
        return jax.jvp(forces, (c, *[jnp.zeros_like(c)] * 2), tuple(jet))[1]

    return jnp.vdot(tests, jax.vmap(linearised)(jets))


@piece
def _gradients(
    dynamics: Dynamics, x: Points, args: list[Array], jets: Numeric, tests: Numeric
) -> Array:
    gradient, forces = jax.grad(_pairing, 1), _forces(dynamics, x, args)
    return lax.map(lambda own: gradient(forces, dynamics.domain.zero(), *own), (jets, tests))


@piece
def _lagrangians(
    inputs: PyTree, origin: Points, held: Numeric, jets: Numeric, tests: Numeric, pulls: Numeric
) -> Array:
    dynamics, x, args = inputs
    if held is not None:
        dynamics = dynamics.started(origin, args, held)
        x = dynamics.forces.on_bounds(lax.stop_gradient(x), x)
    forces, zero = _forces(dynamics, x, args), dynamics.domain.zero()
    pairings = jax.vmap(lambda *own: _pairing(forces, zero, *own))(jets, tests)
    return pairings - pulls @ forces(zero, zero, zero)
