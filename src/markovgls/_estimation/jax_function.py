"""A likelihood that NumPy computes, as a function that JAX can compile, differentiate and map."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._runtime.errors import optional_module
from .._runtime.types import Array

Shape = tuple[int, ...]
# From theta (k, q) and no mean, one mean or k of them: k values, and the gradients in those.
Derivatives = Callable[[Array, Array | None], tuple[Any, ...]]


def _leading_axes(arguments: Any, shapes: tuple[Shape, ...]) -> Shape:
    pairs = zip(arguments, shapes, strict=False)
    leading = {x.shape[: x.ndim - len(shape)] for x, shape in pairs}
    return leading.pop() if len(leading) == 1 else np.broadcast_shapes(*leading)


def _on_host(derivatives: Derivatives, shapes: tuple[Shape, ...], *given: Any) -> tuple[Array, ...]:
    """It must use no JAX, which could hang, and must not raise, which would spoil the runtime."""
    arguments = [np.asarray(x) for x in given]
    leading = _leading_axes(arguments, shapes)
    wanted = [leading, *(leading + shape for shape in shapes[: len(arguments)])]

    def flat(i: int) -> Array:
        x, shape = arguments[i], wanted[i + 1]
        return (x if x.shape == shape else np.broadcast_to(x, shape)).reshape(-1, *shapes[i])

    with contextlib.suppress(Exception):
        mean = None
        if len(arguments) > 1:
            is_shared = arguments[1].size == math.prod(shapes[1])
            mean = arguments[1].reshape(shapes[1]) if is_shared else flat(1)
        outputs = derivatives(flat(0), mean)
        return tuple(x.reshape(shape) for x, shape in zip(outputs, wanted, strict=True))
    return np.full(leading, -np.inf), *map(np.zeros, wanted[1:])


def as_jax_function(
    derivatives: Derivatives, of_theta: Shape, of_mean: Shape
) -> Callable[..., Any]:
    jax, shapes = optional_module("jax", "jax"), (of_theta, of_mean)

    def refuse_single_precision() -> None:
        if jax.numpy.result_type(float) != np.float64:
            raise ValueError(
                "the likelihood needs JAX's 64-bit mode; call "
                "jax.config.update('jax_enable_x64', True) before you make any array"
            )

    def callback(*arguments: Any) -> Any:
        return _on_host(derivatives, shapes, *arguments)

    def everything(*arguments: Any) -> Any:
        leading = _leading_axes(arguments, shapes)
        results = [leading, *(leading + shape for shape in shapes[: len(arguments)])]
        types = tuple(jax.ShapeDtypeStruct(shape, np.float64) for shape in results)
        return jax.pure_callback(callback, types, *arguments, vmap_method="expand_dims")

    def along(arguments: Any, tangents: Any) -> Any:
        value, *gradients = everything(*arguments)
        triples = zip(gradients, tangents, shapes, strict=False)
        return value, sum((a * b).sum(tuple(range(-len(shape), 0))) for a, b, shape in triples)

    value_of = jax.custom_jvp(lambda *arguments: everything(*arguments)[0])
    value_of.defjvp(along)

    def log_likelihood(theta: Any, mean: Any = None) -> Any:
        refuse_single_precision()
        given = (theta,) if mean is None else (theta, mean)
        arguments = [jax.numpy.asarray(x, dtype=np.float64) for x in given]
        if mean is not None and not arguments[1].ndim:
            arguments[1] = jax.numpy.broadcast_to(arguments[1], of_mean)
        for name, x, shape in zip(("theta", "mean"), arguments, shapes, strict=False):
            if x.shape[-len(shape) :] != shape:
                raise ValueError(f"{name} must end in the shape {shape}, but has {x.shape}")
        return value_of(*arguments)

    refuse_single_precision()
    return log_likelihood
