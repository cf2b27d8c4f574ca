"""Separates a traced function's numbers from its operations, so that edits share one program.

A model's formulas, weights and positions are arrays that its functions close over. Lifted out as
two arguments, they leave a skeleton whose hash names the compiled program. That hash covers every
operation and shape, so two models share a program only if it is right for both.
"""

import hashlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core

Numbers = tuple[np.ndarray, np.ndarray]  # the real ones, and the whole ones


class Lifted(NamedTuple):
    skeleton: str
    numbers: Numbers
    bound: Callable[[Any], Callable[..., Any]]  # the function again, given such numbers


def lift(function: Callable[..., Any], *args: Any) -> Lifted:
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    constants, tree = [np.asarray(one) for one in traced.consts], jax.tree.structure(shapes)
    groups = [[c for c in constants if (c.dtype.kind == "f") == real] for real in (True, False)]
    real, whole = (np.concatenate([[0], *(c.ravel() for c in group)]) for group in groups)

    def bound(numbers: Any) -> Callable[..., Any]:
        ends, given = [1, 1], []
        for one in constants:
            kind = int(one.dtype.kind != "f")
            piece = numbers[kind][ends[kind] : ends[kind] + one.size]
            given.append(piece.reshape(one.shape).astype(one.dtype))
            ends[kind] += one.size
        return lambda *args: jax.tree.unflatten(
            tree, jax.core.eval_jaxpr(traced.jaxpr, given, *jax.tree.leaves(args))
        )

    outline = hashlib.sha256(str(tree).encode())
    _outline(traced.jaxpr, outline.update)
    return Lifted(outline.hexdigest(), (real.astype(float), whole.astype(np.int32)), bound)


def _outline(item: Any, add: Callable[[bytes], None]) -> None:
    if hasattr(item, "eqns"):
        jaxpr = getattr(item, "jaxpr", item)
        places = {name: n for n, name in enumerate([*jaxpr.constvars, *jaxpr.invars])}

        def read(names: Any) -> list[Any]:
            return [(v.val, v.aval) if isinstance(v, core.Literal) else places[v] for v in names]

        _outline([v.aval for v in places], add)
        for step in jaxpr.eqns:
            _outline((step.primitive.name, read(step.invars), sorted(step.params.items())), add)
            places |= {name: len(places) + n for n, name in enumerate(step.outvars)}
        _outline(read(jaxpr.outvars), add)
    elif isinstance(item, list | tuple):
        add(b"(")
        for part in item:
            _outline(part, add)
            if hasattr(part, "consts"):  # those of an inner function stay in the program
                _outline(part.consts, add)
        add(b")")
    elif hasattr(item, "__array__"):
        add(np.asarray(item).tobytes())
    else:  # a rule for derivatives is known only by its kind, and by the hash of the source
        add((type(item).__name__ if "0x" in repr(item) else repr(item)).encode() + b",")
