"""The command line. It imports the rest only when a command runs, so that help is instant."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from enum import StrEnum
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


class Demo(StrEnum):
    rainfall = "rainfall"
    ozone = "ozone"


@app.command()
def demo(
    data: Annotated[Demo, typer.Argument(help="The bundled data to fit.")] = Demo.rainfall,
    out: Annotated[Path, typer.Option(help="The report to write.")] = Path("bayesmr-demo.html"),
    draws: Annotated[int, typer.Option(min=4, help="Draws in each of four chains.")] = 250,
    seed: Annotated[int, typer.Option(min=0, help="The random seed.")] = 0,
) -> None:
    """Fit bundled data by the Bayesian method, and write an HTML report."""
    from bayesmr.common.files import require_writable

    with _plain_messages():
        require_writable(out)
        from bayesmr.demos import DEMOS

        title, run = DEMOS[data]
        typer.echo(f"{title}.")
        typer.echo("This takes a minute or two. The first run also compiles for half a minute.")
        fit = run(draws, seed)
        typer.echo(f"\n{fit}\n")
        fit.report(out, title=title)
        typer.echo(f"Report: {out.resolve()}")
