"""netCDF files as tables, by the CF conventions. netCDF4 unpacks the values and masks them."""

import math
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesmr.common.types import Array
from bayesmr.geometry.projection import recognize
from bayesmr.geometry.systems import usual_system
from bayesmr.io import mappings
from bayesmr.io.headers import find_column, holds
from bayesmr.io.limits import require_rows
from bayesmr.io.packing import unpacked
from bayesmr.io.places import with_points
from bayesmr.io.raw import Axis, Raw, Refused, not_local, numbered, readable, with_gaps

_VERTICAL = r"z|[pz]?lev(el)?\d*|depth\w?|height|altitude|pressure(_level)?|isobaric\w*"
_PRESSURES = ("Pa", "hPa", "mbar", "millibar", "millibars", "dbar")


def _attribute(variable: Any, name: str) -> str:
    return str(variable.getncattr(name)) if name in variable.ncattrs() else ""


def _require_local(path: Path) -> None:
    import h5py

    def elsewhere(name: str, link: Any) -> bool | None:
        if isinstance(link, h5py.ExternalLink):
            return True
        item = file[name] if isinstance(link, h5py.HardLink) else None
        return (isinstance(item, h5py.Dataset) and bool(item.is_virtual or item.external)) or None

    if h5py.is_hdf5(path):
        with h5py.File(path, "r") as file:
            if file.visititems_links(elsewhere):
                raise not_local(path)


@contextmanager
def opened(path: Path) -> Iterator["Variables"]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "numpy.ndarray size changed")
        import netCDF4
    with readable(path, "netCDF file"):
        _require_local(path)
        dataset = netCDF4.Dataset(path.resolve())  # a whole path, which cannot pass for an address
    with dataset:
        yield Variables(path, dataset)


class Variables:
    """Those of every group. A name that several groups have is given with its group's path."""

    def __init__(self, path: Path, dataset: Any) -> None:
        groups = [dataset]
        for group in groups:
            groups.extend(group.groups.values())
        every = [variable for group in groups for variable in group.variables.values()]
        counts = pd.Series([variable.name for variable in every], dtype=object).value_counts()
        self.named = {v.name if counts[v.name] == 1 else _whole_name(v): v for v in every}
        self.path, self.sizes = path, {_whole_name(d): len(d) for v in every for d in v.get_dims()}
        self.dims = {name: _dimensions(v) for name, v in self.named.items()}
        plain = every if dataset.data_model.startswith("NETCDF3") else []
        # The library would read zeros past the end.
        if path.stat().st_size < sum(math.prod(v.shape) * v.dtype.itemsize for v in plain):
            raise ValueError(f"{path} is not a complete netCDF file: it has been cut short.")

    def is_axis(self, name: str) -> bool:
        return self.dims[name] == (_whole_name(self.named[name]),)

    def find(self, name: str) -> str:
        return list(self.named)[find_column(list(self.named), name)]

    def values(self, name: str, index: Any = ...) -> Array:
        """NaN where missing. Times in a model's own calendar stay numbers."""
        variable = self.named[name]
        with readable(self.path, "netCDF file"):
            variable.set_auto_chartostring(False)
            values = unpacked(variable, index)
        if values.dtype == "S1":
            letters = np.ascontiguousarray(np.ma.filled(values, b""))
            joined = letters.view(f"S{letters.shape[-1]}")[..., 0]
            return np.char.decode(joined, "utf-8", "replace").astype(object)
        values = with_gaps(values)
        attrs = {key: text for key in ("units", "calendar") if (text := _attribute(variable, key))}
        with suppress(ValueError, OverflowError):
            flat = xr.Variable("value", np.ravel(np.asarray(values)), attrs)
            dated = xr.coders.CFDatetimeCoder(use_cftime=False).decode(flat).values
            values = dated.reshape(values.shape)
        return np.asarray(values)

    def place(self, names: Sequence[str], about: str) -> mappings.Place:
        """Which of the ``names`` are the x and y of a variable, as far as the file tells."""
        nearby = self.named | self.named[about].group().variables
        return mappings.place(
            vars(self.named[about]),
            {name: vars(self.named[name]) for name in names},
            set(filter(self.is_axis, names)),
            {name: vars(variable) for name, variable in nearby.items()},
        )

    def are_coordinates(self) -> set[str]:
        """The names of the variables that only place others."""
        keys = "coordinates", "bounds"
        return {n for v in self.named.values() for key in keys for n in _attribute(v, key).split()}

    def axis(self, dim: str, names: Sequence[str], spans: Mapping[str, set[str]]) -> Axis:
        own = [
            self.named[name] for name in names if self.dims[name] == (dim,) and self.is_axis(name)
        ]
        vertical = bool(re.fullmatch(_VERTICAL, dim.rpartition("/")[2], re.IGNORECASE)) or any(
            _attribute(v, "axis") == "Z"
            or _attribute(v, "positive")
            or _attribute(v, "units") in _PRESSURES
            for v in own
        )
        return Axis(self.sizes[dim], [name for name in names if dim in spans[name]], vertical)

    def links(self) -> dict[str, list[tuple[str, str]]]:
        """For each ragged or gathered dimension, the variables that tie it to others, and how."""
        found: dict[str, list[tuple[str, str]]] = {}
        for name, variable in self.named.items():
            if samples := _attribute(variable, "sample_dimension"):
                found.setdefault(self._dimension(variable, samples), []).append((name, "counts"))
            elif _attribute(variable, "instance_dimension") or _attribute(variable, "compress"):
                found.setdefault(self.dims[name][0], []).append((name, "index"))
        return found

    def parents(self, name: str, how: str) -> tuple[str, ...]:
        variable = self.named[name]
        told = _attribute(variable, "instance_dimension") or _attribute(variable, "compress")
        return (
            self.dims[name]
            if how == "counts"
            else tuple(self._dimension(variable, d) for d in told.split())
        )

    def _dimension(self, variable: Any, name: str) -> str:
        own = f"{variable.group().path}/{name}".lstrip("/")
        return own if own in self.sizes else name


def _whole_name(item: Any) -> str:
    return f"{item.group().path}/{item.name}".lstrip("/")


def _dimensions(variable: Any) -> tuple[str, ...]:
    """Text is stored with one more, along its letters."""
    dims = tuple(map(_whole_name, variable.get_dims()))
    return dims[:-1] if variable.dtype == "S1" else dims


def table(path: Path, wanted: Sequence[str], select: Sequence[str]) -> Raw:
    """One row for each cell of the wanted variables, with whatever else lies on their axes."""
    with opened(path) as file:
        links = file.links()

        def reached(dims: Sequence[str]) -> set[str]:
            above = [p for d in dims for link in links.get(d, ()) for p in file.parents(*link)]
            return {*dims, *(reached([p for p in above if p not in dims]) if above else ())}

        spans = {name: reached(dims) for name, dims in file.dims.items()}
        # A longitude or a latitude under another name is found later, by its units.
        chosen = [file.find(n) for n in wanted if holds(list(spans), [n]) or not recognize(n)]
        main = _main(file, chosen, spans)
        dims = list(dict.fromkeys(dim for name in main for dim in file.dims[name]))
        kept = [name for name in spans if file.dims[name] and spans[name] <= reached(dims)]
        picks = dict(_pick(file, dims, choice) for choice in select)
        shape = [1 if dim in picks else file.sizes[dim] for dim in dims]
        require_rows(path, math.prod(shape), len(kept) + len(dims))
        index = dict(zip(dims, np.indices(shape).reshape(len(dims), -1), strict=True))
        _follow(file, links, index, picks)

        def column(name: str) -> Array:
            part = tuple(
                slice(picks[d], picks[d] + 1) if d in picks else slice(None)
                for d in file.dims[name]
            )
            return file.values(name, part)[tuple(index[dim] for dim in file.dims[name])]

        cells = numbered(pd.DataFrame({name: column(name) for name in kept}))
        axes = {d: file.axis(d, kept, spans) for d, n in zip(dims, shape, strict=True) if n > 1}
        # A station's own coordinates name no grid mapping, but the values there do.
        mapped = [n for n in [*main, *chosen, *kept] if _attribute(file.named[n], "grid_mapping")]
        names, crs, doubt = file.place(kept, [*mapped, *main][0])
    raw = Raw(cells, [doubt] * bool(doubt), None, names, crs, axes)
    return raw if crs is None or usual_system(crs) is crs else _in_usual_degrees(raw)


def _in_usual_degrees(raw: Raw) -> Raw:
    """From a rotated grid, or from radians."""
    cells, names, crs = with_points(raw.cells, raw.cells[list(raw.place)].to_numpy(float), raw.crs)
    axes = {
        dim: axis._replace(columns=[*axis.columns, *names])
        if set(raw.place) & set(axis.columns)
        else axis
        for dim, axis in raw.axes.items()
    }
    return raw._replace(cells=cells, place=names, crs=crs, axes=axes)


def _main(file: Variables, chosen: list[str], spans: Mapping[str, set[str]]) -> list[str]:
    """The variables whose cells are the rows."""
    gridded = [name for name in spans if file.dims[name] and not file.is_axis(name)]
    axes = [name for name in chosen if file.is_axis(name)]
    candidates = [name for name in chosen if name in gridded] or gridded
    main = sorted(candidates, key=lambda name: -len(spans[name]))[:1]
    if not main and not (axes := axes or [name for name in spans if file.is_axis(name)]):
        raise ValueError(f"{file.path} has no gridded variable.")
    if not set(main) & set(chosen):
        return main + axes
    for name in chosen:
        if not spans[name] <= spans[main[0]]:
            raise Refused(
                f"In {file.path}, {name!r} lies along {file.dims[name]} and {main[0]!r} along "
                f"{file.dims[main[0]]}, and nothing in the file says which values belong together."
            )
    return main


def _pick(file: Variables, dims: list[str], choice: str) -> tuple[str, int]:
    """An axis with no variable of its own has the values 0, 1, and so on."""
    name, _, text = choice.partition("=")
    if not (found := [dim for dim in dims if name.strip() in (dim, dim.rpartition("/")[2])]):
        raise ValueError(
            f"--select must name one of the axes {dims}, as in lev=500; got {choice!r}."
        )
    own = [n for n in file.named if file.is_axis(n) and file.dims[n] == (found[0],)]
    values = pd.Index(file.values(own[0]) if own else np.arange(file.sizes[found[0]]))
    if values.dtype.kind in "fiu":
        gaps = np.abs(values.to_numpy(float) - (asked := pd.to_numeric(text, errors="coerce")))
        rounding = 1e-6 * abs(asked) if values.dtype.kind == "f" and asked % 1 else 0.0
        matches = (gaps == gaps.min()) & (gaps <= rounding)
    else:
        matches = values == (
            pd.to_datetime(text, errors="coerce") if values.dtype.kind == "M" else text
        )
    if not matches.any():
        shown = ", ".join(map(str, values[:20])) + ", …" * (len(values) > 20)
        raise ValueError(f"{name} has no value {text}. It has {shown}.")
    return found[0], int(matches.argmax())


def _follow(
    file: Variables,
    links: Mapping[str, list[tuple[str, str]]],
    index: dict[str, Array],
    picks: Mapping[str, int],
) -> None:
    """Add each row's position along the dimensions that a ragged or a gathered one belongs to."""
    for dim in (queue := list(index)):
        for name, how in links.get(dim, ()):
            values, parents = file.values(name), file.parents(name, how)
            sizes = [file.sizes[parent] for parent in parents]
            whole = values.dtype.kind in "iu" and values.min() >= 0
            if not whole or (
                values.sum() != file.sizes[dim]
                if how == "counts"
                else values.max() >= math.prod(sizes)
            ):
                raise Refused(
                    f"In {file.path}, {name!r} does not account for every one of {dim!r}."
                )
            owner = np.repeat(np.arange(values.size), values) if how == "counts" else values
            found = np.unravel_index(owner[index[dim] + picks.get(dim, 0)], sizes)
            queue += [parent for parent in parents if parent not in index]
            index |= dict(zip(parents, found, strict=True))
