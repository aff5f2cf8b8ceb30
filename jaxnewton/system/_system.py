"""A problem as the solvers see it: a domain, the assembly of G on it, and a plan to factor G'."""

import dataclasses
import functools
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from .._types import Numeric
from ..drivers import (
    choose,
    closure_piece,
    compile_ahead,
    is_eager,
    may_run,
    numpy_piece,
    piece,
    xp,
)
from ..kernels import Staged, Style, probe
from ..linalg import Factors, LinearMap, Operator, Plan
from ..xla import in_memory
from ._domain import Domain
from ._equations import Equations, Matrix
from ._field import Points, StateField
from ._residual import flatten
from .assembly import Assembly, Base

# Of a matrix without entries, so many products estimate the size of each row.
_PROBES = 4


class System(Equations):
    domain: Domain
    assembly: Assembly
    plan: Plan
    is_plainly_linear: bool = eqx.field(static=True)  # in the test vector, by the form of F
    preconditioner: Staged | None = None  # (x, r, args), with r and the result like x
    diagonal: Numeric = None  # what the factors have beyond the matrix

    @property
    def is_iterative(self) -> bool:
        return self.plan.iterative

    @property
    def uses_host(self) -> bool:
        return self.plan.uses_host

    def residual(self, x: Points, xi: Points, args: list[Array]) -> Array:
        return _residual(self.domain, self.assembly, x, xi, args)

    def action(self, x: Points, args: list[Array], vector: Array) -> Array:
        """The matrix times a vector, by a `jvp`."""
        return _action(self.domain, self.assembly, x, args, vector)

    def assemble(self, x: Points, args: list[Array]) -> tuple[Array, list[Array], Array]:
        """The right-hand side, the entries of the matrix, and whether those are all of them."""
        return _assemble(self.domain, self.assembly, x, args)

    def operator(self, x: Points, args: list[Array], entries: Sequence[Array]) -> Operator:
        """The matrix in the form that a plan takes."""
        parts, remainder, diagonal = (self.domain, self.assembly), None, self.diagonal
        apply = Partial(_action, *parts, x, args)
        if entries and self.assembly.has_remainder:
            apply = Partial(_product, *parts, entries)
            remainder = _remainder(self.plain().domain, self.assembly, x, args)[0]
            diagonal = self.domain.zero() if diagonal is None else diagonal
        return Operator(
            entries,
            apply,
            Partial(Domain.constants, self.domain, x),
            Partial(System.precondition, self, x, args) if self.preconditioner else None,
            diagonal,
            remainder,
        )

    def solved(self, operator: Operator, rhs: Array, transpose: bool) -> Array:
        """Factor the operator, solve once, and release the factors."""
        factors = self.plan.factor(operator, transpose)
        return factors.release(factors.solve(self.domain.masked(rhs)))

    def linearize(self, x: Points, args: list[Array]) -> tuple[Array, Matrix, Array]:
        if self.plan.matrix_free:
            rhs, entries, complete = self.residual(x, x, args), list[Array](), xp.array(True)
        else:
            rhs, entries, complete = self.assemble(x, args)
        operator, parts = self.operator(x, args, entries), (self.domain, self.assembly)
        bound: LinearMap
        if not entries:
            times, bound = operator.apply, functools.partial(_estimated_bound, *parts, x, args)
            transposed = functools.partial(_transposed_action, self, x, args)
        else:
            times = functools.partial(_product, *parts, entries)
            transposed = functools.partial(_transposed_product, *parts, entries)
            bound = self._bound_for_branch(entries)
        if operator.remainder is not None:
            times = functools.partial(_sum, times, operator.remainder)
            transposed = functools.partial(_transposed_action, self, x, args)
            bound = functools.partial(_sum, bound, functools.partial(_sampled, operator.remainder))
        matrix = Matrix(
            times,
            transposed,
            bound,
            functools.partial(self.plan.factor, operator),
            functools.partial(self.plan.factor_definite, operator),
            entries,
            operator,
        )
        if not self.plan.iterative and 0 < self.domain.curved.sum() < len(self.domain.curved):
            matrix = matrix._replace(factor_holding=functools.partial(self._holding, operator))
        return rhs, matrix, complete

    def _holding(self, operator: Operator, holds: Array) -> Factors:
        def stiffened() -> Sequence[Array]:
            one = np.ones((), self.domain.dtype)
            factor = choose(holds, one / np.finfo(one.dtype).eps, one)
            if (masks := self.assembly.curved_diagonals(self.domain.fields)) is None:
                return operator.entries
            pairs = zip(operator.entries, masks, strict=True)
            return [own * xp.where(mask, factor, one) for own, mask in pairs]

        # In a branch, the entries would be copied in every step.
        entries = stiffened() if may_run(stiffened, holds) else operator.entries
        return self.plan.factor(operator._replace(entries=entries))

    def _bound_for_branch(self, entries: Sequence[Array]) -> LinearMap:
        """The entries must enter a branch as they are stored, or each step copies them."""
        if is_eager() or not self.plan.by_entry:
            return functools.partial(_bound, self.domain, self.assembly, entries)
        stored = [(own.reshape(len(own), -1).T, own.shape) for own in entries]

        def bound(sizes: Array) -> Array:
            # Without the barrier, the two transposes cancel across the branch's boundary.
            restored = [in_memory(own).T.reshape(shape) for own, shape in stored]
            return _bound(self.domain, self.assembly, restored, sizes)

        return bound

    def connection(self, x: Points, args: list[Array]) -> Array:
        if not self.domain.curved.any():
            return self.domain.zero()
        return _connection(self.domain, self.assembly, x, args)

    def is_linear(self, x: Points, args: list[Array]) -> Array:
        if self.is_plainly_linear:
            return np.True_  # type: ignore[return-value]
        return _test_linearity(self.domain, self.assembly, x, args)

    def compile_ahead(self, x: Points, args: list[Array]) -> None:
        if not self.plan.matrix_free:
            compile_ahead(_assemble, self.domain, self.assembly, x, args)
        compile_ahead(_residual, self.domain, self.assembly, x, x, args)
        self.domain.compile_ahead(x)

    def plain(self) -> "System":
        domain = dataclasses.replace(self.domain, style=Style.DIFFERENTIABLE)
        return dataclasses.replace(self, domain=domain)

    def covector(self, x: Points, args: list[Array]) -> Points:
        """F(x) in the surrounding space."""
        return self.assembly.covector(_base(self.plain().domain, x, args))

    def precondition(self, x: Points, args: list[Array], vector: Array) -> Array:
        assert self.preconditioner is not None
        domain = self.domain
        return domain.coordinates(x, self.preconditioner(x, domain.tangent(x, vector), args))


def _base(domain: Domain, x: Points, args: list[Array]) -> Base:
    return Base(domain.fields, domain.free, x, args, domain.style)


def _sum(first: LinearMap, second: LinearMap, vector: Array) -> Array:
    return first(vector) + second(vector)


def _sampled(apply: LinearMap, sizes: Array) -> Array:
    return abs(apply(sizes * probe(sizes.shape, sizes.dtype)))


# The pieces take no plan, so that they serve every linear solver.


@piece
def _residual(
    domain: Domain, assembly: Assembly, x: Points, xi: Points, args: list[Array]
) -> Array:
    return flatten(assembly.residual(_base(domain, x, args), xi))


@piece
def _assemble(
    domain: Domain, assembly: Assembly, x: Points, args: list[Array]
) -> tuple[Array, list[Array], Array]:
    base = _base(domain, x, args)
    rhs, entries = assembly.system(base)
    return flatten(rhs), entries, assembly.is_complete(base, entries)


@piece
def energy_at(domain: Domain, assembly: Assembly, x: Points, args: list[Array]) -> Array:
    """The value of an assembly that ignores its test vector."""
    none = [jnp.zeros((field.count, *field.test_shape), domain.dtype) for field in domain.fields]
    return assembly.evaluate(x, none, args, domain.style)


@piece
def _action(
    domain: Domain, assembly: Assembly, x: Points, args: list[Array], vector: Array
) -> Array:
    return flatten(assembly.action(_base(domain, x, args), domain.split(vector)))


@closure_piece
def _remainder(
    domain: Domain, assembly: Assembly, x: Points, args: list[Array]
) -> tuple[LinearMap, list[Array], None]:
    """The remainder as a linear map. What depends on x alone is computed only once."""

    def remainder(vector: Array) -> Array:
        return flatten(assembly.remainder(_base(domain, x, args), domain.split(vector)))

    return jax.linearize(remainder, domain.zero())[1], [domain.zero()], None


@numpy_piece
def _product(domain: Domain, assembly: Assembly, entries: Sequence[Array], vector: Array) -> Array:
    return flatten(assembly.product(entries, domain.split(vector)))


@numpy_piece
def _transposed_product(
    domain: Domain, assembly: Assembly, entries: Sequence[Array], vector: Array
) -> Array:
    return flatten(assembly.product(entries, domain.split(vector), transpose=True))


@numpy_piece
def _bound(domain: Domain, assembly: Assembly, entries: Sequence[Array], sizes: Array) -> Array:
    return flatten(assembly.product(list(map(abs, entries)), domain.split(sizes)))


@piece
def _transposed_action(system: System, x: Points, args: list[Array], vector: Array) -> Array:
    return jax.vjp(functools.partial(system.plain().action, x, args), vector)[1](vector)[0]


@piece
def _estimated_bound(
    domain: Domain, assembly: Assembly, x: Points, args: list[Array], sizes: Array
) -> Array:
    def largest(seed: Array, so_far: Array) -> Array:
        terms = _action(domain, assembly, x, args, sizes * probe(sizes.shape, domain.dtype, seed))
        return jnp.maximum(so_far, abs(terms))

    return lax.fori_loop(0, _PROBES, largest, jnp.zeros_like(sizes))


@piece
def _connection(domain: Domain, assembly: Assembly, x: Points, args: list[Array]) -> Array:
    def row_sums(field: StateField, y: Array, force: Array) -> Array:
        def tested(k: Array, c: Array) -> Array:
            return jnp.vdot(force, field.test(y, y + field.tangent(y, c), k, args))

        zero = jnp.zeros(field.dim, domain.dtype)
        return abs(jax.jacfwd(jax.grad(tested), 1)(zero, zero)).sum(axis=1)

    forces = assembly.covector(_base(domain, x, args))
    return domain.masked(flatten(domain.nodewise(row_sums, x, forces)))


@piece
def _test_linearity(domain: Domain, assembly: Assembly, x: Points, args: list[Array]) -> Array:
    return assembly.is_linear(_base(domain, x, args))
