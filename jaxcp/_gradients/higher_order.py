"""Derivatives of any order, in either mode, of a scalar function whose gradient is written by hand.

Reverse mode would store every step of the gradient's loops. It is never needed: the k-th
derivative of a scalar is symmetric, so a transpose is the same forward-mode derivative with the
cotangent in the place of one direction.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

Gradient = Callable[[Sequence[Array], Sequence[Array]], list[Array]]

# Its operands are `fixed` integers, the `width` arrays of a point, and as many for each direction.
_derivative = Primitive("jaxcp_derivative_of_gradient")
_derivative.multiple_results = True


def _groups(operands: Sequence[Any], fixed: int, width: int) -> list[list[Any]]:
    return [list(operands[i : i + width]) for i in range(fixed, len(operands), width)]


def _evaluate(*operands: Array, gradient: Gradient, fixed: int, width: int) -> list[Array]:
    point, *directions = _groups(operands, fixed, width)

    def along(at: list[Array], order: int) -> list[Array]:
        if order == 0:
            return gradient(operands[:fixed], at)
        return jax.jvp(lambda at: along(at, order - 1), (at,), (directions[order - 1],))[1]

    return along(point, len(directions))


def _shapes(*operands: Any, gradient: Gradient, fixed: int, width: int) -> list[Any]:
    return [operand.update(weak_type=False) for operand in operands[fixed : fixed + width]]


def _jvp(primals: Sequence[Array], tangents: Sequence[Any], **settings: Any) -> tuple[Any, Any]:
    fixed, width = settings["fixed"], settings["width"]
    terms = []
    for j, group in enumerate(_groups(tangents, fixed, width)):
        if not all(isinstance(tangent, ad.Zero) for tangent in group):
            operands = list(primals)
            start = fixed + j * width if j else len(operands)  # moving the point adds a direction
            operands[start : start + width] = map(ad.instantiate_zeros, group)
            terms.append(_derivative.bind(*operands, **settings))
    summed = [functools.reduce(jnp.add, parts) for parts in zip(*terms, strict=True)]
    return _derivative.bind(*primals, **settings), summed


def _transpose(cotangents: Sequence[Any], *operands: Any, **settings: Any) -> list[Any]:
    fixed, width = settings["fixed"], settings["width"]
    linear = [ad.is_undefined_primal(operand) for operand in operands]
    start = fixed + (linear.index(True) - fixed) // width * width
    swapped, results = list(operands), [None] * len(operands)
    swapped[start : start + width] = map(ad.instantiate_zeros, cotangents)
    results[start : start + width] = _derivative.bind(*swapped, **settings)
    return [result if wanted else None for result, wanted in zip(results, linear, strict=True)]


def _batch(operands: Sequence[Array], axes: Sequence[int | None], **settings: Any) -> Any:
    pairs = list(zip(operands, axes, strict=True))
    size = next(operand.shape[axis] for operand, axis in pairs if axis is not None)
    fixed = settings["fixed"]
    # Integers bound the loops, which are cheaper if they stay unbatched.
    shared = [i < fixed and axis is None for i, (_, axis) in enumerate(pairs)]
    leading = [
        operand if stays else batching.bdim_at_front(operand, axis, size)
        for (operand, axis), stays in zip(pairs, shared, strict=True)
    ]
    inner = settings["gradient"]
    mapped = jax.vmap(inner, ([None if stays else 0 for stays in shared[:fixed]], 0))
    gradient = lambda integers, point: mapped(list(integers), point)  # noqa: E731
    return _derivative.bind(*leading, **settings | {"gradient": gradient}), [0] * settings["width"]


_derivative.def_impl(_evaluate)
_derivative.def_abstract_eval(_shapes)
mlir.register_lowering(_derivative, mlir.lower_fun(_evaluate))
ad.primitive_jvps[_derivative] = _jvp
ad.primitive_transposes[_derivative] = _transpose
batching.primitive_batchers[_derivative] = _batch


def smooth(
    value: Callable[[Any], Array], value_and_gradient: Callable[[Any], tuple[Array, Any]], tree: Any
) -> Array:
    """`value(tree)`, differentiable through `value_and_gradient`, which needs forward mode only.

    The gradient has the structure of `tree`; its entries for integer leaves are ignored.
    """
    leaves, structure = jax.tree.flatten(tree)
    real = [jnp.issubdtype(jnp.result_type(leaf), jnp.floating) for leaf in leaves]

    def split(leaves: Sequence[Any], wanted: bool) -> list[Any]:
        return [leaf for leaf, flag in zip(leaves, real, strict=True) if flag == wanted]

    def joined(integers: Sequence[Array], point: Sequence[Array]) -> Any:
        sources = iter(integers), iter(point)
        return jax.tree.unflatten(structure, [next(sources[flag]) for flag in real])

    def flat(integers: Sequence[Array], point: Sequence[Array]) -> tuple[Array, list[Array]]:
        result, gradient = value_and_gradient(joined(integers, point))
        return result, split(jax.tree.leaves(gradient), True)

    def slope(gradient: list[Array], direction: list[Array]) -> Array:
        return functools.reduce(
            jnp.add, (jnp.sum(g * d) for g, d in zip(gradient, direction, strict=True))
        )

    both = jax.custom_jvp(flat)

    @both.defjvp
    def second_order(primals: Any, tangents: Any) -> Any:
        (integers, point), direction = primals, tangents[1]
        result, gradient = both(integers, point)
        settings = {"fixed": len(integers), "width": len(point)}
        curvature = _derivative.bind(
            *integers, *point, *direction, gradient=lambda *at: flat(*at)[1], **settings
        )
        return (result, gradient), (slope(gradient, direction), list(curvature))

    alone = jax.custom_jvp(lambda integers, point: value(joined(integers, point)))

    @alone.defjvp
    def first_order(primals: Any, tangents: Any) -> Any:
        result, gradient = both(*primals)
        return result, slope(gradient, tangents[1])

    return alone(split(leaves, False), split(leaves, True))
