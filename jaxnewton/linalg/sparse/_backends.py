"""Factorisations by rslab and SuperLU.

A backend returns an object with `solve(rhs)` that frees itself when dropped, or None if it cannot
factor the matrix. One for definite matrices returns None for all others.
"""

import dataclasses
import types
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import rslab
import scipy.sparse
from scipy.sparse.linalg import spilu, splu

from .._interface import LinearSolver
from ._structure import Structure

_MANY_ZEROS = 1 / 5  # of a triangle: fewer would not shorten the factorisation by much
_FACTORS_AN_ANALYSIS = 12  # that take as long, or longer
_WORTH_A_SEARCH = 2e4  # multiplications in the factors, for each entry of the matrix


class FactorJob(NamedTuple):
    """A matrix for a backend to factor."""

    matrix: scipy.sparse.csc_array  # with rows and columns of size about one
    structure: Structure
    symmetric: bool
    interrupt: rslab.Interrupt

    @property
    def is_saddle_point(self) -> bool:
        return bool(abs(self.matrix.diagonal()).min() < 1e-6)


Factorisation: TypeAlias = Any  # a library's object with `solve(rhs)`, or None after a failure
Backend = Callable[[FactorJob], Factorisation]


class _Analysis(NamedTuple):
    symbolic: Any
    peak_bytes: int

    @classmethod
    def of(cls, matrix: scipy.sparse.csc_array, **settings: Any) -> "_Analysis":
        symbolic = rslab.analyze(matrix, **settings)
        return cls(symbolic, symbolic.memory_plan("float64")["peak_bytes"])


class _Triangle:
    """The entries that LDLᵀ reads, and their analysis.

    Many may be zero in every matrix, as across the hypotenuses of right triangles. Once that has
    cost as much as an analysis, they are left out, for each matrix in which they are still zero.
    """

    def __init__(self, job: FactorJob) -> None:
        self._whole = _Analysis.of(job.matrix, path="ldlt"), job.structure.lower
        self._thin: tuple[_Analysis, np.ndarray] | None = None
        self._zeros = np.flatnonzero(job.matrix.indices > job.structure.columns)
        self._count = 0

    def of(self, job: FactorJob) -> tuple[_Analysis, np.ndarray]:
        values, lower = job.matrix.data, job.structure.lower
        if self._thin is not None:
            return self._whole if values.take(self._zeros).any() else self._thin
        if len(self._zeros) >= _MANY_ZEROS * len(lower):
            self._count += 1
            if self._count > _FACTORS_AN_ANALYSIS:
                kept = np.setdiff1d(lower, self._zeros, assume_unique=True)
                places = job.matrix.indices[kept], job.structure.columns[kept]
                thin = scipy.sparse.csc_array((np.ones(len(kept)), places), job.matrix.shape)
                self._thin = _Analysis.of(thin, path="ldlt"), kept
                return self.of(job)
            self._zeros = self._zeros[values.take(self._zeros) == 0]
        return self._whole


def ldlt(job: FactorJob) -> Factorisation:
    if not job.symmetric:
        return None
    analysis, places = job.structure.once("ldlt", lambda: _Triangle(job)).of(job)
    return _rslab(analysis, job.matrix.data.take(places), job.interrupt)


def definite_ldlt(job: FactorJob) -> Factorisation:
    return _if_definite(ldlt(job))


@dataclasses.dataclass(frozen=True)
class UserBackend:
    """The backend of a user's solver."""

    solver: LinearSolver
    is_definite: bool

    def __call__(self, job: FactorJob) -> Factorisation:
        factor = self.solver.factor_definite if self.is_definite else self.solver.factor
        solve = factor(job.matrix.copy())  # which a library may sort or overwrite
        if solve is NotImplemented:
            return definite_ldlt(job)
        if not (solve is None or callable(solve)):
            raise TypeError(
                f"{factor.__qualname__} must return a function or None, not {solve!r:.80}."
            )
        return solve and types.SimpleNamespace(solve=lambda rhs: solve(rhs.copy()))


def shifted_ldlt(matrix: scipy.sparse.csc_array) -> Callable[[float], Factorisation]:
    """For a symmetric matrix: from s to the factors of matrix + s I, or None if they fail."""
    diagonal = matrix.diagonal()
    lower = (scipy.sparse.tril(matrix, -1) + scipy.sparse.eye_array(len(diagonal))).tocsc()
    lower.sort_indices()
    # This analysis serves few factorisations, so a search for the best order seldom pays.
    analysis = _Analysis.of(lower, path="ldlt", ordering="amd")
    if _work(analysis.symbolic) > _WORTH_A_SEARCH * lower.nnz:
        analysis = _Analysis.of(lower, path="ldlt")

    def factor(shift: float) -> Factorisation:
        lower.data[lower.indptr[:-1]] = diagonal + shift
        return _rslab(analysis, lower.data)

    return factor


def factor_work(graph: scipy.sparse.csr_array) -> float:
    """About the multiplications in the LDLᵀ factors of a matrix with this symmetric pattern."""
    return _work(rslab.analyze(graph.T.astype(np.float32), path="ldlt", ordering="amd"))


def _work(symbolic: Any) -> float:
    pivots, rows = np.array(symbolic.front_dims, float).reshape(-1, 2).T
    return float(np.sum(rows**3 - (rows - pivots) ** 3) / 6)


def _if_definite(factors: Factorisation) -> Factorisation:
    # Pivots that are all positive have not grown, so this inertia can be trusted.
    return factors if factors is not None and factors.inertia[0] == factors.n else None


def lu(job: FactorJob) -> Factorisation:
    # Without a diagonal, the analysis matches rows to columns by the values that it first sees.
    matching = job.is_saddle_point
    analysis = job.structure.once(
        ("lu", matching), lambda: _Analysis.of(job.matrix, path="lu", matching=matching)
    )
    return _rslab(analysis, job.matrix.data, job.interrupt)


def delayed_lu(job: FactorJob) -> Factorisation:
    """LU with an analysis of these very values, and a wider search for pivots."""
    analysis = _Analysis.of(job.matrix, path="lu", delayed_pivots=True)
    return _rslab(analysis, job.matrix.data, job.interrupt)


def _rslab(
    analysis: _Analysis, values: np.ndarray, interrupt: rslab.Interrupt | None = None
) -> Factorisation:
    # Rust ends the process when an allocation fails. So ask for the memory first, untouched.
    needed = analysis.peak_bytes
    try:
        np.empty(needed, np.uint8)
    except MemoryError:
        raise out_of_memory(f"rslab needs {needed / 1e9:,.1f} GB") from None
    try:
        return analysis.symbolic.factor(values, **({"interrupt": interrupt} if interrupt else {}))
    except RuntimeError as error:
        if "rank-deficient" not in str(error) and "singular" not in str(error):
            raise
        return None


class _Permuted(NamedTuple):
    factors: Factorisation
    order: np.ndarray

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        x = np.empty_like(rhs)
        x[self.order] = self.factors.solve(rhs[self.order])
        return x


def superlu(job: FactorJob) -> Factorisation:
    # The order by nodes has little fill only while pivots stay on the diagonal. On a saddle point
    # they cannot, and COLAMD bounds the fill for any choice of pivots.
    if job.is_saddle_point:
        return _splu(job.matrix, "COLAMD")
    return _superlu_by_node(job, pivot_threshold=0.01)


def definite_superlu(job: FactorJob) -> Factorisation:
    if (result := _superlu_by_node(job, pivot_threshold=0)) is None:
        return None
    on_diagonal = (result.factors.perm_r == result.factors.perm_c).all()
    return result if on_diagonal and (result.factors.U.diagonal() > 0).all() else None


def _superlu_by_node(job: FactorJob, pivot_threshold: float) -> _Permuted | None:
    order = job.structure.once("superlu", lambda: _minimum_degree_order(job))
    matrix = job.matrix[:, order][order]
    matrix.eliminate_zeros()
    # A node's unknowns are a supernode already. Relaxed ones add fill, without bound in this mode.
    options = {"SymmetricMode": True}
    factors = _splu(matrix, "NATURAL", pivot_threshold, relax=1, panel_size=6, options=options)
    return None if factors is None else _Permuted(factors, order)


def _splu(*arguments: Any, **options: Any) -> Factorisation:
    try:
        return splu(*arguments, **options)
    except (MemoryError, RuntimeError) as error:
        if isinstance(error, MemoryError) or "alloc" in str(error).lower():
            raise out_of_memory("SuperLU could not get enough") from error
        if "singular" not in str(error):
            raise
        return None


def _minimum_degree_order(job: FactorJob) -> np.ndarray:
    """SuperLU's order of the nodes, which SciPy offers only as part of a factorisation."""
    nodes = np.unique(job.structure.nodes, return_inverse=True)[1]
    edges = nodes[job.matrix.indices], nodes[job.structure.columns]
    graph = scipy.sparse.csc_array((np.ones(job.matrix.nnz, bool), edges)).astype(float)
    dominant = scipy.sparse.diags_array(np.diff(graph.indptr) + 2.0) - graph
    factors = spilu(
        dominant.tocsc(),
        drop_tol=1.0,
        fill_factor=1,
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0,
        relax=1,
        options={"SymmetricMode": True},
    )
    return np.argsort(factors.perm_c[nodes], kind="stable")


def out_of_memory(cause: str) -> MemoryError:
    return MemoryError(
        f"Out of memory for the factors of the Newton matrix: {cause}. "
        "linear_solver=Krylov() needs far less."
    )
