"""Splits delimited text into columns with pandas, and keeps them packed until their text is asked for."""

import io
from collections import UserList
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cics_engine.model.arrays import Ints

_SAMPLE_ROWS = 1000
UNKNOWN = frozenset(
    ["", "-", "--", "–", "—", "na", "n/a", "#n/a", "n/e", "nd", "nan", "nat", "null", "none", "<none>"]
) | {"undefined", "unknown", "no data"}
"""The words for a missing value, in lower case."""


class Cells(UserList[str]):
    """One column, without spaces around its cells. Making a million strings takes longer than parsing their file."""

    def __init__(self, cells: NDArray[Any] | Sequence[str]) -> None:
        self.array = cells if isinstance(cells, np.ndarray) else np.array(cells, object)
        """Of UTF-8 bytes, in whole words of eight, or else of strings."""

    @cached_property
    def data(self) -> list[str]:  # type: ignore[override]
        cells = self.array.tolist()
        return list(map(str.strip, cells if self.array.dtype == object else map(bytes.decode, cells)))

    def __getitem__(self, row: Any) -> Any:
        cell = self.array[row]
        return (
            Cells(cell).data if isinstance(row, slice) else (cell if isinstance(cell, str) else cell.decode()).strip()
        )

    def __iter__(self) -> Any:
        return iter(self.data)

    def __len__(self) -> int:
        return len(self.array)


def array_of(cells: Sequence[str]) -> NDArray[Any]:
    return cells.array if isinstance(cells, Cells) else np.array(cells, object)


def distinct(cells: Sequence[str]) -> tuple[Ints, list[str]]:
    """Each cell's place among the distinct cells, and those in order of first appearance."""
    import pandas as pd

    array = array_of(cells)
    keys = [array] if array.dtype == object else array.view(np.uint64).reshape(len(array), -1).T
    codes = pd.factorize(keys[0])[0]
    for key in (key for key in keys[1:] if key.any()):
        codes = pd.factorize(codes * len(array) + pd.factorize(key)[0])[0]
    return codes, Cells(array[np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))]).data


def matching(cells: Sequence[str], test: Callable[[str], object]) -> NDArray[np.bool_]:
    """Which cells pass a test, which is run once for each distinct cell."""
    places, texts = distinct(cells)
    return np.array([bool(test(text)) for text in texts])[places]


def holds(cells: Sequence[str], letter: str) -> bool:
    """Whether any cell has this ASCII letter, without unpacking them."""
    array = array_of(cells)
    return letter in "".join(array.tolist()) if array.dtype == object else letter.encode() in array.tobytes()


def split(body: str, separator: str, width: int) -> tuple[list[Cells], Ints]:
    """The first `width` columns, and how many line ends each row holds within quotes."""
    # Here, because an operator that reads no file should not pay for pandas' memory.
    import pandas as pd

    # The first line sets the width. The last closes a quote that was left open, so that its row can be named.
    content = b"".join(((separator * width + "\n").encode(), body.encode(errors="replace"), b'\n#"\n'))
    options: dict[str, Any] = {"na_filter": False, "skip_blank_lines": False, "skipinitialspace": True, "header": None}

    def read(types: dict[int, Any], rows: int | None = None) -> dict[int, NDArray[Any]]:
        stream = io.BytesIO(content)
        try:
            frame = pd.read_csv(stream, sep=separator, usecols=list(types), dtype=types, nrows=rows, **options)
        except pd.errors.ParserError as error:
            if "memory" in str(error):
                raise MemoryError from None
            raise
        return {index: frame[index].to_numpy()[1:] for index in types}

    sample = read(dict.fromkeys(range(width), object), _SAMPLE_ROWS)
    sizes = {index: min((max(map(len, cells)) + 11) // 8 * 8, 64) for index, cells in sample.items()}
    columns = read({index: f"S{size}" for index, size in sizes.items()})
    spans_lines = len(columns[0]) + 1 != content.count(b"\n")
    cut_short = [i for i, size in sizes.items() if spans_lines or columns[i].view(np.uint8)[size - 1 :: size].any()]
    columns |= read(dict.fromkeys(cut_short, object)) if cut_short else {}
    ends = np.zeros(len(columns[0]), np.int64)
    ends[:] = ["".join(row).count("\n") for row in zip(*columns.values(), strict=True)] if spans_lines else 0
    return [Cells(cells) for cells in columns.values()], ends
