"""The commands' arguments. Each one's work is in the module of its name."""

import atexit
import gc
import sys
from importlib import import_module
from pathlib import Path
from types import ModuleType, SimpleNamespace
from typing import Annotated, Any

import typer

from bayesmr import __version__
from bayesmr.cli import options as o
from bayesmr.cli.messages import plain_messages, say
from bayesmr.cli.options import DATA, MODEL, OUTPUT, RUNNING, option

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)


def _imported(name: str) -> ModuleType:
    """Libraries make many objects and no garbage, so searching them for it wastes a second."""
    if name not in sys.modules:
        gc.disable()
        try:
            import_module(name)
        finally:
            gc.freeze()
            gc.enable()
        atexit.register(gc.freeze)
    return sys.modules[name]


def _run(module: str, arguments: dict[str, Any]) -> None:
    """Each module's ``run`` yields what there is to say."""
    with plain_messages():
        command = _imported(f"bayesmr.cli.{module}")
        for text in command.run(SimpleNamespace(**arguments)):
            say(text)


def _show_version(asked: bool) -> None:
    if asked:
        say(f"bayesmr {__version__}")
        raise typer.Exit


@app.callback()
def _main(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Maps with honest uncertainty, from measurements at scattered places."""


@app.command()
def fit(
    file: o.File,
    out: Annotated[Path, option(OUTPUT, "The folder for the results. It is made if need be.")],
    value: Annotated[str | None, option(DATA, "The column of measurements.")] = None,
    coords: o.Coords = None,
    covariates: o.Covariates = None,
    factors: o.Factors = None,
    raster: o.Rasters = None,
    formula: Annotated[
        list[str] | None,
        option(
            DATA,
            "In place of the four above, as 'zinc ~ sqrt(dist) + field(x, y)'. Repeat it for "
            "several responses.",
        ),
    ] = None,
    censored: Annotated[
        str | None, option(DATA, "The column that marks non-detects. Cells like <0.1 need none.")
    ] = None,
    censored_above: Annotated[
        str | None, option(DATA, "The column that marks values known only to be exceeded.")
    ] = None,
    order: Annotated[str | None, option(DATA, "Ordinal: the classes, as low,medium,high.")] = None,
    adjacency: Annotated[
        Path | None,
        option(DATA, "bym2: a file of neighbouring ids, or of the districts' polygons."),
    ] = None,
    weights: Annotated[str | None, option(DATA, "The column of inverse noise variances.")] = None,
    trials: Annotated[str | None, option(DATA, "Binomial: the column of numbers tested.")] = None,
    exposure: Annotated[
        str | None,
        option(DATA, "The column of effort, such as hours, that a mean is proportional to."),
    ] = None,
    log: o.Log = False,
    time: o.Time = None,
    lonlat: o.LonLat = None,
    crs: o.Crs = None,
    family: Annotated[o.Family, option(MODEL, "The distribution of the values.")] = o.Family.normal,
    families: Annotated[
        str | None, option(MODEL, "One for each of several formulas, as normal,poisson.")
    ] = None,
    presence: Annotated[
        str | None,
        option(MODEL, "Hurdle: the formula for being above zero, as '~ depth + field(x, y)'."),
    ] = None,
    dynamics: Annotated[
        o.Dynamics | None, option(MODEL, "With --time: a lasting field, plus one that changes so.")
    ] = None,
    model: Annotated[
        o.Model, option(MODEL, "The covariance. auto adapts to the data.")
    ] = o.Model.auto,
    method: Annotated[
        o.Method, option(MODEL, "The estimator. auto is bayes or laplace. em is the wavelet's.")
    ] = o.Method.auto,
    trend: Annotated[
        o.Trend, option(MODEL, "In the coordinates, or with --time a mean for each location.")
    ] = o.Trend.linear,
    noise: Annotated[
        o.Noise, option(MODEL, "With --time: auto is by_location where there are enough times.")
    ] = o.Noise.auto,
    nodes: Annotated[
        int | None, option(MODEL, "Lattice: coarsest nodes on the longest side.")
    ] = None,
    levels: Annotated[int | None, option(MODEL, "Lattice: levels, each twice as fine.")] = None,
    anisotropic: Annotated[
        bool, option(MODEL, "Lattice: ranges by direction.", "--anisotropic")
    ] = False,
    shape: Annotated[str | None, option(MODEL, "Wavelet: the grid, as 48,48.")] = None,
    neighbors: Annotated[int | None, option(MODEL, "Taper: a location's neighbours.")] = None,
    warp: Annotated[bool, option(MODEL, "Taper: even out the neighbourhoods.", "--warp")] = False,
    fix: Annotated[
        list[str] | None, option(MODEL, "Hold a parameter, as nu=1.5. Repeatable.")
    ] = None,
    validate: Annotated[o.Scheme | None, option(OUTPUT, "Also cross-validate, this way.")] = None,
    folds: Annotated[int, option(OUTPUT, "For --validate.", min=2)] = 5,
    grid_size: o.GridSize = 150,
    grid: o.Grid = None,
    mask: o.Mask = None,
    exceed: o.Exceed = None,
    excursion: o.Excursion = None,
    suggest: o.Suggest = 0,
    polygons: Annotated[
        Path | None, option(OUTPUT, "A file of polygons, for each one's mean and total.")
    ] = None,
    title: o.Title = None,
    overwrite: o.Overwrite = False,
    encoding: o.Encoding = None,
    delimiter: o.Delimiter = None,
    decimal: o.Decimal = None,
    sheet: o.Sheet = None,
    select: o.Select = None,
    day_first: o.DayFirst = None,
    na: o.Na = None,
    keep_codes: o.KeepCodes = False,
    draws: Annotated[int, option(RUNNING, "Posterior draws in each chain.", min=4)] = 500,
    chains: Annotated[int, option(RUNNING, "The posterior's chains.", min=1)] = 4,
    seed: o.Seed = 0,
    cores: o.Cores = None,
    scheduler: o.Scheduler = None,
    quiet: o.Quiet = False,
) -> None:
    """Fit a table of measurements. Write the fit, its map, a report and a summary."""
    _run("fit", locals())


@app.command()
def predict(
    fit: o.SavedFit,
    at: Annotated[Path, option(DATA, "A file of locations, with any covariates.")],
    out: Annotated[Path, option(OUTPUT, "The table to write: .csv, .parquet or .nc.")],
    coords: Annotated[
        str | None, option(DATA, "Their columns, if not named as in the fit.")
    ] = None,
    weights: Annotated[str | None, option(DATA, "The column of weights, for sd_obs.")] = None,
    response: o.Response = None,
    raster: o.Rasters = None,
    overwrite: o.Overwrite = False,
    encoding: o.Encoding = None,
    delimiter: o.Delimiter = None,
    decimal: o.Decimal = None,
    sheet: o.Sheet = None,
    select: o.Select = None,
    day_first: o.DayFirst = None,
    na: o.Na = None,
    keep_codes: o.KeepCodes = False,
    cores: o.Cores = None,
    scheduler: o.Scheduler = None,
    quiet: o.Quiet = False,
) -> None:
    """Predict from a saved fit, at the rows of a table."""
    _run("predict", locals())


@app.command()
def report(
    fit: o.SavedFit,
    out: Annotated[Path | None, option(OUTPUT, "By default, report.html beside the fit.")] = None,
    response: o.Response = None,
    grid_size: o.GridSize = 150,
    grid: o.Grid = None,
    raster: o.Rasters = None,
    mask: o.Mask = None,
    exceed: o.Exceed = None,
    excursion: o.Excursion = None,
    suggest: o.Suggest = 0,
    title: o.Title = None,
    overwrite: o.Overwrite = False,
    encoding: o.Encoding = None,
    delimiter: o.Delimiter = None,
    decimal: o.Decimal = None,
    sheet: o.Sheet = None,
    na: o.Na = None,
    keep_codes: o.KeepCodes = False,
    cores: o.Cores = None,
    scheduler: o.Scheduler = None,
    quiet: o.Quiet = False,
) -> None:
    """Write the report of a saved fit."""
    _run("report", locals())


@app.command()
def suggest(
    fit: o.SavedFit,
    at: Annotated[Path, option(DATA, "A file of the places that could be measured.")],
    out: Annotated[Path, option(OUTPUT, "The CSV file to write.")],
    count: Annotated[int, option(OUTPUT, "How many places to choose.", min=1)] = 10,
    grid: Annotated[
        Path | None, option(DATA, "The map's cells, if they are not those places.")
    ] = None,
    total: Annotated[
        bool, option(OUTPUT, "Aim at the cells' total, not the map.", "--total")
    ] = False,
    exceed: Annotated[float | None, option(OUTPUT, "Aim at which cells exceed this value.")] = None,
    close: Annotated[
        bool, option(OUTPUT, "Rank the fit's stations by what closing each would lose.", "--close")
    ] = False,
    response: o.Response = None,
    raster: o.Rasters = None,
    overwrite: o.Overwrite = False,
    encoding: o.Encoding = None,
    delimiter: o.Delimiter = None,
    decimal: o.Decimal = None,
    sheet: o.Sheet = None,
    na: o.Na = None,
    cores: o.Cores = None,
    quiet: o.Quiet = False,
) -> None:
    """Choose where to measure next, from a saved fit."""
    _run("suggest", locals())


@app.command()
def compare(
    fits: Annotated[list[Path], typer.Argument(help="Saved fits of the same data.")],
) -> None:
    """Rank saved fits by how well they predict each value from the others."""
    _run("compare", locals())


@app.command()
def diagnose(
    file: o.File,
    value: o.Value,
    coords: o.Coords = None,
    covariates: o.Covariates = None,
    factors: o.Factors = None,
    raster: o.Rasters = None,
    log: o.Log = False,
    time: o.Time = None,
    lonlat: o.LonLat = None,
    crs: o.Crs = None,
    plot: Annotated[Path | None, option(OUTPUT, "A picture to write, such as a .png.")] = None,
    overwrite: o.Overwrite = False,
    encoding: o.Encoding = None,
    delimiter: o.Delimiter = None,
    decimal: o.Decimal = None,
    sheet: o.Sheet = None,
    select: o.Select = None,
    day_first: o.DayFirst = None,
    na: o.Na = None,
    keep_codes: o.KeepCodes = False,
    seed: o.Seed = 0,
) -> None:
    """Before a fit: show variograms, and test for stationarity and separability."""
    _run("diagnose", locals())


@app.command()
def demo(
    data: Annotated[o.Demo, typer.Argument(help="The bundled data to fit.")] = o.Demo.rainfall,
    out: Annotated[Path, typer.Option(help="The report to write.")] = Path("bayesmr-demo.html"),
    draws: Annotated[int, typer.Option(min=4, help="Draws in each of four chains.")] = 250,
    seed: Annotated[int, typer.Option(min=0, help="The random seed.")] = 0,
    overwrite: o.Overwrite = False,
) -> None:
    """Fit bundled data by the Bayesian method, and write an HTML report."""
    _run("demos", locals())
