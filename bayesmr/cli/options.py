"""The options that commands share."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

Demo = StrEnum("Demo", ["rainfall", "ozone"])
Model = StrEnum("Model", ["auto", "lattice", "wavelet", "taper"])
Method = StrEnum("Method", ["auto", "bayes", "laplace", "ml", "reml", "em"])
Trend = StrEnum("Trend", ["linear", "constant", "none", "by_location"])
Noise = StrEnum("Noise", ["auto", "common", "by_location"])
Scheme = StrEnum("Scheme", ["random", "blocks", "replicates", "future"])
Family = StrEnum(
    "Family",
    "normal bernoulli binomial poisson negative_binomial gamma tweedie student_t "
    "beta ordered_beta ordinal points "
    "hurdle_gamma hurdle_lognormal hurdle_poisson hurdle_negative_binomial",
)
Dynamics = StrEnum("Dynamics", ["iid", "ar1", "rw"])

DATA, MODEL, OUTPUT, READING, RUNNING = "Data", "Model", "Output", "Reading the file", "Running"


def option(panel: str, text: str, *names: str, **settings: Any) -> Any:
    return typer.Option(*names, help=text, rich_help_panel=panel, **settings)


File = Annotated[
    Path, typer.Argument(help="Text, xlsx, Parquet, netCDF, or a GIS's file of points.")
]
SavedFit = Annotated[Path, typer.Argument(help="A saved fit, or the folder that holds its fit.nc.")]

Coords = Annotated[
    str | None,
    option(
        DATA, "The coordinates' columns, as x,y. By default, longitude and latitude or x and y."
    ),
]
Value = Annotated[str, option(DATA, "The column of measurements.")]
Response = Annotated[str | None, option(DATA, "In a fit of several responses, the one to use.")]
Covariates = Annotated[
    list[str] | None, option(DATA, "Columns of regressors, as a,b. Words are classes.")
]
Factors = Annotated[list[str] | None, option(DATA, "Covariates whose numbers are classes, as a,b.")]
Log = Annotated[bool, option(DATA, "Model the logarithm of the values.", "--log")]
Time = Annotated[
    str | None, option(DATA, "The column that tells replicates apart, in a long table.")
]
LonLat = Annotated[
    bool | None,
    option(
        DATA,
        "Whether the coordinates are degrees. By default their names tell.",
        "--lonlat/--planar",
    ),
]
Crs = Annotated[
    str | None,
    option(DATA, "The system that x and y are in, as EPSG:28992; or for degrees, the projection."),
]
Rasters = Annotated[
    list[str] | None,
    option(
        DATA,
        "A covariate from a GeoTIFF or netCDF file, as height=dem.tif. Repeatable.",
        "--raster",
    ),
]

GridSize = Annotated[int, option(OUTPUT, "Cells along the map's longest side.", min=2)]
Grid = Annotated[
    Path | None, option(OUTPUT, "A file of the map's cells, with any covariates and times.")
]
Mask = Annotated[
    Path | None, option(OUTPUT, "A file of polygons. The map covers them, and nothing else.")
]
Exceed = Annotated[float | None, option(OUTPUT, "Also map the probability of a value above this.")]
Excursion = Annotated[
    float | None,
    option(
        OUTPUT, "With --exceed: also map the region that all exceeds it, with this probability."
    ),
]
Suggest = Annotated[
    int, option(OUTPUT, "Show so many places to measure next in the report.", min=0)
]
Overwrite = Annotated[bool, option(OUTPUT, "Replace existing output.", "--overwrite", "--force")]
Title = Annotated[str | None, option(OUTPUT, "The report's title.")]

Encoding = Annotated[str | None, option(READING, "Such as cp1252. By default it is detected.")]
Delimiter = Annotated[
    str | None, option(READING, "One character, or tab. By default it is detected.")
]
Decimal = Annotated[str | None, option(READING, "The decimal mark: point or comma.")]
Sheet = Annotated[str | None, option(READING, "A workbook's sheet, or a GIS file's layer.")]
Select = Annotated[
    list[str] | None, option(READING, "One position on a netCDF axis, as lev=500. Repeatable.")
]
DayFirst = Annotated[
    bool | None, option(READING, "How to read 01/02/2024.", "--day-first/--month-first")
]
Na = Annotated[list[str] | None, option(READING, "A code for no value, such as -999. Repeatable.")]
KeepCodes = Annotated[bool, option(READING, "Take values like -999 at face value.", "--keep-codes")]

Seed = Annotated[int, option(RUNNING, "The random seed.", min=0)]
Cores = Annotated[int | None, option(RUNNING, "Threads. By default all, up to four.", min=1)]
Scheduler = Annotated[str | None, option(RUNNING, "A Dask scheduler's address, to work there.")]
Quiet = Annotated[bool, option(RUNNING, "Show no progress bars.", "--quiet")]
