"""A linear programme assembled from blocks of arrays and solved by HiGHS."""

import highspy
import numpy as np
from numpy.typing import ArrayLike

from cics_engine.model.arrays import Floats, Ints

_OPTIONS: dict[str, bool | int | float | str] = {
    "output_flag": False,
    # The programmes are small and already scaled, so both would take longer than the solve.
    "presolve": "off",
    "simplex_scale_strategy": 0,
    "time_limit": 30.0,
}


class LinearProgramme:
    def __init__(self) -> None:
        self._width = 0
        self._columns: list[Floats] = []
        self._bounds: list[Floats] = []
        self._lengths: list[int] = []
        self._indices: list[Ints] = []
        self._values: list[Floats] = []

    def columns(self, cost: Floats | list[float], lower: ArrayLike, upper: ArrayLike) -> Ints:
        """Adds a variable for each cost and returns their indices."""
        self._columns.append(_side_by_side(len(cost), cost, lower, upper))
        self._width += len(cost)
        return np.arange(self._width - len(cost), self._width)

    def row(self, columns: Ints, weights: ArrayLike, lower: float, upper: float) -> None:
        """lower ≤ Σ weights × columns ≤ upper."""
        self._bounds.append(np.array([[lower, upper]]))
        self._lengths.append(len(columns))
        self._indices.append(columns)
        self._values.append(np.asarray(weights, dtype=float))

    def pair_rows(self, x: Ints, a: ArrayLike, y: Ints, b: ArrayLike, lower: ArrayLike, upper: ArrayLike) -> None:
        """lower ≤ a x + b y ≤ upper, a row for each of `x`."""
        self._bounds.append(_side_by_side(len(x), lower, upper))
        self._lengths += [2] * len(x)
        self._indices.append(_side_by_side(len(x), x, y).ravel().astype(np.int64))
        self._values.append(_side_by_side(len(x), a, b).ravel())

    def minimum(self) -> Floats | None:
        """The variables at the optimum. None if there is none, or none was proven."""
        cost, lower, upper = np.concatenate(self._columns).T.copy()
        row_lower, row_upper = np.concatenate(self._bounds).T.copy()
        values = np.concatenate(self._values)
        solver = highspy.Highs()  # type: ignore[no-untyped-call]
        for name, value in _OPTIONS.items():
            solver.setOptionValue(name, value)
        status = solver.passModel(
            self._width,
            len(row_lower),
            len(values),
            int(highspy.MatrixFormat.kRowwise),
            int(highspy.ObjSense.kMinimize),
            0.0,
            cost,
            lower,
            upper,
            row_lower,
            row_upper,
            np.cumsum([0, *self._lengths[:-1]], dtype=np.int32),
            np.concatenate(self._indices).astype(np.int32),
            values,
            np.zeros(self._width, dtype=np.int32),
        )
        if status == highspy.HighsStatus.kError:
            return None
        solver.run()
        if solver.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            return None
        return np.array(solver.getSolution().col_value)


def _side_by_side(count: int, *columns: ArrayLike) -> Floats:
    table = np.empty((count, len(columns)))
    for index, column in enumerate(columns):
        table[:, index] = column
    return table
