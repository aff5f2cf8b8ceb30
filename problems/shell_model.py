"""A geometrically exact shell: a displacement u in R³, and a director d on the sphere.

`build` takes any surface mesh of triangles or quadrilaterals, a material, supports and loads:

    strip = build(
        mesh,
        Material(young=1.2e6, poisson=0, thickness=0.1),
        supports={"root": CLAMPED},
        loads=[LineForce("tip", [0, 0, 4])],
    )
    x = jn.solve(strip.problem, strip.rest, 1.0).value  # args is the factor of all loads
    strip.displacement(x, [10, 0, 0])

The strains are Naghdi's, and u and d are quadratic. Such cells would lock if they were thin, so the
membrane and shear strains are replaced by their parts in smaller spaces, as in the MITC elements.
That leaves no motion without energy but the rigid ones.
"""

import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import skfem
from jax import Array
from numpy.typing import ArrayLike
from skfem.quadrature import get_quadrature

import jaxnewton as jn
from jaxnewton import fem

State = dict[str, Any]  # u and d, at each node


class Material(NamedTuple):
    """Each is a number, or an array with one for each cell."""

    young: ArrayLike
    poisson: ArrayLike
    thickness: ArrayLike


class Support(NamedTuple):
    """The axes along which the displacement and the director are held, such as "xz"."""

    displacement: str = ""
    director: str = ""


CLAMPED, PINNED = Support("xyz", "xyz"), Support("xyz")


def symmetry(axis: str) -> Support:
    """For an edge in a plane of symmetry, which is normal to this axis."""
    return Support(axis, axis)


class Force(NamedTuple):
    """A dead force at the node that lies at this point of space."""

    point: ArrayLike
    vector: ArrayLike


class LineForce(NamedTuple):
    """A dead force on a named edge, for each unit of its length at rest."""

    edge: str
    vector: ArrayLike

    def work(self, u: State, v: State) -> Array:
        return v["u"].value @ np.asarray(self.vector, float)


class AreaForce(NamedTuple):
    """A dead force for each unit of area at rest, such as a weight: everywhere, or on a region."""

    vector: ArrayLike
    region: str | None = None

    def work(self, u: State, v: State) -> Array:
        return v["u"].value @ np.asarray(self.vector, float)


class Moment(NamedTuple):
    """A moment about a fixed axis, for each unit of a named edge's length. It has no energy."""

    edge: str
    vector: ArrayLike

    def work(self, u: State, v: State) -> Array:
        d = u["d"].value
        return jnp.cross(d, v["d"].value) @ np.asarray(self.vector, float) / (d @ d)


class Pressure(NamedTuple):
    """It follows the surface, and pushes it the way that the directors point. It has no energy."""

    value: float
    region: str | None = None

    def work(self, u: State, v: State, normal: Array) -> Array:
        # Each row of `a` is the image of a tangent, and that of `b` of one at a right angle to it.
        a = (np.eye(3) - jnp.outer(normal, normal) + u["u"].grad).T
        b = jnp.cross(normal[None], np.eye(3)) @ a
        return self.value * jnp.cross(a, b).sum(axis=0) @ v["u"].value / 2


Load = Force | LineForce | AreaForce | Moment | Pressure


class Shell(NamedTuple):
    problem: jn.Problem  # its args is the factor of all loads
    rest: State
    spaces: dict[str, fem.Space]
    element: "Element"
    cells: tuple[np.ndarray, np.ndarray]  # the data of each, for its energy

    def displacement(self, x: State, point: Any) -> Array:
        """Of the node that lies at this point at rest. x may be a stack of states."""
        return x["u"][..., self.spaces["u"].node_at(point), :]

    def resultants(self, x: State) -> tuple[Array, Array]:
        """The membrane forces and the moments for each unit of length: their means over each cell.

        Both have the shape (cells, 3, 3), and refer to the directions at rest.
        """
        nodal = {name: own[self.spaces[name].cells] for name, own in x.items()}
        return jax.jit(jax.vmap(self.element.resultants))(nodal, self.cells)


def build(
    mesh: skfem.Mesh,
    material: Material,
    supports: Mapping[Any, Support],
    loads: Sequence[Load],
    shape: Callable[[np.ndarray], Any] | None = None,
) -> Shell:
    """The shell on a mesh in space or in the plane, with straight or curved cells.

    `supports` maps parts to what is held there. A part is the name of an edge or a region, a
    predicate of a point of space, or the point of a node, as a tuple. `shape` takes the points of
    the mesh, as an array (dim, nodes), to those of the surface, and so curves its cells.
    """
    named = fem.Space(mesh, jn.Euclidean(), 2)
    surface = _curved(mesh, named.points, shape)
    nodes = fem.Space(surface, jn.Euclidean(), 2)
    fixed = {name: np.zeros(nodes.points.shape, bool) for name in "ud"}
    for part, support in supports.items():
        is_point = isinstance(part, tuple) and not isinstance(part[0], str)
        own = (
            nodes.node_at(part) if is_point else (nodes if callable(part) else named).nodes_on(part)
        )
        for mask, axes in zip(fixed.values(), support, strict=True):
            if set(axes) - set("xyz"):
                raise ValueError(f'The axes of a support are among "xyz", not {axes!r}.')
            mask[own] |= np.array([axis in axes for axis in "xyz"])
    spaces = {
        "u": fem.Space(surface, jn.Euclidean(3), 2, fixed["u"]),
        "d": fem.Space(surface, jn.Sphere(3), 2, fixed["d"]),
    }
    directors = _directors(nodes, fixed["d"] & ~fixed["d"].all(axis=1, keepdims=True))
    for load in loads:
        _check(load, named, directors)
    element, rest = _element(surface), {"u": np.zeros_like(directors), "d": directors}
    cells = _cells(element, nodes, directors, material)
    elastic = jn.Term(lambda x, cell, _: element.energy(x, cell), nodes.cells, cells)
    return Shell(_problem(elastic, loads, spaces), rest, spaces, element, cells)


class Element(NamedTuple):
    """A reference cell. Strains have eight entries: membrane 11, 22, 12, bending alike, shear 1, 2.

    Each is linear in the changes of the products xᵢ·xⱼ and xᵢ·dⱼ of nodal vectors. So is its
    assumed part, and a cell needs only a few products of matrices.
    """

    weights: np.ndarray
    slopes: np.ndarray  # of the shape functions: (2, points, nodes)
    assumed: np.ndarray  # from the products to the strains: (points, 8, nodes, 2 nodes)

    def strains(self, x: State, rest: Array) -> Array:
        """`rest` has the nodes, and then their directors."""
        count = len(x["u"])
        change = jnp.vstack([x["u"] - x["u"][:1], x["d"] - rest[count:]])
        halfway = rest + change / 2  # so that no digits cancel
        products = jnp.hstack([halfway, change])[:count] @ jnp.hstack([change, halfway]).T
        return jnp.tensordot(self.assumed, products, 2)

    def energy(self, x: State, cell: tuple[Array, Array]) -> Array:
        rest, stiffness = cell
        strains = self.strains(x, rest)
        return jnp.vdot(strains, jnp.einsum("qij,qj->qi", stiffness, strains)) / 2

    def resultants(self, x: State, cell: tuple[Array, Array]) -> tuple[Array, Array]:
        rest, stiffness = cell
        tangents = self.slopes @ rest[: len(x["u"])]
        area = self.weights @ jnp.linalg.norm(jnp.cross(*tangents), axis=1)
        stresses = jnp.einsum("qij,qj->qi", stiffness, self.strains(x, rest)) / area
        tensors = stresses[:, np.array([[[0, 2], [2, 1]], [[3, 5], [5, 4]]])]
        forces, moments = jnp.einsum("qkab,aqi,bqj->kij", tensors, tangents, tangents)
        return forces, moments


def _element(mesh: skfem.Mesh) -> Element:
    points, weights = get_quadrature(mesh.refdom, 4)
    points, assumed = (_on_triangle if len(mesh.t) == 3 else _on_square)(points, weights)
    values, slopes = _shape_functions(mesh, points)
    pairs = np.einsum("aqi,bqj->abqij", slopes, [*slopes, values])
    metric = np.array([pairs[0, 0], pairs[1, 1], pairs[0, 1] + pairs[1, 0]])
    of_x, of_d = np.pad(metric / 2, [(0, 5), *[(0, 0)] * 3]), [0 * metric, metric, pairs[:, 2]]
    strains = np.tensordot(assumed, np.concatenate([of_x, np.concatenate(of_d)], axis=-1), 2)
    return Element(weights, slopes[:, : len(weights)], strains.swapaxes(0, 1))


def _shape_functions(mesh: skfem.Mesh, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    tables = [mesh.elem().lbasis(points, i) for i in range(len(mesh.elem.doflocs))]
    return np.stack([own for own, _ in tables], -1), np.stack([own for _, own in tables], -1)


def _on_square(points: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Along the directions that it measures, a membrane or shear strain is made linear."""
    assumed = np.zeros((8, len(weights)) * 2)
    degrees = [(1, 2), (2, 1), (1, 1), (2, 2), (2, 2), (2, 2), (1, 2), (2, 1)]
    for entry, own in enumerate(degrees):
        basis = np.polynomial.polynomial.polyvander2d(points[0], points[1], own)
        moments = basis.T * weights
        assumed[entry, :, entry] = basis @ np.linalg.solve(moments @ basis, moments)
    return points, assumed


def _on_triangle(points: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Interpolants in Regge's and Nédélec's spaces: they keep the mean, and along each edge the
    strain in its direction at two Gauss points. Neighbours share those, so they are few in all."""
    count, edges = len(weights), np.repeat([[1.0, 0], [0, 1], [-1, 1]], 2, axis=0)
    along = 0.5 + np.tile([-1, 1], 3)[:, None] / 12**0.5
    points = np.hstack([points, (np.repeat([[0, 0], [0, 0], [1, 0]], 2, axis=0) + along * edges).T])
    linear, assumed = np.vstack([np.ones(count + 6), points]), np.zeros((8, count, 8, count + 6))
    assumed[3:6, :, 3:6] = np.einsum("ij,qp->iqjp", np.eye(3), np.eye(count, count + 6))
    whirls = points[:, None] * np.stack([points[1], -points[0]])
    squares = np.column_stack([edges**2, edges.prod(axis=1)])
    kinds: Any = [(slice(3), squares, []), (slice(6, 8), edges, whirls)]
    for entries, directions, further in kinds:
        units = np.eye(directions.shape[1])
        basis = np.array([*itertools.starmap(np.outer, itertools.product(units, linear)), *further])
        means = [np.outer(unit, np.pad(weights, (0, 6))) for unit in units]
        kept = np.array([*means, *map(np.outer, directions, np.eye(6, count + 6, count))])
        dual = np.tensordot(np.linalg.inv(np.einsum("kip,bip->kb", kept, basis)), kept, 1)
        assumed[entries, :, entries] = np.tensordot(basis[:, :, :count], dual, (0, 0))
    return points, assumed


def _cells(
    element: Element, space: fem.Space, directors: np.ndarray, material: Material
) -> tuple[np.ndarray, np.ndarray]:
    """For each, its state at rest; and at each point its stiffness, with the weight."""
    if any(np.shape(own) not in [(), (len(space.cells),)] for own in material):
        raise ValueError(
            f"A material has numbers, or one for each of the {len(space.cells)} cells."
        )
    young, poisson, thickness = (
        np.broadcast_to(np.asarray(own, float), len(space.cells))[:, None] for own in material
    )
    if not ((young > 0) & (thickness > 0) & (poisson > -1) & (poisson <= 0.5)).all():
        raise ValueError("A material needs young > 0, −1 < poisson ≤ 0.5 and thickness > 0.")
    nodes = space.points[space.cells] - space.points[space.cells[:, :1]]
    metric = np.einsum("caqi,cbqi->cqab", *[element.slopes @ nodes[:, None]] * 2)
    g = np.linalg.inv(metric).transpose(2, 3, 0, 1)
    a, b = np.array([[0, 1, 0], [0, 1, 1]])
    plane = g[np.ix_(a, a)] * g[np.ix_(b, b)] + g[np.ix_(a, b)] * g[np.ix_(b, a)]
    plane += 2 * poisson / (1 - poisson) * g[a, b][:, None] * g[a, b]
    stiffness = np.zeros((8, 8, *g.shape[2:]))
    stiffness[:3, :3], stiffness[3:6, 3:6] = plane, plane * thickness**2 / 12
    stiffness[6:, 6:] = 5 / 6 * g
    stiffness *= (
        young / (2 + 2 * poisson) * thickness * element.weights * np.linalg.det(metric) ** 0.5
    )
    return np.hstack([nodes, directors[space.cells]]), stiffness.transpose(2, 3, 0, 1)


def _problem(cells: jn.Term, loads: Sequence[Load], spaces: dict[str, fem.Space]) -> jn.Problem:
    """An energy if all loads are dead, so that `minimize` and `stability` apply."""
    terms = [cells]
    if forces := [load for load in loads if isinstance(load, Force)]:
        points, vectors = (np.array(own, float) for own in zip(*forces, strict=True))
        nodes = {"u": spaces["u"].node_at(points)}
        terms.append(jn.Term(lambda x, force, factor: -factor * force @ x["u"][0], nodes, vectors))
    is_dead = not any(isinstance(load, Moment | Pressure) for load in loads)

    def integral(load: Any) -> fem.Integral:
        def integrand(u: State, v: State, point: Array, factor: Array, *normal: Array) -> Array:
            return -factor * load.work(u, v, *normal)

        return fem.Integral(
            (lambda u, *rest: integrand(u, u, *rest)) if is_dead else integrand,
            boundary=getattr(load, "edge", None),
            region=getattr(load, "region", None),
            normal=isinstance(load, Pressure),
        )

    integrals = [integral(load) for load in loads if not isinstance(load, Force)]
    if is_dead:
        return fem.energy([*terms, *integrals], spaces)
    return fem.weak_form([*map(_variation, terms), *integrals], spaces)


def _variation(energy: jn.Term) -> jn.Term:
    def work(x: State, e: State, row: Any, factor: Array) -> Array:
        return jax.jvp(lambda x: energy.function(x, row, factor), (x,), (e,))[1]

    return jn.Term(work, energy.nodes, energy.data)


def _curved(
    mesh: skfem.Mesh, points: np.ndarray, shape: Callable[[np.ndarray], Any] | None
) -> skfem.Mesh:
    """The mesh with quadratic cells in space."""
    if mesh.refdom.dim() != 2:
        raise ValueError("A shell needs a mesh of triangles or quadrilaterals.")
    points = points.T if shape is None else np.array(np.broadcast_arrays(*shape(points.T)), float)
    kind = skfem.MeshTri2 if len(mesh.t) == 3 else skfem.MeshQuad2
    points = np.ascontiguousarray(np.pad(points, [(0, 3 - len(points)), (0, 0)]))
    return kind(points, mesh.t, mesh.boundaries, mesh.subdomains, sort_t=False)


def _directors(space: fem.Space, in_planes: np.ndarray) -> np.ndarray:
    """At each node the mean normal of its cells, and of their images in planes of symmetry."""
    mesh, cells = space.mesh, space.cells
    tangents = _shape_functions(mesh, mesh.elem.doflocs.T)[1] @ space.points[cells][:, None]
    normals = _unit(np.cross(tangents[:, 0], tangents[:, 1]))
    # The corners of neighbours need not be in the same order, but `fem` knows which side is which.
    side = fem.Integral(lambda u, point, args, normal: normal, normal=True)
    sides = fem.Samples(mesh, jn.Euclidean(3), 1).project(side, space, space.points[:, 0])
    normals *= np.sign(normals @ np.asarray(sides, float)[:, :, None])
    directors = np.zeros(space.points.shape)
    np.add.at(directors, cells, normals)
    directors[space.fixed] = 1  # no cell has these nodes
    directors = _unit(np.where(in_planes, 0, directors))
    if (leans := ~((normals * directors[cells]).sum(axis=2) > 0.5)).any():
        raise ValueError(
            f"At {space.points[cells[leans][0]].tolist()} no director is within 60° of all "
            "normals. The surface folds sharply there, or branches, or lies along its plane of "
            "symmetry."
        )
    return directors


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-300)


def _check(load: Load, space: fem.Space, directors: np.ndarray) -> None:
    if not isinstance(load, Load):
        raise TypeError(f"A load is a Force, LineForce, AreaForce, Moment or Pressure: {load!r}.")
    if not isinstance(load, Pressure) and np.shape(load.vector) != (3,):
        raise ValueError(f"The vector of {load!r} must have three entries.")
    if isinstance(load, Moment):
        along = directors[space.nodes_on(load.edge)] @ _unit(np.asarray(load.vector, float))
        if abs(along).max() > 0.1:
            raise ValueError(f"{load!r} turns about the director, and the shell cannot feel that.")


def rectangle(
    width: tuple[float, float],
    height: tuple[float, float],
    cells: tuple[int, int],
    kind: type[skfem.Mesh] = skfem.MeshQuad,
) -> skfem.Mesh:
    """A mesh of two intervals, with the edges "left", "right", "bottom" and "top"."""
    mesh = kind.init_tensor(*map(np.linspace, *zip(width, height, strict=True), np.add(cells, 1)))
    sides = {
        "left": (0, width[0]),
        "right": (0, width[1]),
        "bottom": (1, height[0]),
        "top": (1, height[1]),
    }
    return mesh.with_boundaries(
        {name: lambda p, i=i, at=at: p[i] == at for name, (i, at) in sides.items()}
    )


def draw(shell: Shell, x: State, ax: Any, mirrors: Sequence[Any] = ((1, 1, 1),)) -> None:
    """The cells in their new places, and their images under the given signs of the axes."""
    from mpl_toolkits.mplot3d.art3d import Poly3DCollection

    space, corners = shell.spaces["u"], len(shell.spaces["u"].mesh.t)
    around = np.arange(2 * corners).reshape(2, -1).T.ravel()
    outlines = (space.points + np.asarray(x["u"]))[space.cells[:, around]]
    outlines = np.concatenate([outlines * signs for signs in mirrors])
    ax.add_collection3d(Poly3DCollection(outlines, facecolor="#9ecae1", edgecolor="k", lw=0.2))
    ax.auto_scale_xyz(*outlines.T)
    ax.set_box_aspect(np.ptp(outlines, axis=(0, 1)), zoom=1.15)
    ax.set_axis_off()
