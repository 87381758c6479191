"""How to read a file where the file itself does not say."""

from typing import Annotated, Literal

from pydantic import Field

from cics_engine.spec.fields import DataKey, ObjectName, Spec, TimeZone

ColumnName = Annotated[str, Field(min_length=1, max_length=256)]


class ReadOptions(Spec):
    """Settles what a file leaves open. Most files need none of these."""

    column: ColumnName | None = None
    """The column, or the place among the rows, to read from a carbon or price file, such as `London`."""
    columns: dict[str, ColumnName] = Field(default={}, max_length=16)
    """The file's own names for our columns, such as `{flexible_usage: Batch}`. `place` keeps the rows of one place."""
    unit: str | None = Field(default=None, min_length=1, max_length=32)
    """The unit of the values, such as `lb/MWh`, `millicores` or `%of400`. A history may have two: `millicores,kW`."""
    date_order: Literal["DMY", "MDY", "YMD"] | None = None
    """How to read a date such as 01/02/2026."""
    time_zone: TimeZone | None = None
    """The zone of times that name none. Default: UTC."""
    time_marks: Literal["start", "end"] | None = None
    """Whether a time is the start or the end of its row. Default: as the header says, or else the start."""
    decimal: Literal["point", "comma"] | None = None
    """The decimal mark of a number such as 1,234."""
    encoding: str | None = Field(default=None, min_length=1, max_length=32)
    """The encoding of a file that is not Unicode, such as `cp1252`."""


class ConfigMapFile(ReadOptions):
    """A file, plain or gzipped, held in a ConfigMap in the operator's namespace."""

    name: ObjectName
    """The ConfigMap's name."""
    key: DataKey
    """The key that holds the file."""
