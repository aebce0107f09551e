"""The `gpupricer` command."""

from __future__ import annotations

import os
import signal
import sys
import warnings
from typing import Annotated

import typer

from gpupricer import __version__
from gpupricer.cli import books, doctor, plots, profits, quotes
from gpupricer.cli.terminal import complain
from gpupricer.errors import BackendError, InvalidInput, Unsupported

COMMANDS = (
    *(books.price, books.risk, books.scenarios, profits.var, profits.explain, books.compare, plots.plot),
    *(quotes.implied_vol, quotes.calibrate, quotes.surface, doctor.doctor),
)


def _show_version(is_wanted: bool) -> None:
    if is_wanted:
        print(f"gpupricer {__version__}")
        raise typer.Exit


def _options(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """Take the flags that come before a command."""


def application(first_word: str = "") -> typer.Typer:
    """Return the command line. Each command takes a while to set up, so if the first word names one it is alone."""
    app = typer.Typer(
        help="Reprice books of options on GPUs and CPUs. "
        "The exit code is 0 when every row is priced to tolerance, 1 when some are not, and 2 when nothing could run.",
        add_completion=False,
        no_args_is_help=True,
        context_settings={"help_option_names": ["-h", "--help"]},
        pretty_exceptions_enable=False,
    )
    app.callback()(_options)
    for command in [each for each in COMMANDS if each.__name__.replace("_", "-") == first_word] or COMMANDS:
        app.command()(command)
    return app


def _exit_on_signals() -> None:
    """Turn a signal that would kill the process into an exit, so that a partial file is removed."""
    for name in ("SIGTERM", "SIGHUP", "SIGQUIT", "SIGBREAK"):
        if hasattr(signal, name) and signal.getsignal(getattr(signal, name)) != signal.SIG_IGN:  # nohup ignores one
            signal.signal(getattr(signal, name), lambda number, _: sys.exit(128 + number))


def main() -> None:
    shown: set[str] = set()

    def show_once(message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            complain(f"warning: {message}")

    warnings.showwarning = show_once
    _exit_on_signals()
    try:
        application(*sys.argv[1:2])()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(2)
    except (InvalidInput, Unsupported, BackendError, ImportError) as error:
        complain(f"error: {error}")
        sys.exit(2)
    except OSError as error:
        complain(f"error: {error}. Any earlier output is as it was")
        sys.exit(2)
    except MemoryError:
        complain("error: out of memory. Take a smaller grid, or fewer threads")
        sys.exit(2)
