"""NGSolve: Newton's method on the Lagrangian, with |u| = 1 at the nodes."""

import netgen.meshing
import ngsolve as ng
import numpy as np
import scipy.sparse
import skfem

from . import TOLERANCE, Answer, Run


def netgen_mesh(source: skfem.Mesh) -> ng.Mesh:
    dim = source.dim()
    mesh = netgen.meshing.Mesh(dim=dim)
    mesh.AddPoints(np.pad(source.p.T, ((0, 0), (0, 3 - dim))).copy())
    cells = source.oriented().t.T[:, [1, 0, 2, 3] if dim == 3 else [0, 1, 2]]
    facets = source.facets[:, source.boundary_facets()].T
    for name, own, data in [("inside", dim, cells), ("edge", dim - 1, facets)]:
        mesh.AddElements(own, mesh.AddRegion(name, own), np.ascontiguousarray(data), base=0)
    return ng.Mesh(mesh)


def start_values(points: np.ndarray) -> np.ndarray:
    x, y = points[:2]
    u = np.stack([2 * x, 2 * y, 1 - x**2 - y**2]) / (1 + x**2 + y**2)
    u += np.outer([0.5, 0.25, 0], np.prod(1 - 4 * points**2, axis=0))
    return u / np.linalg.norm(u, axis=0)


def harmonic_map(cells: int, mesh_type: type[skfem.Mesh], inverse: str) -> Run:
    dim = mesh_type.elem.refdom.dim()
    source = mesh_type.init_tensor(*[np.linspace(-0.5, 0.5, cells + 1)] * dim)
    mesh, start = netgen_mesh(source), start_values(source.p)
    scalar = ng.H1(mesh, order=1, dirichlet="edge")
    space = scalar**3 * scalar
    u, multiplier = space.TrialFunction()
    corners = [tuple(corner) for corner in np.eye(dim + 1, dim)]
    weight = 1 / 6 if dim == 2 else 1 / 24
    nodal = {ng.TRIG if dim == 2 else ng.TET: ng.IntegrationRule(corners, [weight] * (dim + 1))}
    (du, dm), form = space.TestFunction(), ng.BilinearForm(space)
    form += ng.InnerProduct(ng.Grad(u), ng.Grad(du)).Compile() * ng.dx
    form += (multiplier * u * du + dm * (u * u - 1) / 2).Compile() * ng.dx(intrules=nodal)

    # The multiplier starts at its least-squares value.
    a, b = scalar.TnT()
    laplace = ng.BilinearForm(ng.grad(a) * ng.grad(b) * ng.dx).Assemble()
    masses = ng.LinearForm(b * ng.dx).Assemble().vec.FV().NumPy().copy()
    tension = scipy.sparse.csr_matrix(laplace.mat.CSR()) @ start.T
    guess = np.append(start, -np.sum(start.T * tension, axis=1) / masses)
    state = ng.GridFunction(space).vec
    residual, step = state.CreateVector(), state.CreateVector()

    def run() -> Answer:
        state.FV().NumPy()[:] = guess
        factors = None
        with ng.TaskManager():
            for steps in range(1, 30):
                form.Apply(state, residual)
                form.AssembleLinearization(state)
                if factors is None or inverse != "sparsecholesky":  # the others cannot update
                    factors = form.mat.Inverse(space.FreeDofs(), inverse=inverse)
                else:
                    factors.Update()
                step.data = factors * residual
                state.data -= step
                if abs(step.FV().NumPy()[: start.size]).max() <= TOLERANCE:
                    return state.FV().NumPy()[: start.size].reshape(3, -1).T.copy(), steps
        raise RuntimeError("no convergence")

    return run


def square(cells: int, inverse: str) -> Run:
    return harmonic_map(cells, skfem.MeshTri, inverse)


def cube(cells: int, inverse: str) -> Run:
    return harmonic_map(cells, skfem.MeshTet, inverse)
