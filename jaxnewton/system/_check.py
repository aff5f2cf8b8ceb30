"""Test the user's own functions against what the method assumes of them."""

import dataclasses
from collections import OrderedDict
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._types import Args, Flag, State
from ..drivers import compiled
from ..geometry import TOLERANCE
from ..kernels import probe
from ..linalg import TooLarge, host_errors
from ._field import Geometry, Points, geometries
from ._linearize import WRONG_COUPLING
from ._prepare import NO_FACTORS, Prepared, prepare
from ._problem import Problem, has_energy
from ._singular import SINGULAR, SYMMETRY, null_directions, null_directions_in_words, sensitivity
from ._system import System
from .constraints import Constrained, inspect
from .symmetries import Symmetric, faults_of_generators

_NODES_SAMPLED = 32


class Finding(NamedTuple):
    topic: str
    ok: bool
    text: str


@dataclasses.dataclass(frozen=True, repr=False)
class Report:
    """The findings of `check`. Printed, it shows one line for each test."""

    findings: tuple[Finding, ...]

    @property
    def failures(self) -> list[str]:
        """The topics of the tests that failed."""
        return list(dict.fromkeys(finding.topic for finding in self.findings if not finding.ok))

    @property
    def ok(self) -> bool:
        """Whether all tests passed."""
        return not self.failures

    def __repr__(self) -> str:
        return "\n".join(
            f"{'ok' if ok else 'FAIL':<4}  {topic:<10}  {text}" for topic, ok, text in self.findings
        )


def check(problem: Problem, x: State, args: Args = None) -> Report:
    """Test a problem's own functions at a point. It stops where later tests would mean nothing.

    Args:
        problem: what to test.
        x: any point, such as a start or the last iterate of a failed solve.
        args: any pytree, passed on to the residual.

    Returns:
        A `Report`.

    Examples:
        >>> careless = jn.Problem(lambda x, e, args: x * e - 1, jn.Euclidean())
        >>> jn.check(careless, 2.0).failures
        ['linear']
    """
    with host_errors():
        return Report(tuple(_findings(problem, x, args)))


def _finding(topic: str, good: str, *faults: tuple[Flag, str]) -> Finding:
    found = [text for passed, text in faults if not passed]
    return Finding(topic, not found, " ".join(found) or good)


def _findings(problem: Problem, x: State, args: Args) -> Iterator[Finding]:
    try:
        try:
            prepared = prepare(problem, x, args, constrained=None, sliced=True)
        except TooLarge:
            prepared = prepare(problem, x, args, NO_FACTORS, constrained=None, sliced=True)
    except (ValueError, TypeError) as error:
        yield Finding("shapes", False, str(error))
        return
    yield Finding("shapes", True, "x fits the manifold, and the residual is a scalar.")
    system, points, numbers = prepared.inputs

    index, node = system.domain.first_stray(points)
    field = system.domain.fields[index]
    off = f"Node {node} of {field.name} is not on {field.description}."
    yield _finding("manifold", "x is on the manifold.", (index < 0, off))
    if index >= 0:
        return

    for geometry, field, y in zip(geometries(problem), system.domain.fields, points, strict=False):
        sample = y[:: -(-field.count // _NODES_SAMPLED)]
        yield from _geometry_findings(geometry, sample, args)

    if isinstance(system, Constrained):
        system, points, faults, remark = inspect(system, points, numbers)  # type: ignore[assignment]
        yield _finding("constraint", remark, *((False, fault) for fault in faults))
        if faults:
            return
        built = dataclasses.replace(prepared.built, system=system)
        prepared = prepared._replace(built=built, x=points)

    finite, linear = _test_residual(system, points, numbers)
    yield _finding(
        "finite", "The residual is finite.", (finite, "The residual is NaN or infinite.")
    )
    if not finite:
        return
    fault = "The residual is not linear in e: every summand needs e exactly once."
    yield _finding("linear", "The residual is linear in e.", (linear, fault))
    if not linear:
        return
    if isinstance(system, Symmetric):
        findings = list(_symmetry_findings(problem, system, points, numbers))
        yield from findings
        if not all(finding.ok for finding in findings):
            return
    yield from _matrix_findings(prepared)


def _symmetry_findings(
    problem: Problem, system: Symmetric, x: Points, args: list[Array]
) -> Iterator[Finding]:
    for number, faults in enumerate(faults_of_generators(system, x, args, has_energy(problem))):
        texts = ((False, f"symmetries[{number}] {fault}") for fault in faults)
        yield _finding("symmetry", f"symmetries[{number}] leaves the problem as it is.", *texts)
    if (rank := int(system.generators.basis(system.domain, x)[0].any(axis=1).sum())) <= number:
        yield Finding("symmetry", True, f"At x, the orbit has only dimension {rank}.")


def _geometry_findings(geometry: Geometry, sample: Array, args: Args) -> Iterator[Finding]:
    manifold, name, dtype = geometry.manifold, geometry.name, sample.dtype
    tolerance = max(10 * TOLERANCE, float(jnp.finfo(dtype).eps) ** 0.5)

    def close(a: Array, b: Array) -> Array:
        return abs(a - b).max() <= tolerance * jnp.maximum(abs(a).max(), abs(b).max())

    def axioms(y: Array, c: Array, k: Array) -> dict[str, Array]:
        size = manifold.magnitude(y)
        v = manifold.tangent(y, c / jnp.linalg.norm(c)) * jnp.where(size > 0, size, 1)
        at_zero, velocity = jax.jvp(lambda v: manifold.retract(y, v), (0 * v,), (v,))
        y_new = manifold.retract(y, 0.05 * v)
        e = geometry.test_vector(y, k, args)
        moved = geometry.carry(y, y_new, e, args)
        fibre = jax.vjp(lambda k: geometry.test_vector(y_new, k, args), k)[1]
        basis = jax.vmap(fibre)(jnp.eye(e.size, dtype=dtype).reshape(-1, *e.shape))[0]
        q, _ = jnp.linalg.qr(basis)
        return {
            "R(0) is not x.": close(at_zero, y),
            "R'(0) is not the identity.": close(velocity, v),
            "It leaves the manifold.": manifold.defect(y_new) <= tolerance,
            "The tangent basis is not orthonormal.": close(
                manifold.norm(y, manifold.tangent(y, c)), jnp.linalg.norm(c)
            ),
            "V(y, y) is not the identity.": close(geometry.carry(y, y, e, args), e),
            "It is not linear in e.": close(geometry.carry(y, y_new, -2 * e, args), -2 * moved),
            "It misses the new fibre.": close(q @ (moved.ravel() @ q), moved.ravel()),
        }

    c, k = (probe((len(sample), manifold.dim), dtype, seed) for seed in (0, 1))
    results = jax.jit(jax.vmap(lambda *a: OrderedDict(axioms(*a))))(sample, c, k)
    faults = [(passed.all(), f"{name}: {text}") for text, passed in results.items()]
    yield _finding("retraction", f"The retraction of {name} meets its axioms.", *faults[:4])
    yield _finding("transport", f"The transport of {name} meets its axioms.", *faults[4:])


@compiled
def _test_residual(system: System, x: Points, args: list[Array]) -> tuple[Array, Array]:
    covector = system.covector(x, args)
    e = [probe(own.shape, own.dtype) for own in covector]
    # The gradient of a linear form is the same everywhere.
    elsewhere = jax.grad(lambda e: system.assembly.evaluate(x, e, args))(e)
    size = jnp.stack([abs(own).max() for own in covector]).max()
    change = jnp.stack([abs(a - b).max() for a, b in zip(covector, elsewhere, strict=True)]).max()
    constant = ~(change > 1e-3 * size + jnp.finfo(system.domain.dtype).tiny) | (size == 0)
    return jnp.isfinite(system.residual(x, x, args)).all(), constant & system.is_linear(x, args)


@compiled
def _test_matrix(
    system: System, x: Points, args: list[Array], lengths: np.ndarray
) -> dict[str, Array]:
    rhs, _, complete = system.linearize(x, args)
    magnitudes = system.domain.magnitudes(x)
    scales = jnp.where(magnitudes > 0, magnitudes, 1)
    room = system.domain.room(x)
    c = jnp.clip(system.domain.scaled_probe(scales), -room, room)
    slope = system.action(x, args, c)

    def remainder(t: Array) -> Array:
        return abs(
            system.residual(x, system.domain.retract(x, t * c), args) - rhs - t * slope
        ).max()

    return {
        "complete": complete,
        "finite": jnp.isfinite(slope).all(),
        "remainders": jax.lax.map(remainder, lengths),
        "size": abs(slope).max() + abs(rhs).max(),
    }


def _matrix_findings(prepared: Prepared) -> Iterator[Finding]:
    system, x, args = prepared.inputs
    eps = np.finfo(system.domain.dtype).eps
    lengths = np.geomspace(0.1, 10 * eps**0.5, 7).astype(system.domain.dtype)
    results = jax.device_get(_test_matrix(system, x, args, lengths))
    fault = "The derivative of the residual is NaN or infinite, as that of norm is at zero."
    yield _finding("derivative", "The Newton matrix is finite.", (results["finite"], fault))
    if not results["finite"]:
        return

    remainders = results["remainders"]
    telling = np.isfinite(remainders) & (remainders > 1000 * eps * results["size"])
    if telling.sum() < 2:
        yield Finding("taylor", True, "The Newton matrix predicts the residual to round-off.")
    else:
        order = np.polyfit(np.log(lengths[telling][-3:]), np.log(remainders[telling][-3:]), 1)[0]
        fault = (
            f"The Taylor remainder has order {order:.1f}, not 2. x is at a kink, or a derivative "
            "is wrong: look at stop_gradient, custom rules and the retraction."
        )
        yield _finding(
            "taylor", f"The Taylor remainder has order {order:.1f}.", (order > 1.7, fault)
        )

    if not results["complete"]:
        yield Finding("coupling", False, WRONG_COUPLING)
    elif system.plan.matrix_free and prepared.built.pattern.full:
        yield Finding("singular", True, "Not tested: the problem is too large for a dense matrix.")
    elif (error := float(sensitivity(system, x, args))) <= SINGULAR:
        where = " across the orbits" * isinstance(system, Symmetric)
        good = f"The matrix is regular{where}: round-off moves x by about {error:.0e} of its size."
        yield Finding("singular", True, good)
    else:
        count = null_directions_in_words(null_directions(prepared))
        yield Finding("singular", False, f"The Newton matrix is singular at x{count}. {SYMMETRY}")
