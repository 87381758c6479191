"""A linear programme assembled from blocks of arrays and solved by HiGHS."""

import highspy
import numpy as np
from numpy.typing import ArrayLike

from cics_engine.model.arrays import Floats, Ints

_DUAL, _PRIMAL = 1, 4
_OPTIONS: dict[str, bool | int | float | str] = {
    "output_flag": False,
    # The programmes are small and already scaled, so these would take longer than the solve.
    "presolve": "off",
    "simplex_scale_strategy": 0,
    # Tight enough to tell apart the small costs that break ties.
    "dual_feasibility_tolerance": 1e-9,
    "time_limit": 30.0,
}


class LinearProgramme:
    def __init__(self) -> None:
        self._width = 0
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
        """lower ≤ Σ weights × columns ≤ upper, for each row of these two matrices."""
        self._bounds.append(_side_by_side(columns.shape[:1], lower, upper))
        self._lengths.append(np.full(*columns.shape))
        self._indices.append(columns.ravel())
        self._weights.append(weights.ravel())

    def pair_rows(self, x: Ints, a: ArrayLike, y: Ints, b: ArrayLike, lower: ArrayLike, upper: ArrayLike) -> None:
        """lower ≤ a x + b y ≤ upper, for each element of `x`."""
        columns = _side_by_side(x.shape, x, y).astype(np.int64)
        self.rows(columns, _side_by_side(x.shape, a, b), *_side_by_side(x.shape, lower, upper).T)

    def minimum(self) -> Floats | None:
        """The variables at the optimum. None if there is none, or none was proven."""
        cost, lower, upper, start = np.concatenate(self._columns).T.copy()
        row_lower, row_upper = np.concatenate(self._bounds).T.copy()
        weights, lengths = np.concatenate(self._weights), np.concatenate(self._lengths)
        solver = highspy.Highs()  # type: ignore[no-untyped-call]
        for name, value in _OPTIONS.items():
            solver.setOptionValue(name, value)
        status = solver.passModel(
            self._width,
            len(lengths),
            len(weights),
            int(highspy.MatrixFormat.kRowwise),
            int(highspy.ObjSense.kMinimize),
            0.0,
            cost,
            lower,
            upper,
            row_lower,
            row_upper,
            (lengths.cumsum() - lengths).astype(np.int32),
            np.concatenate(self._indices).astype(np.int32),
            weights,
            np.zeros(self._width, dtype=np.int32),
        )
        if status == highspy.HighsStatus.kError:
            return None
        guess = highspy.HighsSolution()
        guess.col_value = start.tolist()
        solver.setSolution(guess)
        solver.setOptionValue("simplex_strategy", _PRIMAL)
        solver.run()
        if solver.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            # Primal simplex is quicker from a good start. The dual is the more robust and has the last word.
            solver.clearSolver()
            solver.setOptionValue("simplex_strategy", _DUAL)
            solver.run()
        if solver.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            return None
        return np.array(solver.getSolution().col_value)


def _side_by_side(shape: tuple[int, ...], *columns: ArrayLike) -> Floats:
    table = np.empty((*shape, len(columns)))
    for index, column in enumerate(columns):
        table[..., index] = column
    return table.reshape(-1, len(columns))
