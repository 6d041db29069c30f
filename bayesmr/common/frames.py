"""Tables and columns of polars, Arrow and other libraries, as those of pandas."""

from typing import Any

import pandas as pd

_ARROW_OR_POLARS = ("__arrow_c_stream__", "__arrow_c_array__", "collect_schema")


def as_pandas(value: Any) -> Any:
    """Anything that is no table or column of another library is left as it is."""
    if isinstance(value, pd.Series):
        return _from_arrow(value)
    if isinstance(value, pd.DataFrame):
        backed = [i for i, kind in enumerate(value.dtypes) if isinstance(kind, pd.ArrowDtype)]
        value = value.copy(deep=False) if backed else value
        for i in backed:
            value.isetitem(i, _from_arrow(value.iloc[:, i]))
        return value
    if not any(hasattr(type(value), name) for name in _ARROW_OR_POLARS):
        return value
    import narwhals.stable.v1 as nw

    if type(value).__module__.startswith("pyarrow"):  # narwhals takes only the chunked kinds
        import pyarrow as pa

        value = pa.table(value) if isinstance(value, pa.RecordBatch) else value
        value = pa.chunked_array([value]) if isinstance(value, pa.Array) else value
    found = nw.from_native(value, allow_series=True, pass_through=True)
    found = found.collect() if isinstance(found, nw.LazyFrame) else found
    if isinstance(found, nw.Series):
        return _column(found).rename(found.name or None)
    if isinstance(found, nw.DataFrame):
        return pd.DataFrame({column.name: _column(column) for column in found.iter_columns()})
    return value


def _from_arrow(column: pd.Series) -> pd.Series:
    if not isinstance(column.dtype, pd.ArrowDtype):
        return column
    return as_pandas(column.array.__arrow_array__()).set_axis(column.index).rename(column.name)


def _column(column: Any) -> pd.Series:
    """Whole numbers and truth values stay so beside a gap, and classes keep their order."""
    import narwhals.stable.v1 as nw

    kind, gaps = column.dtype, column.null_count()
    if kind in (nw.Enum, nw.Categorical):
        native = column.to_native()
        if hasattr(native, "unify_dictionaries"):
            return native.to_pandas()
        levels = column.cat.get_categories().to_list() if kind == nw.Enum else None
        return pd.Series(pd.Categorical(column.to_list(), levels, kind == nw.Enum))
    if gaps and (kind.is_integer() or kind == nw.Boolean):
        return pd.Series(pd.array(column.to_list()))
    if kind == nw.Datetime and kind.time_zone:
        return pd.Series(pd.to_datetime(column.to_list(), utc=True))
    return pd.Series(column.to_numpy())
