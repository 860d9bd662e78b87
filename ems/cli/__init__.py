"""The `ems` command. Each command is one thin file, and imports its heavy parts only when it runs."""

import gc
import os
import sys
from importlib import import_module
from importlib.metadata import entry_points, version
from typing import Annotated

import typer

from ems.errors import InputError

# Each is the function of that name in the module of that name.
COMMANDS = (
    "init",
    "check",
    "discover",
    "read",
    "plan",
    "compare",
    "run",
    "reload",
    "ctl",
    "history",
    "pair",
    "release",
    "identify",
    "size",
)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"predis-ems {version('predis-ems')}")
        raise typer.Exit


def _options(
    _: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    pass


def build_app(only: str | None = None) -> typer.Typer:
    """With `only`, a command that exists, the others are not even imported."""
    app = typer.Typer(
        help="An open building energy manager. Start with `ems demo`.",
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )
    app.callback()(_options)
    places = {point.name: point.value for point in entry_points(group="ems.commands")}
    places |= {name: f"ems.cli.{name}:{name}" for name in COMMANDS}
    for name in [only] if only in places else places:
        module, _, attribute = places[name].partition(":")
        command = getattr(import_module(module), attribute)
        if isinstance(command, typer.Typer):
            app.add_typer(command, name=name)
        else:
            app.command(name)(command)
    return app


def main() -> None:
    # Our matrices are small: more threads would only spin, on cores that a building's server needs.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # By default, the collector would walk the libraries' objects hundreds of times while they load.
    gc.set_threshold(10_000)
    try:
        build_app(next(iter(sys.argv[1:]), None))(prog_name="ems")
    except InputError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
