"""Each format's own rules, which a reader can break without any error."""

import zipfile

import h5py
import netCDF4
import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bayesmr as bmr
from bayesmr.io.options import ReadOptions
from bayesmr.io.tables import Table


def netcdf(path, variables, kind="NETCDF4", group=None):
    """Each variable is its dimensions, its stored values, and its attributes."""
    with netCDF4.Dataset(path, "w", format=kind) as root:
        file = root.createGroup(group) if group else root
        for name, (dims, values, attrs) in variables.items():
            for dim, size in zip(dims, np.shape(values), strict=True):
                if dim not in file.dimensions:
                    file.createDimension(dim, size)
            file.createVariable(name, np.asarray(values).dtype, tuple(dims))[:] = values
            file[name].setncatts(attrs)
    return path


def text(tmp_path, content):
    (path := tmp_path / "table.txt").write_text(content, encoding="utf-8")
    return path


@pytest.mark.parametrize(("kind", "group"), [("NETCDF4", "PRODUCT"), ("NETCDF3_64BIT_DATA", None)])
def test_packed_values_outside_the_valid_range_or_never_written_are_missing(kind, group, tmp_path):
    packing = {"scale_factor": 0.5, "add_offset": 10.0}
    variables = {
        "a": ("n", np.int16([2, 300, -1, 4]), {"valid_range": np.int16([0, 250]), **packing}),
        "b": ("n", np.int16([2, -32767, 6, 4]), packing),
        "c": ("n", np.int16([2, -32767, 8, 4]), {"valid_range": np.float32([11, 13]), **packing}),
    }
    found = bmr.read_table(netcdf(tmp_path / "a.nc", variables, kind, group), ["a", "b", "c"])
    assert_array_equal(
        found.T, [[11, np.nan, np.nan, 12], [11, np.nan, 13, 12], [11, np.nan, np.nan, 12]]
    )


@pytest.mark.parametrize(
    ("link", "expected"),
    [
        (("s", [1, 0, 3], {"sample_dimension": "o"}), [5, 7, 7, 7]),
        (("o", [2, 0, 1, 0], {"instance_dimension": "s"}), [7, 5, 6, 5]),
        (("o", [2, 0, 1, 0], {"compress": "s"}), [7, 5, 6, 5]),
        (("s", [1, 1, 1], {"sample_dimension": "o"}), "does not account for every"),
        (("s", [1, 0, 3], {}), "nothing in the file says which values belong together"),
    ],
)
def test_each_ragged_observation_has_its_own_station(link, expected, tmp_path):
    variables = {"lon": ("s", [5.0, 6, 7], {}), "t": ("o", [1.0, 2, 3, 4], {}), "link": link}
    path = netcdf(tmp_path / "a.nc", variables)
    if isinstance(expected, str):
        with pytest.raises(ValueError, match=expected):
            bmr.read_table(path, ["t", "lon"])
    else:
        assert_array_equal(bmr.read_table(path, ["t", "lon"]).T, [[1, 2, 3, 4], expected])


def test_axes_are_known_by_their_units_and_a_level_can_be_chosen(tmp_path):
    variables = {
        "A": ("A", [50.0, 60], {"units": "degrees_north"}),
        "B": ("B", [1.0, 2, 3], {"units": "degree_E"}),
        "P": ("P", [20200101, 20200102], {"units": "hPa"}),
        "t": ("PAB", np.arange(12.0).reshape(2, 2, 3), {}),
    }
    path = netcdf(tmp_path / "a.nc", variables)
    table = Table(path, ["t"], ReadOptions())
    assert (table.place, table.degrees) == (("B", "A"), True)
    assert [(n, a.vertical) for n, a in table.pooled(["A", "B"]).items()] == [("P", True)]
    found = Table(path, ["t"], ReadOptions(select=["P=20200102"])).numbers(["lon", "lat", "t"])
    assert_array_equal(found.iloc[[0, -1]], [[1, 50, 6], [3, 60, 11]])
    with pytest.raises(ValueError, match=r"P has no value 850. It has 20200101, 20200102"):
        Table(path, ["t"], ReadOptions(select=["P=850"]))


def test_a_netcdf_file_must_hold_its_own_data(tmp_path):
    path = netcdf(tmp_path / "a.nc", {"t": ("n", np.ones(900), {})})
    with h5py.File(path, "a") as file:
        file["u"] = h5py.ExternalLink("other.nc", "/t")
    with pytest.raises(ValueError, match="points to other files"):
        bmr.read_table(path, ["t"])
    path = netcdf(tmp_path / "b.nc", {"t": ("n", np.ones(900), {})}, "NETCDF3_CLASSIC")
    path.write_bytes(path.read_bytes()[:3000])
    with pytest.raises(ValueError, match="cut short"):
        bmr.read_table(path, ["t"])


def times(tmp_path, *cells):
    path = text(tmp_path, "x,y,when\n" + "".join(f"1,2,2020-11-01 01:30{c}\n" for c in cells))
    return bmr.read_table(path, ["x"], time="when")["when"].dt.strftime("%H:%M").tolist()


def test_time_zones(tmp_path):
    assert times(tmp_path, " GMT+0100", " UTC-02:00", "+01:00", " GMT+0100 (CET)") == [
        "00:30",
        "03:30",
        "00:30",
        "00:30",
    ]
    assert times(tmp_path, " EDT", " EST", " CDT", " CST", "Z") == [
        "05:30",
        "06:30",
        "06:30",
        "07:30",
        "01:30",
    ]
    with pytest.warns(UserWarning, match="IST is unknown or has several meanings"):
        assert times(tmp_path, " IST") == ["01:30"]
    with pytest.raises(ValueError, match="has the time zone IST"):
        times(tmp_path, " IST", " EST")
    with pytest.raises(ValueError, match=r"Row 3.* has no time zone"):
        times(tmp_path, " EST", "")


def test_labels_in_brackets_tell_times_apart(tmp_path):
    path = text(tmp_path, "x,y,when\n1,2,15 Jan 2020 (morning)\n1,2,15 Jan 2020 (evening)\n")
    assert bmr.read_table(path, ["x"], time="when")["when"].nunique() == 2


def test_degrees_and_minutes(tmp_path):
    cells = ["7°44'", "-0°30'", "7° 30′ 36″ W", "E7°30,6'", "7.5W", "7.25"]
    path = text(tmp_path, "lon;power\n" + "".join(f"{cell};5 W\n" for cell in cells))
    assert_allclose(
        bmr.read_table(path, ["lon"])["lon"], [7 + 44 / 60, -0.5, -7.51, 7.51, -7.5, 7.25]
    )
    with pytest.raises(ValueError, match="'5 W' is not a number"):
        bmr.read_table(path, ["power"])
    for cell in "7°74'", "7°4' N", "-7°4' W":
        with pytest.raises(ValueError, match="is not a possible longitude"):
            bmr.read_table(text(tmp_path, f"lon;v\n{cell};1\n"), ["lon"])


def test_geo_eas_a_long_cell_and_a_long_name(tmp_path):
    path = text(
        tmp_path, "Soil, 1990\n3\nEast      m\nNorth     m\nLead in ppm\n1 2\t3.\n4 5 1E31\n"
    )
    assert_array_equal(bmr.read_table(path, ["East", "Lead in ppm"]), [[1, 3], [4, np.nan]])
    name = "a" * 60
    path = text(tmp_path, f'shape,x,{name}\n"{"1 2," * 90_000}",1,2\n"3",4,5\n')
    assert_array_equal(bmr.read_table(path, ["x", name]), [[1, 2], [4, 5]])
    with pytest.raises(ValueError, match=name):
        bmr.read_table(path, ["v"])


def workbook(tmp_path, rows, *edits):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    with (
        zipfile.ZipFile(tmp_path / "a.xlsx") as old,
        zipfile.ZipFile(tmp_path / "b.xlsx", "w") as new,
    ):
        for name in old.namelist():
            part = old.read(name).decode().replace("<v />", "<v></v>").replace("<v/>", "<v></v>")
            for edit in edits:
                part = part.replace(*edit)
            new.writestr(name, part)
    return tmp_path / "b.xlsx"


def test_a_formula_counts_only_if_it_was_calculated(tmp_path):
    rows, zero = [["x", "t"], [1, 5], [2, "=1-1"]], ("<v></v>", "<v>0</v>")
    for edits in [], [zero]:
        assert_array_equal(bmr.read_table(workbook(tmp_path, rows, *edits), ["x"]), [[1], [2]])
        with pytest.raises(ValueError, match="Row 3, column 't': '=1-1' is a formula with no"):
            bmr.read_table(workbook(tmp_path, rows, *edits), ["t"])
    saved = workbook(tmp_path, rows, zero, ('fullCalcOnLoad="1"', ""))
    assert_array_equal(bmr.read_table(saved, ["t"]), [[5], [0]])


def test_strict_open_xml_with_a_header_of_two_rows(tmp_path):
    rows = [
        ["Position", None, "t", "Lead", None],
        ["lon", "lat", None, "mean", "sd"],
        [1, 2, 3, 4, 5],
    ]
    strict = "schemas.openxmlformats.org/spreadsheetml/2006", "purl.oclc.org/ooxml/spreadsheetml"
    path = workbook(tmp_path, rows, strict)
    assert_array_equal(bmr.read_table(path, ["lon", "lat", "t", "sd"]), [[1, 2, 3, 5]])
    assert Table(path, ["t"], ReadOptions()).columns[:3] == ["lon", "lat", "t"]
