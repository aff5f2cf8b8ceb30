"""Sparse factorisations that live outside JAX, and are known to compiled code by a token."""

import itertools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, ClassVar

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import splu

# Takes a matrix with rows of size one. The result has `solve(rhs)`, and frees itself when dropped.
Backend = Callable[[scipy.sparse.csc_array], Any]

# SuperLU leaks a factorisation that is dropped on another thread than made it.
_thread = ThreadPoolExecutor(1, thread_name_prefix="jaxnewton-lu")
_tokens = itertools.count()
_factors: dict[int, tuple[Any, np.ndarray] | None] = {}


def is_saddle_point(matrix: scipy.sparse.csc_array) -> bool:
    return bool(abs(matrix.diagonal()).min() < 1e-6)


def superlu(matrix: scipy.sparse.csc_array) -> Any:
    # The given order has little fill only while pivots stay on the diagonal. On a saddle point
    # they cannot, and COLAMD bounds the fill for any choice of pivots.
    if is_saddle_point(matrix):
        return splu(matrix, permc_spec="COLAMD")
    # A node's unknowns are a supernode already. Relaxed ones add fill, without bound in this mode.
    matrix.eliminate_zeros()
    return splu(matrix, "NATURAL", 0.01, relax=1, panel_size=6, options={"SymmetricMode": True})


def definite_superlu(matrix: scipy.sparse.csc_array) -> Any:
    # Rows with positive weights leave the signs of the pivots as they are.
    factors = splu(matrix, "MMD_AT_PLUS_A", 0, relax=1, options={"SymmetricMode": True})
    if (factors.perm_r != factors.perm_c).any() or not (factors.U.diagonal() > 0).all():
        raise RuntimeError("singular or indefinite")
    return factors


class PardisoFactors:
    # Making a solver searches the disk for MKL, so emptied ones are kept.
    _idle: ClassVar[list[Any]] = []
    # The pattern last seen, and its nested dissection, which is half the cost of a factorisation.
    _order: ClassVar[dict[int, np.ndarray]] = {}

    def __init__(self, matrix: scipy.sparse.csc_array) -> None:
        import pypardiso

        self._solver = solver = self._idle.pop() if self._idle else pypardiso.PyPardisoSolver()
        self._matrix = scipy.sparse.csr_matrix(matrix, dtype=np.float64)
        solver.size_limit_storage, solver.iparm[:] = np.inf, 0
        pattern = hash((matrix.indptr.tobytes(), matrix.indices.tobytes()))
        # Matching permutes rows by their values, so no order can be kept with it.
        keeps_order = not is_saddle_point(matrix)
        if keeps_order:
            known = pattern in self._order
            solver.perm = self._order[pattern] if known else np.zeros(matrix.shape[0], np.int32)
            # Own settings; METIS; take or return the order; perturb only pivots below 1e-15, as
            # the usual 1e-13 would hide a singular matrix.
            for number, value in {1: 1, 2: 2, 5: 1 if known else 2, 10: 15}.items():
                solver.set_iparm(number, value)
        try:
            solver.factorize(self._matrix)
        except pypardiso.pardiso_wrapper.PyPardisoError as error:
            raise RuntimeError("singular") from error
        if keeps_order:
            type(self)._order = {pattern: solver.perm}

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        return self._solver.solve(self._matrix, rhs.astype(np.float64))

    def __del__(self) -> None:
        self._solver.free_memory(everything=True)
        self._idle.append(self._solver)


def factor(backend: Backend, transpose: bool, *matrix: Any) -> np.ndarray:
    token = next(_tokens) % 2**31
    arrays = [np.asarray(a) for a in matrix]
    _thread.submit(
        lambda: _factors.update({token: _factored(backend, transpose, *arrays)})
    ).result()
    return np.asarray(token, np.int32)


def succeeded(token: Any) -> np.ndarray:
    return np.asarray(_factors.get(int(np.asarray(token))) is not None)


def solve(backend: Backend, transpose: bool, token: Any, rhs: Any, *matrix: Any) -> np.ndarray:
    key, vector, arrays = int(np.asarray(token)), np.asarray(rhs), [np.asarray(a) for a in matrix]

    def work() -> np.ndarray:
        # XLA may merge two equal factorisations, and the first user then frees the second's.
        found = _factors[key] if key in _factors else _factored(backend, transpose, *arrays)
        if found is None or not np.isfinite(vector).all():
            return np.full_like(vector, np.nan)
        return found[0].solve(found[1] * vector).astype(vector.dtype)

    return _thread.submit(work).result()


def release(token: Any, result: Any) -> np.ndarray:
    key = int(np.asarray(token))
    _thread.submit(lambda: _factors.pop(key, None) and None).result()
    return np.asarray(result)


def _factored(
    backend: Backend, transpose: bool, values: np.ndarray, rows: np.ndarray, starts: np.ndarray
) -> tuple[Any, np.ndarray] | None:
    """The factors and the row weights, or None for a matrix that is singular or not finite."""
    matrix = scipy.sparse.csc_array((values, rows, starts), shape=(len(starts) - 1,) * 2, copy=True)
    matrix = matrix.T.tocsc() if transpose else matrix
    largest = np.zeros(matrix.shape[0], values.dtype)
    if np.isfinite(values).all():
        np.maximum.at(largest, matrix.indices, abs(matrix.data))
    if not largest.all():
        return None
    matrix.data /= largest[matrix.indices]
    try:
        return backend(matrix), 1 / largest
    except RuntimeError as error:
        if "singular" not in str(error):
            raise
        return None
