"""Where a netCDF variable lies: its x and y, and their system, from the CF attributes."""

import re
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from bayesmr.geometry.points import axis_role
from bayesmr.geometry.projection import recognize
from bayesmr.geometry.systems import WGS84, as_crs, in_unit, unit_size

Attributes = Mapping[str, Any]

_DEGREES = (r"degrees?_?(east|E)", r"degrees?_?(north|N)")
_PLANAR = (
    r"projection_x_(angular_)?coordinate|grid_longitude",
    r"projection_y_(angular_)?coordinate|grid_latitude",
)
_ROTATED = ("grid_longitude", "grid_latitude")
_DEFINITIONS = ("crs_wkt", "spatial_ref")
# Not in the conventions, but some producers give nothing else.
_OTHER_DEFINITIONS = ("esri_pe_string", "epsg_code", "proj4", "proj4_params", "proj4text", "proj")
_RADIANS = {"rad": 1.0, "radian": 1.0, "microradian": 1e-6, "urad": 1e-6, "degree": np.pi / 180}
_FURTHEST_ORIGIN = 1e8  # metres; no system has a false easting near it


class Place(NamedTuple):
    """``doubt`` says why a system that the file states cannot be used."""

    names: tuple[str, ...] = ()
    crs: Any = None
    doubt: str = ""


def place(
    subject: Attributes,
    candidates: Mapping[str, Attributes],
    axes: Collection[str],
    every: Mapping[str, Attributes],
) -> Place:
    """Of one among ``every`` variable. Some ``candidates`` for its coordinates are its ``axes``."""
    degrees = _pair(candidates, "units", _DEGREES) or _pair(
        candidates, "standard_name", ("longitude", "latitude")
    )
    found = Place()
    for name, scope in _mappings(subject, every).items():
        if name not in every:  # a subset of a file often keeps the name without the variable
            continue
        own = {n: told for n, told in candidates.items() if not scope or n in scope}
        try:
            found = _mapped(every[name], own, axes, degrees)
        except ValueError as error:
            found = Place(doubt=f"The grid mapping {name!r} cannot be used: {error}.")
        if found.names:
            return found
    if not found.doubt and _pair(candidates, "standard_name", _ROTATED):
        found = Place(doubt="Its grid is rotated, and no grid mapping says where the pole is.")
    if not degrees:
        return found
    # The axes of a rotated grid may be labelled as degrees, so an unread mapping is no WGS 84.
    if found.doubt and set(degrees) & set(axes):
        return found
    return Place(degrees, _in_units(as_crs(WGS84), [candidates[name] for name in degrees]))


def _mappings(subject: Attributes, every: Mapping[str, Attributes]) -> dict[str, list[str]]:
    """Each with any coordinates that it is for, as in "osgb: x y wgs84: lat lon"."""
    text = str(subject.get("grid_mapping", "")).strip()
    if ":" in text:
        parts = re.split(r"(\S+)\s*:", text)[1:]
        return {name: scope.split() for name, scope in zip(parts[::2], parts[1::2], strict=True)}
    if text:
        return {text if text in every else text.rpartition("/")[2]: []}
    # Arithmetic in xarray drops the attribute, and leaves the mapping among the coordinates.
    listed = str(subject.get("coordinates", "")).split()
    return {name: [] for name in listed if set(_DEFINITIONS) & set(every.get(name, ()))}


def _pair(candidates: Mapping[str, Attributes], key: str, patterns: Any) -> tuple[str, ...]:
    """The one x and the one y whose attribute is like these."""
    found = [
        [name for name, told in candidates.items() if re.fullmatch(pattern, str(told.get(key)))]
        for pattern in patterns
    ]
    return (found[0][0], found[1][0]) if list(map(len, found)) == [1, 1] else ()


def by_name(candidates: Collection[str]) -> tuple[str, ...]:
    roles = {
        name: {"role": {"rlon": "x", "rlat": "y"}.get(name, axis_role(name))} for name in candidates
    }
    return _pair(roles, "role", "xy")


def _mapped(
    mapping: Attributes,
    candidates: Mapping[str, Attributes],
    axes: Collection[str],
    degrees: tuple[str, ...],
) -> Place:
    crs = _system(mapping)
    plain = crs.is_geographic and not crs.is_derived
    if plain and degrees and set(degrees) <= set(candidates):
        names = degrees
    else:
        own = {
            name: told
            for name, told in candidates.items()
            if not (crs.is_projected and (name in degrees or recognize(name)))
        }
        names = (
            _pair(own, "standard_name", _PLANAR)
            or _pair(own, "axis", "XY")
            or by_name([name for name in own if name in axes])
            or by_name([name for name in own if name not in degrees])
        )
    if not names:
        return Place()
    pair = [candidates[name] for name in names]
    if crs.is_projected and not set(_DEFINITIONS) & set(mapping):
        # The conventions give the false origin in the axes' unit, and pyproj wants metres.
        size = _unit(pair[0], crs)
        origin = {key: float(v) * size for key, v in mapping.items() if key.startswith("false_")}
        if all(abs(metres) < _FURTHEST_ORIGIN for metres in origin.values()):
            crs = _system({**mapping, **origin})
    return Place(names, _in_units(crs, pair))


def _system(mapping: Attributes) -> Any:
    import pyproj

    try:
        return as_crs(pyproj.CRS.from_cf(dict(mapping)).srs)
    except (pyproj.exceptions.CRSError, KeyError) as error:
        if other := [mapping[key] for key in _OTHER_DEFINITIONS if key in mapping]:
            return as_crs(str(other[0]))
        raise ValueError(f"it lacks {error}" if isinstance(error, KeyError) else error) from None


def _in_units(crs: Any, axes: list[Attributes]) -> Any:
    across, down = (_unit(axis, crs) for axis in axes)
    if across != down:
        raise ValueError("its two axes have different units")
    return in_unit(crs, across)


def _unit(axis: Attributes, crs: Any) -> float:
    """In metres, or for a geographic system in radians. It may have a factor, as in "100 km"."""
    text = str(axis.get("units", "")).strip()
    factor, name = re.fullmatch(r"(\d[\d.]*(?:[eE][-+]?\d+)?)?[ *]*(.*)", text, re.DOTALL).groups()  # type: ignore[union-attr]
    name = name.casefold().replace("_", " ").replace("meter", "metre").replace("feet", "foot")
    name = name.removeprefix("international ").removesuffix("s")
    if crs.is_geographic:
        return _RADIANS[name] if "rad" in name and name in _RADIANS else unit_size(crs)
    if not name:
        return unit_size(crs)
    if name not in (sizes := _lengths(crs)):
        raise ValueError(f"its axes are in {text!r}, which is no known unit of length")
    return float(factor or 1) * sizes[name]


def _lengths(crs: Any) -> dict[str, float]:
    """In metres. A geostationary grid is in the angles at which its satellite looks."""
    from pyproj.database import get_units_map

    units = get_units_map(category="linear").values()
    found = {n.casefold(): u.conv_factor for u in units for n in (u.name, u.proj_short_name) if n}
    height = crs.to_cf().get("perspective_point_height")
    return found | {name: size * height for name, size in _RADIANS.items() if height}
