"""Pymanopt's trust regions, with the gradient and the Hessian derived by hand or by JAX."""

import functools
from typing import Any

import numpy as np
import pymanopt
import scipy.sparse

from . import CAP, PENALTIES, Answer, Run, obstacle_start, with_ends


def obstacle(n: int) -> Run:
    start, h = obstacle_start(n)
    manifold = pymanopt.manifolds.Oblique(3, n)
    ends = start[:1].T, start[-1:].T

    def laplacian(y: np.ndarray, first: np.ndarray | float, last: np.ndarray | float) -> np.ndarray:
        return -np.diff(y, 2, prepend=first, append=last) / h

    def penalised(p: float) -> pymanopt.Problem:
        @pymanopt.function.numpy(manifold)
        def cost(y: np.ndarray) -> float:
            stretch = np.sum(np.diff(y, prepend=ends[0], append=ends[1]) ** 2) / h
            return (stretch + h * p * np.sum(np.maximum(0, y[2] - CAP) ** 2)) / 2

        @pymanopt.function.numpy(manifold)
        def gradient(y: np.ndarray) -> np.ndarray:
            g = laplacian(y, *ends)
            g[2] += h * p * np.maximum(0, y[2] - CAP)
            return g

        @pymanopt.function.numpy(manifold)
        def hessian(y: np.ndarray, v: np.ndarray) -> np.ndarray:
            w = laplacian(v, 0, 0)
            w[2] += h * p * (y[2] > CAP) * v[2]
            return w

        return pymanopt.Problem(
            manifold, cost, euclidean_gradient=gradient, euclidean_hessian=hessian
        )

    problems = [penalised(p) for p in PENALTIES]
    optimizer = pymanopt.optimizers.TrustRegions(min_gradient_norm=1e-8, verbosity=0)

    def run() -> Answer:
        y, steps = start[1:-1].T, 0
        for problem in problems:
            result = optimizer.run(problem, initial_point=y)
            y, steps = result.point, steps + result.iterations
        return with_ends(y.T, start), steps

    return run


def _minimiser(problem: pymanopt.Problem, start: Any, tolerance: float) -> Run:
    optimizer = pymanopt.optimizers.TrustRegions(min_gradient_norm=tolerance, verbosity=0)

    def run() -> Answer:
        result = optimizer.run(problem, initial_point=start)
        return np.array(result.cost), result.iterations

    return run


def thomson(n: int) -> Run:
    from problems.thomson import build

    manifold = pymanopt.manifolds.Oblique(3, n)

    @functools.lru_cache(2)  # the inner iteration asks for many products at one point
    def powers(key: bytes) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        y = np.frombuffer(key).reshape(3, n)
        squares = 2 - 2 * y.T @ y
        np.fill_diagonal(squares, np.inf)
        first = 1 / np.sqrt(squares)
        third = first / squares
        return first, third, third / squares

    @pymanopt.function.numpy(manifold)
    def cost(y: np.ndarray) -> float:
        return powers(y.tobytes())[0].sum() / 2

    @pymanopt.function.numpy(manifold)
    def gradient(y: np.ndarray) -> np.ndarray:
        return y @ powers(y.tobytes())[1]

    @pymanopt.function.numpy(manifold)
    def hessian(y: np.ndarray, v: np.ndarray) -> np.ndarray:
        (_, third, fifth), turn = powers(y.tobytes()), v.T @ y
        return v @ third + 3 * y @ (fifth * (turn + turn.T))

    problem = pymanopt.Problem(
        manifold, cost, euclidean_gradient=gradient, euclidean_hessian=hessian
    )
    return _minimiser(problem, build(n)[1].T.copy(), 1e-6)


class _Poses(pymanopt.manifolds.Product):
    def __init__(self, n: int) -> None:
        manifolds = pymanopt.manifolds
        super().__init__([manifolds.Euclidean(n, 3), manifolds.SpecialOrthogonalGroup(3, k=n)])

    def embedding(self, point: Any, tangent: Any) -> list[np.ndarray]:
        """A product would hand the Hessian a skew matrix, and so lose quadratic convergence."""
        return [tangent[0], point[1] @ tangent[1]]


def pose_graph(n: int) -> Run:
    """The misfit is ‖M X‖², for a sparse M and the rows X of all positions and all Rᵀ."""
    from problems import pose_graph as graph

    data, identity = graph.survey(n), scipy.sparse.eye_array(4 * n, format="csr")
    (a, b), count = data.edges.T, len(data.edges)

    def frames(poses: np.ndarray) -> Any:
        return identity[(n + 3 * poses[:, None] + np.arange(3)).ravel()]

    def blocks(matrices: np.ndarray) -> Any:
        return scipy.sparse.bsr_array((matrices, np.arange(count), np.arange(count + 1)))

    moved = identity[b] - identity[a] - blocks(data.shifts[:, None]) @ frames(a)
    turned = frames(b) - blocks(data.turns.mT) @ frames(a)
    M = scipy.sparse.vstack([moved / graph.SIGMA_T, turned / graph.SIGMA_R / 2**0.5]).tocsr()
    Q = (2 * M.T @ M).tocsr()
    manifold = _Poses(n)

    def rows(r: np.ndarray, R: np.ndarray) -> np.ndarray:
        return np.vstack([r, R.mT.reshape(-1, 3)])

    def product(r: np.ndarray, R: np.ndarray) -> list[np.ndarray]:
        result = Q @ rows(r, R)
        return [result[:n], result[n:].reshape(n, 3, 3).mT]

    numpy = pymanopt.function.numpy(manifold)
    problem = pymanopt.Problem(
        manifold,
        numpy(lambda r, R: np.sum((M @ rows(r, R)) ** 2)),
        euclidean_gradient=numpy(product),
        euclidean_hessian=numpy(lambda r, R, dr, dR: product(dr, dR)),
    )
    start = graph.odometry(data)
    return _minimiser(problem, [start["r"], start["R"]], 1e-2)


def _by_autodiff(manifold: Any, cost: Any) -> pymanopt.Problem:
    """Through Pymanopt's JAX back end, from a compiled energy."""
    import jax

    return pymanopt.Problem(manifold, pymanopt.function.jax(manifold)(jax.jit(cost)))


def thomson_by_autodiff(n: int) -> Run:
    from problems.thomson import build

    i, j = np.triu_indices(n, 1)
    problem = _by_autodiff(
        pymanopt.manifolds.Oblique(3, n), lambda y: ((2 - 2 * (y.T @ y)[i, j]) ** -0.5).sum()
    )
    return _minimiser(problem, build(n)[1].T.copy(), 1e-6)


def pose_graph_by_autodiff(n: int) -> Run:
    import jax

    from problems import pose_graph as graph

    data = graph.survey(n)

    def cost(r: Any, R: Any) -> Any:
        ends = {"r": r[data.edges], "R": R[data.edges]}
        return jax.vmap(graph.misfit)(ends, (data.shifts, data.turns), None).sum()

    start = graph.odometry(data)
    return _minimiser(_by_autodiff(_Poses(n), cost), [start["r"], start["R"]], 1e-2)
