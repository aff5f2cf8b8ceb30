"""From near the top of a path to a saddle of index one: up along one mode, down along all others.

The modes are Ritz's, in a Krylov space of the shifted matrix. So the matrix is only applied and
solved with, and the work does not grow with the mesh. Newton's method takes the last steps.
"""

import itertools
from typing import NamedTuple

import numpy as np

from .._types import Numeric
from ..kernels import probe
from ..linalg import LinearMap
from ..newton import Options
from ..system import Points
from ._terrain import Site, Terrain

_MOST_STEPS, _MOST_IN_A_WELL = 300, 6
_DEPTH, _DEPTH_OF_VERDICT, _MOST_RESTARTS = 3, 10, 20
_SOFT = 0.01  # of the usual curvature
# In longest steps: one that Newton's method can take over, and one that is no step at all.
_NEAR, _AT_REST = 0.02, 1e-4
_HOLDS = 16  # eps of an equation's terms
_MARGIN = 8
_PROBES = 0.5, -0.5, 0.05, -0.05  # in longest steps


class Summit(NamedTuple):
    x: Points
    mode: Numeric  # the coordinates of the unstable direction; None if x is only lower than before


class _LowestModes(NamedTuple):
    values: Numeric  # ascending
    vectors: Numeric  # rows, orthonormal in the terrain's lengths
    slopes: Numeric  # of the energy along each, or zero where that is round-off
    zero: float  # a curvature that is round-off

    @classmethod
    def of(cls, terrain: Terrain, site: Site, basis: np.ndarray) -> "_LowestModes":
        dtype = terrain.domain.dtype
        matrix = basis @ np.transpose([site.matrix.times(own) for own in basis.astype(dtype)])
        values, turn = np.linalg.eigh((matrix + matrix.T) / 2)
        vectors = turn.T @ basis
        slopes = vectors @ site.gradient
        slopes[abs(slopes) <= np.linalg.norm(vectors * site.round_off, axis=1)] = 0
        terms = max(own @ site.matrix.bound(own.astype(dtype)) for own in abs(vectors[:2]))
        return cls(values, vectors, slopes, _HOLDS * terrain.eps * terms)

    def distances(self, most: float) -> Numeric:
        """The distance along each mode to where its slope would vanish."""
        return np.fmin(abs(self.slopes) / (abs(self.values) + np.finfo(float).tiny), most)

    def are_known(self, reach: float) -> Numeric:
        """Which curvatures hold. In a bent valley, a force on stiff modes falsifies soft ones."""
        sizes, distances = abs(self.values), self.distances(reach)
        is_stiffer = sizes[None] > _MARGIN * sizes[:, None]
        work, way = is_stiffer @ abs(self.slopes * distances), is_stiffer @ distances**2
        return _MARGIN * work <= np.sqrt(way) * np.maximum(sizes * reach, abs(self.slopes))

    def unstable(self, reach: float) -> Numeric:
        return np.flatnonzero((self.values < -self.zero) & self.are_known(reach))


def _krylov_basis(
    terrain: Terrain, site: Site, solve: LinearMap, forces: np.ndarray, depth: int
) -> np.ndarray:
    """A basis of the forces' Krylov space, as rows that are orthonormal in the weights."""
    weights = terrain.weights
    basis, count = np.empty((depth * len(forces), len(weights))), 0

    def beside(vector: Numeric) -> Numeric:
        return vector - (basis[:count] @ (weights * vector)) @ basis[:count]

    with terrain.ground.projection(site.matrix) as project:
        for _ in range(depth):
            first = count
            for vector in map(solve, forces):
                before, vector = terrain.length(vector), beside(vector)
                if project:  # cancellation magnifies what round-off has left across a constraint
                    vector = beside(project(vector))
                vector = beside(vector)
                if (length := terrain.length(vector)) > terrain.eps**0.6 * before:
                    basis[count], count = vector / length, count + 1
            forces = weights * basis[first:count]
    return basis[:count]


def climb(
    terrain: Terrain, options: Options, x: Points, along: Numeric, reach: float, usual: float
) -> Summit | None:
    """`along` is the path's tangent, `reach` the longest step, and `usual` a usual curvature.

    Without a tangent it goes down along every mode.
    """
    ground, domain, weights = terrain.ground, terrain.domain, terrain.weights
    radius = stride = reach / 2
    shift, near, fallen = usual, _NEAR * reach, 0.0
    climbs, other, last, is_polished = along is not None, _rough(terrain, 0), domain.zero(), False
    along, in_vain = along if climbs else _rough(terrain, _MOST_RESTARTS + 1), 0
    for _ in range(_MOST_STEPS):
        site = terrain.site(x)
        holds = is_polished or (abs(site.gradient) <= _HOLDS * site.round_off).all()
        with terrain.definite(site, shift) as (solve, shift):
            forces = np.array([weights * along, weights * other, site.gradient])
            if not len(basis := _krylov_basis(terrain, site, solve, forces, _DEPTH)):
                return None  # a corner of the constraints
            modes = _LowestModes.of(terrain, site, basis)
            if holds or len(modes.unstable(reach)) > climbs:
                modes = _lowest_two(terrain, site, solve, modes)
        (values, vectors, slopes, zero), sizes = modes, modes.distances(reach)
        # Of several ways down, the path keeps the one most like its own, and takes the steepest.
        unstable = np.flatnonzero(values < -zero) if holds else modes.unstable(reach)
        up = max(unstable, key=lambda k: abs(vectors[k] @ (weights * along)), default=0)
        is_up = climbs & (np.arange(len(values)) == up)
        leaves, is_known = unstable[~is_up[unstable]][:1], modes.are_known(reach) | holds
        in_vain += climbs and values[0] > max(zero, _SOFT * usual) and is_known[0]
        if in_vain > _MOST_IN_A_WELL:
            return None
        rests = holds and (sizes[abs(values) > zero] <= _AT_REST * reach).all()
        if rests and not len(leaves) and (values[0] <= zero or not climbs):
            lower = _down_a_flat_mode(terrain, x, modes, reach) if climbs else None
            return Summit(x, vectors[0]) if lower is None else Summit(lower, None)

        is_polished = False
        if len(unstable) == climbs and np.linalg.norm(sizes) < near:
            end = ground.root(x, options)
            is_polished = bool(
                end.converged & (terrain.length(terrain.ways.towards(x, end.x)) < reach)
            )
            new, near = end.x, near / 1000
        if not is_polished:
            sizes[leaves], sizes[is_up & (values > zero)] = reach, reach
            signs = np.where((slopes < 0) == is_up, -1, 1)
            if len(leaves) and not slopes[leaves] and (side := vectors[leaves] @ ground.inward(x)):
                signs[leaves] = np.sign(side)
            # The energy judges the firm part. The rest has a radius, cut when it turns back.
            is_firm = ~is_up & (np.maximum(abs(values), abs(slopes) / reach) > _SOFT * usual)
            firm = (signs * np.minimum(sizes, stride) * is_firm) @ vectors
            bold = (signs * np.minimum(sizes, radius) * (~is_firm & is_known)) @ vectors
            length, before = terrain.length(bold), terrain.length(last)
            if bold @ (weights * last) < 0 and length > before / 2:
                radius = np.clip(before / 2, radius / 4, radius / 2)
                bold *= min(1, radius / length)
            elif length > 0.9 * radius:
                radius = min(1.5 * radius, reach)
            new, _, share = terrain.downhill(x, terrain.energy(ground.moved(x, bold)), firm, bold)
            stride = min(2 * stride, reach) if share == 1 else share * terrain.length(firm)
            last = bold if bold.any() else last
            fallen += abs(vectors[leaves] @ (weights * (bold + share * firm))).sum()
            if climbs and fallen > reach:  # the path lay on a ridge, and must follow
                return Summit(new, None)
            if not (radius > terrain.eps * reach and share and (bold.any() or firm.any())):
                return None
        carried = vectors[up], vectors[min(int(up == 0), len(values) - 1)], last
        along, other, last = (_carried(terrain, x, new, own) for own in carried)
        x, shift = new, max(-2 * values[0], shift / 8, _SOFT * usual)
    return None


def _lowest_two(
    terrain: Terrain, site: Site, solve: LinearMap, modes: _LowestModes
) -> _LowestModes:
    """Refine the two lowest modes, until the second is surely positive or else accurate.

    Fresh noise brings in what a symmetry has hidden.
    """
    for restart in range(_MOST_RESTARTS if len(modes.values) > 1 else 0):
        forces = terrain.weights * np.vstack([modes.vectors[:2], _rough(terrain, restart + 1)])
        basis = _krylov_basis(terrain, site, solve, forces, _DEPTH_OF_VERDICT)
        before, modes = modes, _LowestModes.of(terrain, site, basis)
        value = modes.values[1]
        if before.values[1] - value <= max(value / 10, -value * 1e-6, modes.zero):
            break
    return modes


def _down_a_flat_mode(
    terrain: Terrain, x: Points, modes: _LowestModes, reach: float
) -> Points | None:
    """A lower point along a mode without curvature, across the path; or None."""
    values, vectors, _, zero = modes
    if values[0] >= -zero:
        return None
    flat, top = vectors[abs(values) <= zero], terrain.energy(x)
    for vector, share in itertools.product(flat, _PROBES):
        new = terrain.ground.moved(x, share * reach * vector)
        if (fall := top - terrain.energy(new)) > terrain.noise:
            # A straight step also falls off a bent ridge, by what the unstable mode can win back.
            slope = _carried(terrain, x, new, vectors[0]) @ terrain.site(new).gradient
            if fall > terrain.noise + slope**2 / -values[0]:
                return new
    return None


def _rough(terrain: Terrain, seed: int) -> Numeric:
    weights = terrain.weights
    return probe(weights.shape, weights.dtype, seed) * np.where(weights > 0, weights**-0.5, 0)


def _carried(terrain: Terrain, x: Points, new: Points, vector: Numeric) -> Numeric:
    domain = terrain.domain
    return domain.coordinates(new, domain.tangent(x, vector.astype(domain.dtype)))
