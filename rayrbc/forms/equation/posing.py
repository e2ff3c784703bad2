"""An equation as the user has posed it: the shape of `x`, the operator `G`, and the maps."""

import copy
from collections.abc import Callable
from typing import Any, TypeAlias

import scipy.sparse

from rayrbc.core.arrays import Array, Vector, as_real, as_vector
from rayrbc.core.errors import InputError
from rayrbc.forms.equation.criteria import Criteria
from rayrbc.forms.equation.scales import groups_of
from rayrbc.pieces.operators.affine import is_matrix
from rayrbc.pieces.operators.base import FixedPoint, Function, Operator, flat, shaped
from rayrbc.pieces.operators.splittings import ProxLike, Splitting, forward_of
from rayrbc.pieces.prox import Prox

Shape: TypeAlias = tuple[int, ...] | None  # None for a vector


def origin_and_shape(origin: Any, operator: Operator) -> tuple[Vector | None, Shape]:
    """The origin as a vector, and the shape that it or the operator gives `x`."""
    forward = forward_of(operator)
    shape = forward.x_shape if isinstance(forward, Function) else None
    if origin is None:
        return None, shape
    origin = origin.toarray() if scipy.sparse.issparse(origin) else as_real("origin", origin)
    if sum(size != 1 for size in origin.shape) > 1:
        if shape not in (None, origin.shape):
            raise InputError(f"origin has shape {origin.shape}, but the operator has {shape}.")
        origin, shape = origin.reshape(-1), origin.shape
    return as_vector("origin", origin, operator.dimension), shape


def in_shape(shape: Shape, operator: Operator, prox: ProxLike) -> tuple[Operator, ProxLike]:
    """The user's plain functions, made to get `x` in this shape."""
    if shape is not None and isinstance(operator, Function):
        operator = copy.copy(operator)
        operator.x_shape = shape
    if shape is not None and callable(prox) and not isinstance(prox, Prox):
        prox = _ShapedMap(prox, shape)
    return operator, prox


class _ShapedMap:
    def __init__(self, function: Callable[[Array, float], Array], shape: Shape) -> None:
        self.function, self.shape = function, shape

    def __call__(self, x: Array, step: float) -> Array:
        return flat(self.function(shaped(x, self.shape), step), x, x.shape[0], "The proximal map")


def as_posed(operator: Operator, prox: Prox | None, shape: Shape) -> tuple[Operator, Criteria]:
    """The user's own `G`, and a judge that knows the maps beside it."""
    second = groups = None
    if prox is None and isinstance(operator, Splitting):
        prox, second = operator.prox, operator.second
        operator = operator.forward
    is_separable = not second and (not prox or prox.coordinatewise(operator.dimension))
    if is_matrix(operator) and operator.is_loaded and is_separable:
        groups = groups_of(operator.matrix)
    is_fixed_point = isinstance(operator, FixedPoint)
    return operator, Criteria(is_matrix(operator), prox, second, is_fixed_point, groups, shape)
