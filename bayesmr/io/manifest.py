"""Nested values as JSON, with their arrays set aside by name. Nothing is pickled."""

import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from bayesmr.common.types import Array


def pack(content: Mapping[str, Any]) -> xr.Dataset:
    """The JSON is the variable ``manifest``, as UTF-8 bytes. Every object in it has one key."""
    arrays: dict[str, Array] = {}

    def encode(value: Any, path: str) -> Any:
        if isinstance(value, Mapping):
            return {"dict": [[key, encode(part, f"{path}.{key}")] for key, part in value.items()]}
        if isinstance(value, pd.DataFrame):
            parts = {"index": list(value.index), "columns": value.to_dict("list")}
            return {"table": encode(parts, path)}
        if sparse.issparse(value):
            m = sparse.csr_array(value)
            parts = {"data": m.data, "indices": m.indices, "indptr": m.indptr, "shape": m.shape}
            return {"sparse": encode(parts, path)}
        if isinstance(value, list | tuple | set | frozenset | range):
            return [encode(part, f"{path}.{i}") for i, part in enumerate(value)]
        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, float) and not math.isfinite(value):
            return {"float": repr(value)}
        if value is None or isinstance(value, str | int | float):
            return value
        array = np.asarray(value)
        if array.dtype.kind not in "biuf":
            raise ValueError(f"{path[1:]} is a {type(value).__name__}, which cannot be saved.")
        name = "".join(
            c if c.isascii() and c.isalnum() else "_" for c in f"{path[1:]}_{len(arrays)}"
        )
        if array.size:
            arrays[name] = array.ravel().view(np.uint8) if array.dtype == bool else array.ravel()
        return {"array": [name if array.size else None, array.dtype.name, array.shape]}

    document = json.dumps(encode(content, ""), allow_nan=False)
    arrays["manifest"] = np.frombuffer(document.encode(), np.uint8)
    return xr.Dataset({name: (f"{name}_length", values) for name, values in arrays.items()})


def unpack(dataset: xr.Dataset) -> dict[str, Any]:
    def decode(tagged: dict[str, Any]) -> Any:
        ((kind, body),) = tagged.items()
        if kind == "array":
            return np.array(dataset[body[0]] if body[0] else [], body[1]).reshape(body[2])
        if kind == "table":
            return pd.DataFrame(body["columns"], body["index"])
        if kind == "sparse":
            matrix = sparse.csr_array(
                (body["data"], body["indices"], body["indptr"]), tuple(body["shape"])
            )
            matrix.check_format()
            return matrix
        return {"dict": dict, "float": float}[kind](body)

    return json.loads(dataset["manifest"].values.tobytes(), object_hook=decode)
