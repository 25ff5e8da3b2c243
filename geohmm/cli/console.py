"""How a command speaks: results on standard output, all else as plain lines on standard error."""

import io
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import click

from geohmm._errors import GeohmmError, GeohmmWarning

INTERRUPTED = 130  # the shell's status for Ctrl-C


def say(line: str) -> None:
    """Tell the user what is going on."""
    click.echo(line, err=True)


@contextmanager
def for_people(reword: Callable[[str], str]) -> Iterator[None]:
    """Show warnings and mistakes without Python's trappings, in the terms that `reword` gives."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name that a code page lacks must not stop us
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with _plain_warnings(reword), _terminated_like_ctrl_c(), _compilation_announced():
            yield
    except GeohmmError as error:
        raise click.ClickException(reword(str(error))) from None
    except MemoryError:
        raise click.ClickException(
            "Ran out of memory. Use fewer animals, a longer interval or a larger machine."
        ) from None
    except KeyboardInterrupt:
        say("\nInterrupted. No file was left half written.")
        sys.exit(INTERRUPTED)


@contextmanager
def _plain_warnings(reword: Callable[[str], str]) -> Iterator[None]:
    shown: set[str] = set()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if (line := reword(" ".join(str(message).splitlines()))) not in shown:
            shown.add(line)
            say(f"Warning: {line}")

    with warnings.catch_warnings():
        warnings.simplefilter("always", GeohmmWarning)
        warnings.showwarning = show
        yield


@contextmanager
def _terminated_like_ctrl_c() -> Iterator[None]:
    """A batch queue's time limit then leaves no temporary file behind."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)


@contextmanager
def _compilation_announced() -> Iterator[None]:
    from geohmm.engine.jit import on_first_compilation

    line = "Compiling the numerical kernels. This happens once, and can take half a minute."
    with on_first_compilation(lambda: say(line)):
        yield
