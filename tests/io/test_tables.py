import gzip

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayesmr as bmr
from bayesmr.io import limits
from bayesmr.io.tables import write_csv

pytestmark = pytest.mark.filterwarnings("ignore:.*(passed over|was read):UserWarning")

TRUTH = pd.DataFrame(
    {
        "site": ["Évora", "b", "c", "d"],
        "höhe m": [1234.5, 7.25, -3.0, 12.0],
        "value": [0.1, np.nan, 2500.0, -1e-3],
        "day": pd.to_datetime(["2020-01-13", "2020-02-01", "2020-02-01", "2020-03-02"]),
    }
)
CLEAN = TRUTH.to_csv(index=False)


def dated(solver):
    return TRUTH.to_csv(index=False, date_format=solver).encode()


FILES = {
    "clean": CLEAN.encode(),
    "gzip": gzip.compress(CLEAN.encode()),
    "mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "cp1252": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "mac": CLEAN.replace("\n", "\r").encode("mac_roman"),
    "decimal comma": TRUTH.to_csv(index=False, sep=";", decimal=",")
    .replace("1234", "1.234")
    .encode(),
    "quoted comma": TRUTH.to_csv(index=False, decimal=",").encode(),
    "thousands": CLEAN.replace("1234.5", '"1,234.5"').replace("-3", "−3").encode(),
    "declared": ("sep=|\n" + CLEAN.replace(",", "|")).encode(),
    "titles": ("Rain, by value,,\n\n# a note\n" + CLEAN + ",,,\nTotal,1251,2500,\n").encode(),
    "units": CLEAN.replace("day\n", "day\n,m,mm,UTC\n").encode(),
    "numpy": ("# " + TRUTH.to_csv(index=False, sep=" ", na_rep="nan")).encode(),
    "R": TRUTH.set_axis([1, 2, 3, 4]).to_csv(sep=" ", na_rep="NA", index_label=False).encode(),
    "two lines": CLEAN.replace("Évora", '"Évora,\nPortugal"').encode(),
    "spaced dates": dated("%d %m %Y"),
    "headers": CLEAN.replace("höhe m,value", " HÖHE_M , Value").encode(),
    "spellings": CLEAN.replace(",,", ",n/a,").encode(),
    "day first": dated("%d.%m.%Y"),
    "month first": dated("%m/%d/%y"),
    "month names": dated("%d-%b-%Y 00:00"),
}


def read(path, **options):
    return bmr.read_table(path, ["höhe m", "value"], time="day", **options).reset_index(drop=True)


def assert_true(table):
    pd.testing.assert_frame_equal(table, TRUTH.drop(columns="site"), check_dtype=False)


@pytest.mark.parametrize("name", FILES)
def test_text_as_people_save_it(name, tmp_path):
    (path := tmp_path / "data.txt").write_bytes(FILES[name])
    assert_true(read(path))


def test_workbooks_and_parquet(tmp_path):
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        pd.DataFrame({"About": ["rain"]}).to_excel(book, sheet_name="notes")
        TRUTH.to_excel(book, sheet_name="data", startrow=2, startcol=1)
    TRUTH.set_index("day").to_parquet(tmp_path / "a.parquet")
    for name in "a.xlsx", "a.parquet":
        assert_true(read(tmp_path / name))
        (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:900])
        with pytest.raises(ValueError, match="is not a complete"):
            read(tmp_path / name)


@pytest.mark.parametrize("engine", ["h5netcdf", "scipy"])
def test_a_gridded_file_gives_a_row_for_each_cell(engine, tmp_path):
    values = np.where(np.eye(3, 4), np.nan, np.arange(24.0).reshape(2, 3, 4))
    coords = {"time": pd.date_range("2020", periods=2), "lat": [5.0, 6, 7], "lon": [1.0, 2, 3, 4]}
    grid = xr.Dataset({"t": (list(coords), values), "height": ("lon", [9.0, 8, 7, 6])}, coords)
    grid.to_netcdf(tmp_path / "a.nc", engine=engine, encoding={"t": {"_FillValue": -999.0}})
    found = bmr.read_table(tmp_path / "a.nc", ["lon", "lat", "t", "height"], time="time")
    expected = grid.to_dataframe(list(coords)).reset_index()[found.columns]
    pd.testing.assert_frame_equal(found.reset_index(drop=True), expected, check_dtype=False)


@pytest.mark.parametrize(
    ("text", "message", "option", "first"),
    [
        ("a,t\n1,01/02/2020\n", "Row 2, column 't'.*--day-first", {"day_first": True}, 1),
        ("a;t\n1,234;1\n2,345;1\n", "Row 2, column 'a'.*--decimal", {"decimal": "comma"}, 1.234),
        ("a;t\n1.234;1\n", "Row 2, column 'a'.*--decimal", {"decimal": "comma"}, 1234),
        ("a,t\n-999,1\n3,1\n4,1\n5,1\n", "Row 2, .*--na=-999", {"na": [-999]}, np.nan),
        ("a,t\n-3.4028234e38,1\n0,1\n1,1\n", "na=-3.402823e", {"na": "-3.402823e+38"}, np.nan),
        ("a,t\n9999.9,1\n3,1\n4,1\n5,1\n", "--keep-codes", {"keep_codes": True}, 9999.9),
        ("a,t\n\ntrace,1\n3,1\n", "Row 3, column 'a': 'trace'.*--na", {"na": "trace"}, np.nan),
    ],
)
def test_an_ambiguity_names_its_flag(text, message, option, first, tmp_path):
    (path := tmp_path / "a.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        bmr.read_table(path, "a", time="t")
    np.testing.assert_equal(bmr.read_table(path, "a", time="t", **option)["a"].iloc[0], first)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b"a,t\n", "no rows"),
        (b"aa,t\n1,1\n", "no column 'a'.*Did you mean 'aa'"),
        (b"A, A,t\n1,2,3\n", "Columns 1 and 2 are both named"),
        (b"a,t\n1,1\n2,1\n1,5,1\n", "Row 4 has 3 cells"),
        (b'a,t\n1.5,1\n2.5,1\n"3,5",1\n', "Row 4.*decimal mark"),
        (b"a,t\n1,2020-01-05\n1,2020-13-45\n", "Row 3, column 't'.*not a date"),
        (b"a,t\n1,13/01/2020\n1,01/13/2020\n", "Row 3, column 't'.*not a date"),
        (b'a,t,note\n1,1,"big\n2,1,b\n', "Row 2 .*quote is not closed"),
        (b"a,t\n1e999,1\n", "not finite"),
        (gzip.compress(b"a,t\n1,1\n" * 99, mtime=0)[:-9], "incomplete gzip"),
        (b"\xd0\xcf\x11\xe0", "Save it as .xlsx"),
    ],
)
def test_bad_files(content, message, tmp_path):
    (path := tmp_path / "a.csv").write_bytes(content)
    with pytest.raises(ValueError, match=message):
        bmr.read_table(path, "a", time="t")


def test_limits(tmp_path, monkeypatch):
    with (tmp_path / "sparse.csv").open("wb") as file:
        file.truncate(limits.MOST_BYTES + 1)
    with pytest.raises(ValueError, match="limit of 2 GB"):
        bmr.read_table(tmp_path / "sparse.csv", "a")
    xr.Dataset(coords={"x": np.arange(9.0), "y": np.arange(9.0)}).to_netcdf(tmp_path / "a.nc")
    (tmp_path / "a.gz").write_bytes(gzip.compress(b"x,y\n" + b"1,2\n" * 51))
    monkeypatch.setattr(limits, "MOST_ROWS", 50)
    for name in "a.nc", "a.gz":
        with pytest.raises(ValueError, match="limit of 50 rows"):
            bmr.read_table(tmp_path / name, ["x", "y"])


def test_text_is_not_written_as_a_formula(tmp_path):
    write_csv(
        pd.DataFrame({"=SUM(A1)": ["@x", "-1.5", " +a"], "n": [-1.0, 2, 3]}), tmp_path / "a.csv"
    )
    lines = (tmp_path / "a.csv").read_text().splitlines()
    assert lines == ["'=SUM(A1),n", "'@x,-1.0", "-1.5,2.0", "' +a,3.0"]


@pytest.mark.parametrize(
    "content", [b"x,y\n" + b"1,2\n" * 600_000, b"x,y" + b",z" * 99_999 + b"\n1,2" * 40], ids=len
)
def test_a_long_or_wide_table_is_refused_under_a_memory_cap(content, tmp_path, monkeypatch):
    (path := tmp_path / "a.csv").write_bytes(content)
    monkeypatch.setattr("bayesmr.common.memory.memory_limit", lambda: 1e8)
    with pytest.raises(ValueError, match="would need at least"):
        bmr.read_table(path, ["x", "y"])
