"""A chain of states between two minima, which slides down until it lies in the valley.

Each image takes a shifted Newton step across the path. The tangent points to the higher neighbour
(Henkelman and Jónsson, 2000), so the path hangs from its peaks, and a sweep goes from the top down.
A peak that has come to rest is moved to its saddle, and stays there.
"""

import dataclasses
import itertools
from collections.abc import Sequence

import numpy as np

from .._types import Numeric
from ..newton import Options, Status
from ..system import Points
from ._summit import climb
from ._terrain import Lost, Terrain

# In spacings: a step that ends an image's work before a climb and after it, and the longest one.
_ROUGH, _FINE, _LONGEST = 0.2, 0.05, 1.0
_WIDEST = 1.6  # gap between two images
_BULGE = 1e-3  # of the height: how far the way between two images may rise above the highest
_PLATEAU = 0.02  # of the height
_SHARES = 0.5, 0.23, 0.79, 0.11, 0.37, 0.64, 0.9  # of a gap; no period fits them all
_MOST_REFINEMENTS, _PATIENCE = 5, 40
_MOST_IMAGES = 64  # times as many as were asked for


@dataclasses.dataclass(eq=False)
class Image:
    x: Points
    energy: float
    shift: float = 0.0  # to try first
    unrest: float = np.inf  # about how far it has still to go
    drop: float = np.inf  # of its energy in the last step
    mode: Numeric = None  # the unstable direction, if it is a saddle
    has_climbed: bool = False


class String:
    def __init__(self, terrain: Terrain, corners: list[Points], count: int) -> None:
        self.terrain, self.count = terrain, count
        self.sweeps = self._climbed = 0  # how many there were in all, and before the last climb
        self._chords: dict[tuple[Image, Image], tuple[Points, Points, Numeric]] = {}
        self.images = [self._image(x) for x in corners]
        lengths, self.images = self.gaps(), self.images[:1]
        for (a, b), length in zip(itertools.pairwise(corners), lengths, strict=True):
            parts = max(round((count - 1) * length / lengths.sum()), 1)
            inner = [terrain.ground.between(a, b, k / parts) for k in range(1, parts)]
            self.images += map(self._image, [*inner, b] if length else [])
        self.spacing = lengths.sum() / (count - 1)

    @property
    def top(self) -> Image:
        return max(self.images, key=lambda image: image.energy)

    @property
    def saddle(self) -> Image | None:
        saddles = (image for image in self.images if image.mode is not None)
        return max(saddles, key=lambda image: image.energy, default=None)

    @property
    def rise(self) -> float:
        """The height of the top above the higher end."""
        return self.top.energy - max(self.images[0].energy, self.images[-1].energy)

    @property
    def scales(self) -> tuple[float, float]:
        """The spacing, and a curvature that is usual on this path."""
        spread = np.ptp([image.energy for image in self.images]) + self.terrain.noise
        return self.spacing, spread / (self.spacing * self.count / 4) ** 2

    def gaps(self) -> Numeric:
        return np.array([self._gap(a, b) for a, b in itertools.pairwise(self.images)])

    def settle(self, options: Options, most_sweeps: int) -> None:
        """Relax the path until its highest point is a saddle that the path crosses."""
        self._split_bulges(_SHARES[:3])
        refinements = 0
        while self.sweeps < most_sweeps:
            if len(self.images) > _MOST_IMAGES * self.count:
                raise Lost(Status.TOO_MANY_STEPS, "The path is too rough to be resolved.")
            if self._sweep() or self._climb(options) or self._free_saddles():
                continue
            saddle = self.saddle
            if self.rise <= self.terrain.noise and self.ends_are_level:
                return
            if self._split_bulges(_SHARES):
                continue
            if saddle is not None and self.top.energy <= saddle.energy + self._slack():
                if self.gaps().max() > 2 * _WIDEST * self.spacing:
                    raise Lost(Status.INFEASIBLE, "The path jumps over states that are forbidden.")
                return
            if (refinements := refinements + 1) > _MOST_REFINEMENTS:
                raise Lost(Status.SINGULAR, "The top of the path is no saddle: it may be a cusp.")
            self._refine(self.top)
        raise Lost(Status.TOO_MANY_STEPS, "The path did not settle on a saddle within max_steps.")

    @property
    def ends_are_level(self) -> bool:
        return abs(self.images[0].energy - self.images[-1].energy) <= self.terrain.noise

    def _slack(self) -> float:
        return self.terrain.noise + self.terrain.eps**0.5 * self.rise

    def _image(self, x: Points) -> Image:
        if not np.isfinite(x[0]).all():
            raise Lost(Status.INFEASIBLE, "The constraints cannot be met at a point of the path.")
        if not np.isfinite(energy := self.terrain.energy(x)):
            raise Lost(Status.NONFINITE_RESIDUAL, "The energy is not finite on the path.")
        return Image(x, energy)

    def _way(self, a: Image, b: Image) -> Numeric:
        known = self._chords.get((a, b))
        if known is None or known[0] is not a.x or known[1] is not b.x:
            known = self._chords[a, b] = a.x, b.x, self.terrain.ways.towards(a.x, b.x)
        return known[2]

    def _gap(self, a: Image, b: Image) -> float:
        return self.terrain.length(self._way(a, b))

    def _around(self, image: Image) -> list[Image]:
        index = self.images.index(image)
        return [self.images[index - 1], self.images[index + 1]]

    def _tangent(self, image: Image) -> tuple[Numeric, float]:
        """The unit tangent of the path, and the distance to the neighbour that defines it."""
        sides = list(zip((-1, 1), self._around(image), strict=True))
        higher = [side for side in sides if side[1].energy > image.energy + self.terrain.noise]
        sides = higher if len(higher) == 1 else sides
        gaps = [self._gap(image, other) or np.inf for _, other in sides]
        tangent = sum(
            s * self._way(image, o) / gap for (s, o), gap in zip(sides, gaps, strict=True)
        )
        return tangent / (self.terrain.length(tangent) or 1), min(gaps)

    def _sweep(self) -> bool:
        """Slide each image that is not at rest, and return whether any had to move."""
        saddle, usual = self.saddle, self.scales[1]
        if saddle is self.top and self.sweeps > self._climbed + _PATIENCE:
            return False  # what still moves is below the pass
        rest, has_moved = (_FINE if saddle else _ROUGH) * self.spacing, False
        for image in sorted(self.images[1:-1], key=lambda image: -image.energy):
            # On a flat pass, an image that is all but at rest may still lie above the saddle.
            is_above = saddle and 0 < image.energy - saddle.energy < _PLATEAU * self.rise
            is_above = is_above and image.drop > self._slack() / 8
            if image.mode is None and (image.unrest > rest or is_above):
                self._slide(image, usual)
                has_moved = True
        if has_moved:
            self.sweeps += 1
            self._respace()
        return has_moved

    def _slide(self, image: Image, usual: float) -> None:
        terrain, (tangent, gap) = self.terrain, self._tangent(image)
        site, normal = terrain.site(image.x), terrain.weights * tangent
        # The tangent turns as the image moves, which holds it back as a spring would.
        least = max(abs(site.gradient @ tangent) / gap, usual / 100)
        with terrain.definite(site, max(image.shift, least)) as (solve, shift):
            free, valley = solve(site.gradient), solve(normal)
        step = (normal @ free) / (normal @ valley or 1) * valley - free
        length = terrain.length(step)
        step *= min(1, _LONGEST * min(self.spacing, 2 * gap) / (length or 1))
        x, energy, share = terrain.downhill(image.x, image.energy, step)
        # Of the shifted matrix along the valley, the part that is not the shift.
        curvature = normal @ valley / (terrain.length(valley) ** 2 or 1) - shift
        image.shift = max(-2 * curvature, shift / 8) if share == 1 else 4 * shift
        image.drop = image.energy - energy
        self._move(image, x, energy, share * terrain.length(step))
        image.unrest = length * (share > 0) * self.spacing / min(self.spacing, gap)

    def _move(self, image: Image, x: Points, energy: float, length: float) -> None:
        for other in self._around(image):
            other.unrest += length * (other.energy < image.energy) / 2
        image.x, image.energy = x, energy
        image.has_climbed &= length < _FINE * self.spacing

    def _respace(self) -> None:
        self.spacing = self.gaps().sum() / (self.count - 1)
        for image in self.images[1:-1]:
            a, b = self._around(image)
            is_bottom = image.energy < min(a.energy, b.energy)  # where a path may turn sharply
            if (
                image.mode is not None
                or is_bottom
                or (gap := self._gap(a, b)) > _WIDEST * self.spacing
            ):
                continue
            is_folded = self._way(image, a) @ (self.terrain.weights * self._way(image, b)) > 0
            is_crowded = gap < self.spacing / 2 and image.energy < max(a.energy, b.energy)
            if (is_folded or is_crowded) and not self._bulge(a, b, _SHARES, 0.1):
                self.images.remove(image)
        for a, b in list(itertools.pairwise(self.images)):
            if self._gap(a, b) > _WIDEST * self.spacing:
                self._insert(a, b, self._image(self.terrain.ground.between(a.x, b.x, 0.5)))
        self._chords = {k: v for k, v in self._chords.items() if all(i in self.images for i in k)}

    def _insert(self, a: Image, b: Image, new: Image) -> None:
        new.shift = max(a.shift, b.shift)
        self.images.insert(self.images.index(b), new)

    def _bulge(
        self, a: Image, b: Image, shares: Sequence[float], strictness: float = 1
    ) -> Image | None:
        """A point between two images that shows them to hide a peak."""
        ends, noise = (self.images[0], self.images[-1]), self.terrain.noise
        found = [self._image(self.terrain.ground.between(a.x, b.x, share)) for share in shares]
        highest = max(found, key=lambda image: image.energy)
        if highest.energy > self.top.energy + strictness * _BULGE * self.rise + noise:
            return highest
        # The way out of a minimum leads up.
        falls = any(e in ends and o.energy < e.energy - noise for e, o in ((a, b), (b, a)))
        return found[0] if falls else None

    def _split_bulges(self, shares: Sequence[float]) -> bool:
        found = [(a, b, self._bulge(a, b, shares)) for a, b in itertools.pairwise(self.images)]
        for a, b, new in found:
            if new is not None:
                self._insert(a, b, new)
        return any(new is not None for *_, new in found)

    def _refine(self, image: Image) -> None:
        """Add an image on each side of one from which the climb found no saddle."""
        if image in (self.images[0], self.images[-1]):
            raise Lost(Status.SINGULAR, "No point of the path is higher than its ends.")
        (a, b), image.has_climbed, image.unrest = self._around(image), False, np.inf
        for pair in ((a, image), (image, b)):
            self._insert(*pair, self._image(self.terrain.ground.between(pair[0].x, pair[1].x, 0.5)))

    def _climb(self, options: Options) -> bool:
        """Move the highest peak that can be moved to its saddle. Returns whether there was one."""
        for image in sorted(self.images[1:-1], key=lambda image: -image.energy):
            if image.mode is not None or image.has_climbed or not self._is_peak(image):
                continue
            image.has_climbed, tangent = True, self._tangent(image)[0]
            if (found := climb(self.terrain, options, image.x, tangent, *self.scales)) is None:
                continue
            new = self._image(found.x)
            if found.mode is not None:
                saddles = (own for own in self.images if own.mode is not None)
                near = (own for own in saddles if self._gap(own, new) < _FINE * self.spacing)
                if known := next(near, None):
                    if self._hang(image, known):
                        return True
                    continue
                # A flat pass may have its saddle far along the path.
                image = min(self._plateau(image), key=lambda other: self._gap(other, new))
            self._move(image, new.x, new.energy, self._gap(image, new))
            image.mode, image.unrest, self._climbed = found.mode, np.inf, self.sweeps
            if found.mode is not None:
                self._rejoin(image)
            return True
        return False

    def _plateau(self, image: Image) -> list[Image]:
        """The image, with those in a row on both sides of it that are about as high."""
        index, width = self.images.index(image), _PLATEAU * self.rise

        def is_level(other: Image) -> bool:
            return abs(other.energy - image.energy) < width

        sides = self.images[index - 1 : 0 : -1], self.images[index + 1 : -1]
        return [image, *(own for side in sides for own in itertools.takewhile(is_level, side))]

    def _rejoin(self, saddle: Image) -> None:
        """Drop the hill that the path took before it knew the saddle."""
        level = saddle.energy + _PLATEAU * self.rise
        for side in (-1, 1):
            while (other := self._around(saddle)[side > 0]).mode is None and other in self.images[
                1:-1
            ]:
                beyond = self._around(other)[side > 0]
                is_detour = self._gap(saddle, beyond) < self._gap(saddle, other)
                if not (is_detour or beyond.energy < other.energy > level):
                    break
                self.images.remove(other)
        self._respace()

    def _hang(self, image: Image, saddle: Image) -> bool:
        """Put a neighbour that is on the saddle's own ridge below it, on its side."""
        if image not in (around := self._around(saddle)):
            return False
        beyond = self._way(saddle, around[around[0] is image])
        step = -np.sign(beyond @ (self.terrain.weights * saddle.mode)) * self.spacing * saddle.mode
        x, energy, share = self.terrain.downhill(saddle.x, saddle.energy - self._slack(), step / 2)
        if share:
            image.x, image.energy, image.unrest, image.has_climbed = x, energy, np.inf, False
        return bool(share)

    def _is_peak(self, image: Image) -> bool:
        """A ripple on the plateau of a saddle is none."""
        if any(other.energy > image.energy for other in self._around(image)):
            return False
        if (saddle := self.saddle) is None or image.energy > saddle.energy + self._slack():
            return True
        first, last = sorted(map(self.images.index, (image, saddle)))
        lowest = min(other.energy for other in self.images[first : last + 1])
        return image.energy - lowest > _BULGE * self.rise + self.terrain.noise

    def _free_saddles(self) -> bool:
        """Let go of those that the path touches and does not cross."""
        for image in self.images[1:-1]:
            if image.mode is not None:
                normal = self.terrain.weights * image.mode
                before, after = (normal @ self._way(image, other) for other in self._around(image))
                if not before * after < 0:
                    self.images.remove(image)
                    self._respace()
                    return True
        return False
