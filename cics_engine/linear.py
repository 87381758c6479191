"""The builder of linear programmes that both strategies use, solved by HiGHS.

Programmes are passed as arrays, since at this size a modelling layer costs several times the solve.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import highspy
import numpy as np
from numpy.typing import ArrayLike

from cics_engine.model.arrays import Floats, Ints

_Options = Mapping[str, bool | int | float | str]
_DUAL, _PRIMAL = 1, 4
# The programmes are small and already scaled, so presolving and scaling would take longer than the solve.
_OPTIONS: _Options = {"output_flag": False, "presolve": "off", "simplex_scale_strategy": 0, "time_limit": 30.0}
_ERROR = highspy.HighsStatus.kError
_NEGLIGIBLE = 1e-4


class Optimum(NamedTuple):
    values: Floats
    """By column."""
    duals: Floats
    """By row: what the cost changes by when that row's bound rises by one."""


class LinearProgramme:
    """Minimises a cost over variables (columns) that are added in blocks, under constraints (rows)."""

    def __init__(self) -> None:
        self._width = self._height = 0
        self._columns: list[Floats] = []
        self._bounds: list[Floats] = []
        self._lengths: list[Ints] = []
        self._indices: list[Ints] = []
        self._weights: list[Floats] = []

    def columns(self, cost: Floats, lower: ArrayLike, upper: ArrayLike, start: ArrayLike = 0.0) -> Ints:
        """Adds a variable for each cost and returns their indices in its shape. `start` only guides the search."""
        self._columns.append(_side_by_side(cost.shape, cost, lower, upper, start))
        self._width += cost.size
        return np.arange(self._width - cost.size, self._width).reshape(cost.shape)

    def rows(self, columns: Ints, weights: Floats, lower: ArrayLike, upper: ArrayLike) -> None:
        """Adds lower ≤ Σ weights × columns ≤ upper, for each row of these two matrices."""
        self._add(np.full(*columns.shape), columns.ravel(), weights.ravel(), lower, upper)

    def matrix_rows(self, terms: Sequence[tuple[Ints, ArrayLike]], lower: ArrayLike, upper: ArrayLike) -> Ints:
        """Adds lower ≤ Σ matrix @ columns ≤ upper over the (columns, matrix) terms, and returns the rows' indices."""
        matrix = np.hstack([matrix for _, matrix in terms], dtype=float)
        row, place = np.nonzero(np.abs(matrix) > _NEGLIGIBLE)
        columns = np.concatenate([columns for columns, _ in terms])[place]
        self._add(np.bincount(row, minlength=len(matrix)), columns, matrix[row, place], lower, upper)
        return np.arange(self._height - len(matrix), self._height)

    def pair_rows(self, x: Ints, a: ArrayLike, y: Ints, b: ArrayLike, lower: ArrayLike, upper: ArrayLike) -> None:
        """Adds lower ≤ a x + b y ≤ upper, for each element of `x`."""
        columns = _side_by_side(x.shape, x, y).astype(np.int64)
        self.rows(columns, _side_by_side(x.shape, a, b), *_side_by_side(x.shape, lower, upper).T)

    def minimum(self) -> Floats | None:
        """The variables at the optimum, searched for from their `start`. None if none was proven."""
        # Tight enough to tell apart the small costs that break ties.
        tight = {"dual_feasibility_tolerance": 1e-9}
        # Primal simplex is quicker from a good start. The dual is the more robust and has the last word.
        optimum = self.solve(tight | {"simplex_strategy": _PRIMAL}, from_start=True)
        optimum = optimum or self.solve(tight | {"simplex_strategy": _DUAL})
        return optimum.values if optimum else None

    def solve(self, options: _Options, *, from_start: bool = False) -> Optimum | None:
        """Runs HiGHS once with these options of its own. None if it proves no optimum in time."""
        cost, lower, upper, start = np.concatenate(self._columns).T.copy()
        row_lower, row_upper = np.concatenate(self._bounds).T.copy()
        weights, lengths = np.concatenate(self._weights), np.concatenate(self._lengths)
        solver = highspy.Highs()  # type: ignore[no-untyped-call]
        for name, value in {**_OPTIONS, **options}.items():
            solver.setOptionValue(name, value)
        form = int(highspy.MatrixFormat.kRowwise), int(highspy.ObjSense.kMinimize), 0.0
        starts, indices = (lengths.cumsum() - lengths).astype(np.int32), np.concatenate(self._indices).astype(np.int32)
        bounds, continuous = (lower, upper, row_lower, row_upper), np.zeros(self._width, dtype=np.int32)
        size = self._width, self._height, len(weights)
        if solver.passModel(*size, *form, cost, *bounds, starts, indices, weights, continuous) == _ERROR:
            return None
        if from_start:
            guess = highspy.HighsSolution()
            guess.col_value = start.tolist()
            solver.setSolution(guess)
        solver.run()
        if solver.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            return None
        solution = solver.getSolution()
        return Optimum(np.array(solution.col_value), np.array(solution.row_dual))

    def _add(self, lengths: Ints, columns: Ints, weights: Floats, lower: ArrayLike, upper: ArrayLike) -> None:
        self._height += len(lengths)
        self._bounds.append(_side_by_side(lengths.shape, lower, upper))
        self._lengths.append(lengths)
        self._indices.append(columns)
        self._weights.append(weights)


def _side_by_side(shape: tuple[int, ...], *columns: ArrayLike) -> Floats:
    table = np.empty((*shape, len(columns)))
    for index, column in enumerate(columns):
        table[..., index] = column
    return table.reshape(-1, len(columns))
