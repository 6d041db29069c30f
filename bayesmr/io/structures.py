"""Each structure as plain values, and back. Whatever it chose or fitted is kept, not redone."""

from typing import Any

from scipy.interpolate import RegularGridInterpolator

from bayesmr.geometry.frame import Frame
from bayesmr.geometry.projection import Projection
from bayesmr.lattice.base import LatticeBase
from bayesmr.lattice.sphere import SphereLattice
from bayesmr.lattice.structure import Lattice
from bayesmr.model.structure import Structure
from bayesmr.solvers.bsplines import Splines
from bayesmr.spacetime.deformed import Deformed
from bayesmr.taper.structure import Taper
from bayesmr.taper.warp import Warp
from bayesmr.wavelet.structure import Wavelet

_SETTINGS: dict[type, tuple[str, ...]] = {
    Lattice: ("nodes", "levels", "buffer", "normalize", "per_level", "anisotropic", "periodic"),
    SphereLattice: ("subdivisions", "levels", "normalize", "per_level"),
    Wavelet: ("shape", "coarse", "coupled_levels", "basis"),
    Taper: ("bandwidth", "max_bandwidth", "kind", "strength"),
    Deformed: ("knots", "nu"),
}
_FRAME = ("bounds", "named", "spherical", "crs", "planar")


def describe(structure: Structure) -> dict[str, Any]:
    if type(structure) not in _SETTINGS:
        raise ValueError(f"A fit of a {type(structure).__name__} cannot be saved.")
    found = {
        "kind": type(structure).__name__,
        "points": getattr(structure, "sites", structure.bounds),
        "settings": {name: getattr(structure, name) for name in _SETTINGS[type(structure)]},
        **describe_frame(structure.frame),
    }
    if isinstance(structure, LatticeBase):
        surfaces = structure.variation.surfaces.items()
        found["nonstationary"] = {name: _surfaces(name, surface) for name, surface in surfaces}
    if isinstance(structure, Lattice) and structure.splines is not None:
        found["splines"] = structure.splines.record()
    if isinstance(structure, Taper) and (warp := structure.warp) is not None:
        found["warp"] = warp.record()
    return found


def describe_frame(frame: Frame) -> dict[str, Any]:
    found = {"axis_names": frame.names, **{name: getattr(frame, name) for name in _FRAME}}
    if (projection := frame.projection) is not None:
        parts = {"names": projection.names, "bounds": projection.bounds, "west": projection.west}
        found["projection"] = {"crs": projection.crs.srs, **parts}
    return found


def rebuild_frame(saved: dict[str, Any]) -> Frame:
    projection = Projection.restored(**saved["projection"]) if "projection" in saved else None
    kept = {name: saved[name] for name in _FRAME if name in saved}
    return Frame(names=tuple(saved["axis_names"]), projection=projection, **kept)


def _surfaces(name: str, surface: Any) -> Any:
    """True for the default waves, or else each covariate's axes and values."""
    parts = getattr(surface, "parts", None)
    if parts is None:
        return True
    if not all(
        isinstance(part, RegularGridInterpolator) and part.method == "linear" for part in parts
    ):
        raise ValueError(
            f"nonstationary[{name!r}] is a function, and a saved fit holds no code. Give it "
            "as a DataArray on a grid."
        )
    return [[part.grid, part.values] for part in parts]


def rebuild(saved: dict[str, Any]) -> Structure:
    kind, settings = {kind.__name__: kind for kind in _SETTINGS}[saved["kind"]], saved["settings"]
    if "nonstationary" in saved:
        settings["nonstationary"] = {
            name: parts is True or [RegularGridInterpolator(*p, bounds_error=False) for p in parts]
            for name, parts in saved["nonstationary"].items()
        }
    if "warp" in saved:
        settings["warp"] = Warp.restored(saved["warp"])
    structure = kind(saved["points"], **settings)
    if "splines" in saved:
        structure = structure.changed(splines=Splines(**saved["splines"]))
    return structure.changed(frame=rebuild_frame(describe_frame(structure.frame) | saved))
