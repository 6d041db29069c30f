"""The command line. It imports the rest only when a command runs, so that help is instant."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer

from bayesmr import __version__

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)


def _show_version(asked: bool) -> None:
    if asked:
        typer.echo(f"bayesmr {__version__}")
        raise typer.Exit


@app.callback()
def _main(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Maps with honest uncertainty, from measurements at scattered places."""


@contextmanager
def _plain_messages() -> Iterator[None]:
    """Show bad input and warnings as sentences, without tracebacks or source lines."""

    def show(message: Any, *_: Any, **__: Any) -> None:
        typer.echo(f"Warning: {message}", err=True)

    with warnings.catch_warnings():
        warnings.showwarning = show
        try:
            yield
        except (ValueError, OSError) as error:
            typer.echo(f"Error: {error}", err=True)
            raise typer.Exit(1) from None


@app.command()
def demo(
    out: Annotated[Path, typer.Option(help="The report to write.")] = Path("bayesmr-demo.html"),
    draws: Annotated[int, typer.Option(min=4, help="Draws in each of four chains.")] = 250,
    seed: Annotated[int, typer.Option(min=0, help="The random seed.")] = 0,
) -> None:
    """Fit the bundled rainfall data by the Bayesian method, and write an HTML report."""
    from bayesmr.common.files import require_writable

    with _plain_messages():
        require_writable(out)
        typer.echo("Fitting summer rainfall at 1,720 North American stations.")
        typer.echo("This takes about a minute, and the first run also compiles for half a minute.")
        fit = _fit_rainfall(draws, seed)
        typer.echo(f"\n{fit}\n")
        fit.report(out, title="North American summer rainfall")
        typer.echo(f"Report: {out.resolve()}")


def _fit_rainfall(draws: int, seed: int) -> Any:
    import numpy as np

    import bayesmr as bmr

    data = bmr.datasets.rainfall()
    X, y = data[["x", "y"]], np.log(data["precip"]).rename("log precipitation (0.1 mm)")
    lattice = bmr.Lattice(X, nodes=16, levels=3)
    return bmr.fit(lattice, X, y, covariates=data[["elevation"]], draws=draws, random_seed=seed)
