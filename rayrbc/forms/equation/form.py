"""The problem form of root finding: `Gx = 0`, or `0 ∈ Gx + Tx`."""

import copy
import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Self

import numpy as np

from rayrbc.core.arrays import Device, Vector, as_vector
from rayrbc.core.blocks import Partition, shares_by_cost
from rayrbc.core.errors import InputError, check_choice, check_count
from rayrbc.forms.equation.formulation import Formulation
from rayrbc.forms.equation.game import GameCriteria, game_in
from rayrbc.forms.equation.judge import EquationJudge
from rayrbc.forms.equation.packed import can_be_packed
from rayrbc.forms.equation.posing import as_posed, in_shape, origin_and_shape
from rayrbc.forms.equation.residuals import SPLITTINGS, residual_of, tuned_at
from rayrbc.forms.equation.rows import OperatorRows, StreamedRows
from rayrbc.forms.equation.units import EquationUnits
from rayrbc.pieces.operators.affine import Affine, is_matrix
from rayrbc.pieces.operators.base import Operator
from rayrbc.pieces.operators.splittings import ProxLike, Splitting
from rayrbc.pieces.operators.stochastic import NO_VERDICT, Stochastic
from rayrbc.pieces.prox import as_prox, image, projection
from rayrbc.protocol import Arrays, Judgement, Problem
from rayrbc.readers.limits import MAX_DIMENSION, check_memory

BLOCKS = 50  # at most, unless they are named
BLOCKS_FOR_A_WORKER = 4  # at least, so that shares can be balanced
MOSTLY_ROTATION = 0.02  # below this `βL`, sampling noise outweighs a forward step's gain
LARGE = 1e6  # entries; a smaller sparse matrix runs on threads as it does on one
VECTORS = 10  # that any run or verdict holds in one process


class Equation(Problem):
    """The problem of finding `x` with `Gx = 0`, or with `0 ∈ Gx + Tx`.

    `G` is an operator. `T` stands for a constraint or a penalty, and is given by its proximal map.
    The default method depends on the equation:

    - An `Affine` operator without a proximal map gets `Krylov`.
    - A `FixedPoint` without a proximal map gets `Anderson`.
    - `Affine([[0, A], [-Aᵀ, 0]])` on a `Product` of two unit `Simplex` is a `matrix_game`, and gets
      `PDHG`. Both strategies are then returned in `x`.
    - A `Stochastic` operator gets `RCOG`.
    - Any other gets `ARCOG` if it is clearly co-coercive, and `OG` if not. On several cores or a
      GPU, `Forward` may replace `ARCOG`.

    A function is first evaluated at the run's `start`, or else at `origin`. Its constants are
    estimated from points that meet the constraints.

    Args:
        operator: `G`, from `rayrbc.operators` or of your own subclass of `Operator`. With a
            `Stochastic` one, a run ends when its budget does.
        prox: A map from `rayrbc.prox`, or a function of `(x, step)`. A function gets a copy of `x`,
            and what it returns is copied, so it may work in place.
        blocks: The number of blocks, or the list of their sizes. The default is at most 50, or one
            for an operator that can only be evaluated whole.
        splitting: How to combine `G` and `prox` into one equation: `forward_backward`,
            `backward_forward`, `forward_backward_forward` or `douglas_rachford`. The default
            depends on the constants of `G`. To set the splitting's step too, pass the class of that
            name from `rayrbc.operators` as the operator.
        origin: The default start, which is otherwise zero, or the proximal map of zero. Residuals
            are divided by the residual at this point. If it is a matrix or a higher array, then the
            result has its shape, as does the `x` passed to a `Function` or a proximal function.

    Examples:
        >>> import rayrbc
        >>> from rayrbc.operators import Function
        >>> from rayrbc.problems import Equation
        >>> from rayrbc.prox import Box
        >>> problem = Equation(Function(lambda x: x - [0.5, 3.0], 2), Box(0, 1))
        >>> rayrbc.solve(problem).x.round(4)
        array([0.5, 1. ])
    """

    rounds = "rayrbc.forms.equation.rounds"
    symmetrise: bool | None = None  # whether to solve `G Gᵀ z + g = 0`; None for "as a last resort"
    may_symmetrise = False  # whether the papers' methods heed that
    prefers_sampling = False  # whether one of them is the default, whatever the structure
    start: Vector | None = None  # of the run that this copy serves

    def __init__(
        self,
        operator: Operator,
        prox: ProxLike = None,
        *,
        blocks: int | Sequence[int] | None = None,
        splitting: str | None = None,
        origin: Vector | None = None,
    ) -> None:
        if not isinstance(operator, Operator):
            raise InputError(
                f"An equation needs an Operator, not {type(operator).__name__}. "
                "Wrap a matrix in operators.Affine, and a function in operators.Function."
            )
        dimension = getattr(operator, "dimension", 0)
        check_count("The operator's dimension", dimension, most=MAX_DIMENSION)
        check_memory("The equation", f"a dimension of {dimension:,}", 8 * VECTORS * dimension)
        self._blocks_are_named = blocks is not None
        if blocks is None:
            blocks = min(BLOCKS, dimension) if operator.by_block else 1
        self.partition = Partition(dimension, blocks)
        self.blocks = len(self.partition)
        self._given_origin, shape = origin_and_shape(origin, operator)
        # Not the residual, which rests on estimates.
        self.definition: object = (operator, prox, splitting)
        if isinstance(operator, Affine):
            self.work = operator.matrix.nnz if operator.is_sparse else dimension**2
        if splitting is not None:
            check_choice("splitting", splitting, SPLITTINGS)
        operator, prox = in_shape(shape, operator, prox)
        self._prox = None if prox is None and splitting is None else as_prox(prox, dimension)
        self._given = operator.load(Device()) if self._prox else operator
        self._splitting = splitting
        self.forward, self.criteria = as_posed(self._given, self._prox, shape)
        if isinstance(self.forward, Stochastic):
            self.is_stochastic, self.default_tol = True, 0.0
            self.rounds = "rayrbc.forms.equation.stochastic"
        self.game = game_in(self.forward, self._prox)
        if self.game:
            self.criteria = GameCriteria.of(self.game, self.forward, self.criteria)
        cold = np.asarray(image(self.criteria.prox, np.zeros(dimension), 1.0), float)
        self.origin = cold if self._given_origin is None else self._given_origin
        self.notes: list[str] = []
        self.resumed_state: Arrays = {}
        self._formulations: dict[bool, Formulation] = {}
        if splitting and isinstance(self.forward, Affine):
            self.formulation(rescale=False)  # which refuses one whose needs are not met

    def inputs(self) -> dict[str, object]:
        operator = (self.definition, self.symmetrise)
        return {"operator": operator, "origin": self._given_origin, "blocks": self.partition}

    def starting_at(self, start: Mapping[str, Vector], saved: Arrays) -> Self:
        run, x = copy.copy(self), saved.get("start")
        if x is None and "x" in start:
            x = self.criteria.point_of(start)
        run.start = None if x is None else as_vector("start", x, self.partition.dimension)
        run.resumed_state = saved
        if x is not None and not isinstance(self.forward, Affine):
            run._formulations = {}
        elif saved:
            run._formulations = {key: held for key, held in self._formulations.items() if not key}
        return run

    def with_blocks(self, blocks: int) -> Self:
        if self._blocks_are_named:
            return self
        changed = copy.copy(self)
        changed.partition, changed.blocks = Partition(self.partition.dimension, blocks), blocks
        changed._blocks_are_named = True
        return changed

    def blocks_for(self, workers: int) -> int:
        """How many blocks so many workers can share evenly."""
        blocks = workers * math.ceil(max(BLOCKS / workers, BLOCKS_FOR_A_WORKER))
        return min(blocks, self.partition.dimension)

    def shares(self, workers: int) -> list[range]:
        """By the entries of a sparse matrix, beside which each row costs about three."""
        costs, forward = 3 * self.partition.sizes, self.forward
        if isinstance(forward, Affine) and forward.is_sparse:
            costs += np.diff(forward.matrix.indptr[self.partition.bounds])
        elif np.ptp(self.partition.sizes) <= 1:
            return super().shares(workers)
        return shares_by_cost(costs, workers)

    @property
    def operator(self) -> Operator:
        """The operator whose zero is sought: the given one, or a residual of it."""
        return self.formulation(rescale=False).operator

    def formulation(self, rescale: bool) -> Formulation:
        """What a method iterates on. With `rescale`, a badly scaled matrix gets other units."""
        if rescale not in self._formulations:
            self._formulations[rescale] = self._in_even_units() if rescale else self._as_given()
        return self._formulations[rescale]

    def as_inclusion(self) -> Formulation:
        """`G` and the map as they were posed, from this run's start."""
        inside = projection(self.criteria.prox)
        origin = np.asarray(inside(self.origin))
        first = origin if self.start is None else np.asarray(inside(self.start))
        return Formulation(self.forward, origin, first, first, prox=self.criteria.prox)

    @property
    def runs_users_code(self) -> bool:
        """Whether it may. A matrix does not, nor does a map that acts on each coordinate."""
        prox, dimension = self.criteria.prox, self.partition.dimension
        is_separable = not self.criteria.second and (not prox or prox.coordinatewise(dimension))
        return not (self.criteria.is_matrix and is_separable)

    @property
    def default_method(self) -> str:  # type: ignore[override]
        if self.prefers_sampling or self._splitting:
            return self.steerable_method
        if self.criteria.is_linear_system:
            return "krylov"
        if self.criteria.is_fixed_point and not self.criteria.prox:
            return "anderson"
        return "pdhg" if self.game else self.steerable_method

    def method_for(self, workers: int, threads: int, on_gpus: bool) -> str:
        """Whole steps keep a GPU or several cores busy, where sampled blocks would not."""
        if on_gpus and self.criteria.is_linear_system:
            return "krylov"
        name = self.default_method
        if name != "arcog" or not can_be_packed(self.formulation(rescale=True).operator):
            return name
        is_large = (
            isinstance(self.forward, Affine) and self.forward.is_sparse and self.work >= LARGE
        )
        return "forward" if on_gpus or workers > 1 or (threads > 1 and is_large) else name

    @property
    def steerable_method(self) -> str:
        if self.is_stochastic:
            return "rcog"
        calibration = self.formulation(rescale=True).calibration(rescale=True)
        rotates = calibration and calibration.constants.alignment < MOSTLY_ROTATION
        return "og" if rotates else "arcog"

    def judge(self, arrays: Arrays) -> Judgement:
        if self.is_stochastic:
            return Judgement(math.inf, notes=[NO_VERDICT])
        x = as_vector("x", self.criteria.point_of(arrays), self.partition.dimension)
        is_streamed = is_matrix(self.forward) and not self.forward.is_loaded
        kind = StreamedRows if is_streamed else OperatorRows
        rows = kind(self.forward, self.partition, range(self.blocks))
        rows.load()
        return EquationJudge(self.criteria, rows).judge(self.criteria.arrays_of(x))

    def _as_given(self) -> Formulation:
        operator, x = self._given, self.origin
        if not isinstance(self.forward, Affine):
            x = projection(self.criteria.prox)(x if self.start is None else self.start)
        if self._prox:
            operator = residual_of(operator, self._prox, self._splitting, x)
        elif isinstance(operator, Splitting):
            operator = tuned_at(operator, x)
        return Formulation(operator, self.origin, self.origin, x).symmetrised(self._symmetrises)

    @property
    def _symmetrises(self) -> bool | None:
        return self.may_symmetrise and self.symmetrise

    def _in_even_units(self) -> Formulation:
        given, system = self.formulation(rescale=False), self.forward
        if type(system) is not Affine or isinstance(self._given, Splitting):
            return given
        if self.resumed_state:  # a run keeps its units
            stored = self.resumed_state.get("units", np.empty((2, 0)))
            units = EquationUnits(*stored) if stored.size else None
        else:
            units = given.units_for(system, self._prox)
        if units:
            with suppress(InputError):  # a named splitting may suit the given units only
                scaled = given.in_units(units, system, self._prox, self._splitting)
                return scaled.symmetrised(self._symmetrises)
        return given
