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

from ._interpreter import Interpreter
from ._multimap import multimap
from ._scalars import Program, Unsupported, Variable

logger = logging.getLogger("jaxnewton")

# Each run of a compiled program pays a little for each operation in a multimap, used or not. So a
# short program over few rows is left to XLA, which repeats shared work.
_FEWEST_OPERATIONS, _FEWEST_ROWS = 250, 500
# The time to compile a multimap grows with about the cube of its results.
_MOST_RESULTS = 80


class Kernel:
    """`function`, traced for `arguments` of the given shapes.

    `program` is None if it holds an unknown primitive or more than `limit` operations. A kernel
    must not be differentiated: custom derivative rules are lost in it.
    """

    def __init__(self, function: Callable[..., Any], arguments: tuple[Any, ...], limit: int):
        self.jaxpr, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        self._outputs, self._output_tree = jax.tree.flatten(shapes)
        self.program: Program | None = None
        name = function.__name__
        try:
            # Much of what is recorded turns out not to be needed.
            program = self._write_out(Interpreter(3 * limit))
            if len(program.operations) > limit:
                raise Unsupported("too many operations")
        except Unsupported as reason:
            logger.info("%s falls back to vmap: %s", name, reason)
        else:
            self.program = program
            logger.info("%s is entry-wise: %d operations", name, len(program.operations))

    def _write_out(self, interpreter: Interpreter) -> Program:
        avals = [*self.jaxpr.in_avals, *map(jax.typeof, self.jaxpr.consts)]
        arrays = [None] * len(self.jaxpr.in_avals) + list(self.jaxpr.consts)
        self._sources: dict[Variable, tuple[int, tuple[int, ...]]] = {}
        values = []
        for position, (aval, array) in enumerate(zip(avals, arrays, strict=True)):
            if not interpreter.admits(aval):
                value = None  # harmless unless it is used
            elif array is None or isinstance(array, jax.core.Tracer):
                entries = [interpreter.recorder.input(aval.dtype) for _ in range(aval.size)]
                for entry, index in zip(entries, np.ndindex(aval.shape), strict=True):
                    self._sources[entry] = position, index
                value = np.array(entries, object).reshape(aval.shape)
            else:
                value = interpreter.constant(array, aval)
            values.append(value)
        split = len(self.jaxpr.in_avals)
        outputs = interpreter.evaluate(self.jaxpr, *values[:split], constants=values[split:])
        return Program([entry for array in outputs for entry in array.flat])

    def __call__(self, *arguments: Any) -> Any:
        leaves = jax.tree.leaves(arguments)
        if self.program is None:
            return jax.tree.unflatten(self._output_tree, jaxpr_as_fun(self.jaxpr)(*leaves))
        return self._packed(self._entries(self.program, leaves, ()), ())

    def map(self, *arguments: Any, spare: int = 0) -> Any:
        """Evaluate along the first axis, as `vmap` does. The loop gets `spare` further rows."""
        leaves = jax.tree.leaves(arguments)
        if self.program is None:
            return jax.tree.unflatten(
                self._output_tree, jax.vmap(jaxpr_as_fun(self.jaxpr))(*leaves)
            )
        count = len(leaves[0])
        if spare:  # in memory, or the loop would test each row for being spare
            padded = [jnp.pad(a, [(0, spare)] + [(0, 0)] * (a.ndim - 1)) for a in leaves]
            leaves = list(map(lax.optimization_barrier, padded))
        entries = self._entries(self.program, leaves, (count + spare,))
        return self._packed([lax.slice_in_dim(entry, 0, count) for entry in entries], (count,))

    def _entries(self, program: Program, leaves: list[Any], rows: tuple[int, ...]) -> list[Array]:
        arrays = [*leaves, *self.jaxpr.consts]
        sources = {v: self._sources[v] for v in program.inputs}
        known = {v: _entry(arrays[position], index) for v, (position, index) in sources.items()}
        for part in program.split(_MOST_RESULTS):
            inputs = [known[v] for v in part.inputs]
            if len(part.operations) >= _FEWEST_OPERATIONS or math.prod(rows) >= _FEWEST_ROWS:
                results = multimap(part.run, inputs, [v.dtype for v in part.results], rows)
            else:
                results = part.run([_spread(a, rows) for a in inputs])
            known.update(zip(part.results, results, strict=True))
        values: Any = (known[v] if isinstance(v, Variable) else v for v in program.outputs)
        return [_spread(value, rows) for value in values]

    def _packed(self, entries: list[Array], rows: tuple[int, ...]) -> Any:
        remaining, results = iter(entries), []
        for output in self._outputs:
            own = [next(remaining) for _ in range(output.size)]
            stacked = jnp.stack(own).T if own else jnp.zeros((*rows, 0), output.dtype)
            results.append(stacked.reshape(rows + output.shape))
        return jax.tree.unflatten(self._output_tree, results)


def _spread(value: Any, rows: tuple[int, ...]) -> Array:
    return value if value.shape == rows else lax.broadcast(value, rows)


def _entry(array: Array, index: tuple[int, ...]) -> Array:
    """`array[..., *index]`, without the cost of tracing NumPy's indexing."""
    if not index:
        return array
    rows = array.shape[: -len(index)]
    starts, stops = (0,) * len(rows) + index, rows + tuple(i + 1 for i in index)
    return lax.reshape(lax.slice(array, starts, stops), rows)
