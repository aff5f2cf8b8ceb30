"""A function of small arrays, written out as operations on their entries."""

import logging
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import jaxpr_as_fun

from ..._types import Numeric, PyTree
from ...drivers import is_own_program
from ...xla import fused, in_memory, multimap, on_one_cpu
from ._interpreter import Interpreter
from ._scalars import Program, Unsupported, Variable
from ._steps import Node, Step, inline
from ._visible import Visible

logger = logging.getLogger("jaxnewton")

# Each run of a compiled program pays a little for each operation in a multimap, used or not. So a
# short program over few rows is left to XLA, which repeats shared work.
_FEWEST_OPERATIONS, _FEWEST_ROWS, _FEWEST_FOR_A_RESULT = 250, 500, 3
_FEWEST_IN_ONE_CALL = 20
# The time to compile a multimap grows with about the cube of its results.
_MOST_RESULTS = 80


class Kernel:
    """`function`, traced for `arguments` of the given shapes.

    Each result that is finite in JAX is the same here, up to round-off. A result of zero keeps
    its sign only if `signed_zeros` is set, which costs operations. `program` is None if the
    function holds anything unknown, or more than `limit` operations. A kernel must not be
    differentiated: custom derivative rules are lost in it.
    """

    def __init__(
        self,
        function: Callable[..., PyTree],
        arguments: tuple[PyTree, ...],
        limit: int,
        signed_zeros: bool = False,
    ):
        self.jaxpr, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        self._outputs, self._output_tree = jax.tree.flatten(shapes)
        self._arguments = list(map(Node, self.jaxpr.in_avals))
        self.program: Program | None = None
        self.largest = 0  # the size of the largest array that it computes
        name = getattr(function, "__name__", "a function").replace("_", " ")
        try:
            self.program = self._write_out(limit, Visible(zero_sign=signed_zeros))
        except Unsupported as reason:
            logger.info("%s falls back to vmap: %s", name, reason)
        except Exception as error:  # JAX has accepted the function, so vmap will compute it
            logger.info("%s falls back to vmap: the interpreter raised %r", name, error)
        else:
            logger.info("%s is entry-wise: %d operations", name, len(self.program.operations))

    def _write_out(self, limit: int, seen: Visible) -> Program:
        if self.jaxpr.effects:
            raise Unsupported("side effects")
        steps: list[Step] = []
        results = inline(self.jaxpr, self._arguments, steps)
        self.largest = max((n.aval.size for s in steps for n in s.results if n.varies), default=0)
        products = (step for step in steps if step.equation.primitive.name == "dot_general")
        if any(2 * node.aval.size > limit for step in products for node in step.operands):
            raise Unsupported("a large matrix")  # each entry takes a product and a sum
        interpreter = Interpreter(3 * limit)  # much of what is recorded is not needed in the end
        program = Program(interpreter.evaluate(steps, results, seen))
        if len(program.operations) > limit:
            raise Unsupported("too many operations")
        self._sources = {v: interpreter.inputs[v] for v in program.inputs}
        return program

    def __call__(self, *arguments: PyTree) -> PyTree:
        leaves = jax.tree.leaves(arguments)
        if self.program is None:
            return jax.tree.unflatten(self._output_tree, jaxpr_as_fun(self.jaxpr)(*leaves))
        return self._packed(self._entries(self.program, leaves, ()), ())

    def map(self, *arguments: PyTree, spare: int = 0) -> PyTree:
        """Evaluate along the first axis, as `vmap` does. The loop gets `spare` further rows."""
        leaves = jax.tree.leaves(arguments)
        if self.program is None:
            return jax.tree.unflatten(
                self._output_tree, jax.vmap(jaxpr_as_fun(self.jaxpr))(*leaves)
            )
        count, program = len(leaves[0]), self.program
        if on_one_cpu() and not is_own_program() and _is_worth_one_call(program, count):
            return fused(
                lambda: self._packed(self._entries(program, leaves, (count,)), (count,)),
                by_member=False,
            )
        if spare:  # in memory, or the loop would test each row for being spare
            padded = [jnp.pad(a, [(0, spare)] + [(0, 0)] * (a.ndim - 1)) for a in leaves]
            leaves = list(map(in_memory, padded))
        entries = self._entries(self.program, leaves, (count + spare,))
        return jax.tree.map(lambda a: a[:count], self._packed(entries, (count + spare,)))

    def entries(self, *arguments: PyTree, axes: int) -> PyTree:
        """Evaluate along the leading axes, and leave the results apart. See `map_entries`."""
        leaves = jax.tree.leaves(arguments)
        rows = leaves[0].shape[:axes]
        if self.program is None:
            function: Any = jaxpr_as_fun(self.jaxpr)
            for _ in rows:
                function = jax.vmap(function)
            values = [_entry(a, i) for a in function(*leaves) for i in np.ndindex(a.shape[axes:])]
        else:
            values = self._values(self.program, leaves, rows)
        spread = {id(a): a if isinstance(a, np.generic) else _spread(a, rows) for a in values}
        remaining = (spread[id(a)] for a in values)
        arrays = [np.fromiter(remaining, object, o.size).reshape(o.shape) for o in self._outputs]
        return jax.tree.unflatten(self._output_tree, arrays)

    def _entries(
        self, program: Program, leaves: list[Numeric], rows: tuple[int, ...]
    ) -> list[Array]:
        return [_spread(value, rows) for value in self._values(program, leaves, rows)]

    def _values(
        self, program: Program, leaves: list[Numeric], rows: tuple[int, ...]
    ) -> list[Numeric]:
        given = dict(zip(self._arguments, leaves, strict=True))
        known = {
            v: _entry(given.get(node, node.constant), index)
            for v, (node, index) in self._sources.items()
        }
        for part in program.split(_MOST_RESULTS):
            inputs = [known[v] for v in part.inputs]
            if _is_worth_one_loop(part, math.prod(rows)):
                results = multimap(part.run, inputs, [v.dtype for v in part.results], rows)
            else:
                results = part.run([_spread(a, rows) for a in inputs])
            known.update(zip(part.results, results, strict=True))
        return [known[v] if isinstance(v, Variable) else v for v in program.outputs]

    def _packed(self, entries: list[Array], rows: tuple[int, ...]) -> PyTree:
        remaining, results = iter(entries), []
        for output in self._outputs:
            own = [next(remaining) for _ in range(output.size)]
            stacked = jnp.stack(own).T if own else jnp.zeros((*rows, 0), output.dtype)
            results.append(stacked.reshape(rows + output.shape))
        return jax.tree.unflatten(self._output_tree, results)


def _is_worth_one_loop(program: Program, rows: int) -> bool:
    operations, results = len(program.operations), len(program.results)
    may_share_work = results > 1 and operations > _FEWEST_FOR_A_RESULT * results
    return operations >= _FEWEST_OPERATIONS or (rows >= _FEWEST_ROWS and may_share_work)


def _is_worth_one_call(program: Program, rows: int) -> bool:
    """Whether to fuse a program that is too short for a multimap.

    XLA would otherwise make a kernel of every result and of every shared part. Those run faster,
    but are slow to compile without our options.
    """
    return (
        _FEWEST_IN_ONE_CALL <= len(program.operations) < _FEWEST_OPERATIONS and rows < _FEWEST_ROWS
    )


def _spread(value: Numeric, rows: tuple[int, ...]) -> Array:
    return value if value.shape == rows else lax.broadcast(value, rows)


def _entry(array: Numeric, index: tuple[int, ...]) -> Array:
    """`array[..., *index]`, without the cost of tracing NumPy's indexing."""
    if not index:
        return array
    rows = array.shape[: -len(index)]
    starts, stops = (0,) * len(rows) + index, rows + tuple(i + 1 for i in index)
    return lax.reshape(lax.slice(array, starts, stops), rows)
