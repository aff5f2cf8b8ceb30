"""The arguments of a program: its arrays, and all else as a key."""

import functools
import weakref
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
from jax.tree_util import PyTreeDef

from .._types import Numeric, PyTree
from ..xla import platform, switched_off
from ._tracing import is_own_program


@jax.tree_util.register_static
class Static:
    """A hashable value among the arguments of a program. It is hashed only once."""

    def __init__(self, value: Any) -> None:
        self.value, self._hash = value, hash(value)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Static) and self.value == other.value)


class Module(eqx.Module):
    """An Equinox module whose methods are plain ones.

    Equinox would make a pytree of each method at each use, which is slow.
    """

    __getattribute__ = object.__getattribute__  # type: ignore[assignment]


class Signature(NamedTuple):
    """Everything about the arguments that decides which program is compiled for them."""

    modules: tuple[Static | None, ...]  # for each argument that is one, its structure and shapes
    others: PyTreeDef  # the structure of the other arguments
    shapes: tuple[tuple[int, ...], ...]  # and their shapes
    settings: tuple[Hashable, ...]
    is_own_program: bool

    def unflatten(self, leaves: Sequence[Numeric]) -> list[PyTree]:
        remaining = iter(leaves)

        def filled(tree: PyTreeDef) -> PyTree:
            return tree.unflatten([next(remaining) for _ in range(tree.num_leaves)])

        others = iter(filled(self.others))
        return [filled(own.value[0]) if own else next(others) for own in self.modules]


def flatten(arguments: Sequence[PyTree]) -> tuple[list[Numeric], Signature]:
    """Split arguments into their arrays and their signature. The arrays of modules come last."""
    modules: list[Static | None] = []
    others, later = [], []
    for argument in arguments:
        if isinstance(argument, eqx.Module):
            arrays, structure = _flat_modules.get(id(argument)) or _flatten_module(argument)
            modules.append(structure)
            later += arrays
        else:
            modules.append(None)
            others.append(argument)
    leaves, tree = jax.tree.flatten(others)
    settings, is_own = (platform(), switched_off()), is_own_program()
    return leaves + later, Signature(tuple(modules), tree, _shapes(leaves), settings, is_own)


def _shapes(leaves: list[Numeric]) -> tuple[tuple[int, ...], ...]:
    return tuple([getattr(leaf, "shape", ()) for leaf in leaves])


# To flatten a module takes longer than most pieces run. Modules are immutable, so once is enough.
_flat_modules: dict[int, tuple[list[Numeric], Static]] = {}


def _flatten_module(module: eqx.Module) -> tuple[list[Numeric], Static]:
    arrays, tree = jax.tree.flatten(module)
    flat = arrays, _first_equal(Static((tree, _shapes(arrays))))
    if not any(isinstance(array, jax.core.Tracer) for array in arrays):
        _flat_modules[id(module)] = flat
        weakref.finalize(module, _flat_modules.pop, id(module), None).atexit = False
    return flat


@functools.lru_cache(256)
def _first_equal(structure: Static) -> Static:
    """Intern a structure, so that equal ones are compared in depth only once."""
    return structure
