"""Unpacking a netCDF variable. netCDF4 does it, unless the valid range breaks the conventions."""

from typing import Any

import numpy as np

from bayesmr.common.errors import warn


def unpacked(variable: Any, index: Any) -> Any:
    """A masked array. The range should have the packed type, but some archives give floats."""
    told = {name: np.asarray(value) for name, value in vars(variable).items()}
    limits = [told[name] for name in ("valid_range", "valid_min", "valid_max") if name in told]
    packed = {"scale_factor", "add_offset"} & set(told) and np.dtype(variable.dtype).kind in "iu"
    if not (packed and limits and limits[0].dtype.kind == "f"):
        return variable[index]
    import netCDF4

    variable.set_auto_maskandscale(False)
    stored = np.asarray(variable[index])
    codes = told.get("missing_value", np.empty(0))
    if "_FillValue" in told or stored.itemsize > 1:  # any byte may be a value
        default = netCDF4.default_fillvals[variable.dtype.str[1:]]
        codes = np.append(told.get("_FillValue", default), codes)
    missing = np.isin(stored, codes)
    if str(told.get("_Unsigned")).casefold() == "true":
        stored = stored.view(stored.dtype.str.replace("i", "u"))
        missing |= np.isin(stored, codes)
    scale, offset = told.get("scale_factor", 1.0), told.get("add_offset", 0.0)
    values = stored * scale + offset
    low, high = ends = np.array(
        told.get("valid_range", (told.get("valid_min", -np.inf), told.get("valid_max", np.inf)))
    )
    invalid = missing | (values < low) | (values > high)
    invalid_if_packed = missing | (stored < low) | (stored > high)

    kind, given = np.iinfo(stored.dtype), ends[np.isfinite(ends)]
    if np.any((given % 1 != 0) | (given < kind.min) | (given > kind.max)):
        return np.ma.masked_where(invalid, values)
    least, most = np.sort(np.array([kind.min, kind.max], float) * scale + offset)
    if low > most or high < least:  # no unpacked value could be valid
        return np.ma.masked_where(invalid_if_packed, values)
    slack = 0.01 * (most - least)
    doubtful = invalid.all() or np.any((given < least - slack) | (given > most + slack))
    if doubtful and np.any(invalid != invalid_if_packed):
        warn(
            f"The valid range of {variable.name!r}, {low:g} to {high:g}, may be of its packed or "
            "of its unpacked values. It is taken to be of the unpacked ones.",
            UserWarning,
        )
    return np.ma.masked_where(invalid, values)
