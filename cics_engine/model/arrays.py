"""NumPy arrays that pydantic can store, so that any dataclass made of them serialises without a codec of its own."""

import base64
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray
from pydantic import GetPydanticSchema
from pydantic_core import core_schema


def _stored_as(dtype: str) -> GetPydanticSchema:
    """One-dimensional, little-endian and in base64: exact, and JSON has no NaN."""

    def load(text: Any) -> NDArray[Any]:
        if not isinstance(text, str):
            raise ValueError("an array is stored as base64 text")
        return np.frombuffer(base64.b64decode(text, validate=True), dtype=dtype).copy()

    def dump(array: NDArray[Any]) -> str:
        if array.ndim != 1:
            raise ValueError("only one-dimensional arrays can be stored")
        return base64.b64encode(array.astype(dtype).tobytes()).decode()

    schema = core_schema.no_info_plain_validator_function(
        load, serialization=core_schema.plain_serializer_function_ser_schema(dump)
    )
    return GetPydanticSchema(lambda _type, _handler: schema)


Floats = Annotated[NDArray[np.float64], _stored_as("<f8")]
Ints = Annotated[NDArray[np.int64], _stored_as("<i8")]
Mask = NDArray[np.bool_]


def no_floats() -> Floats:
    return np.empty(0)


def no_ints() -> Ints:
    return np.empty(0, dtype=np.int64)
