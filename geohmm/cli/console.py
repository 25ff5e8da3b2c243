"""How a command speaks: results on standard output, all else as plain lines on standard error."""

import io
import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import click

from geohmm._errors import GeohmmError, GeohmmWarning, Note, Voice, advice_for
from geohmm.cli.events import send
from geohmm.cli.start_up import libraries_loaded

INTERRUPTED = 130  # the shell's status for Ctrl-C
# The codes of the notes that count what was done, and ask nothing of the reader.
_ROUTINE = (
    "cleaned_fixes",
    "prepared_steps",
    "filled_covariates",
    "filled_gaps",
    "interpolated_positions",
    "removed_fixes",
    "rows_in_gaps",
    "natural_scale",
    "exported",
    "widened_ellipses",
)
_held: list[str] = []


def say(line: str) -> None:
    """Tell the user what is going on."""
    click.echo(line, err=True)


def tell_notes() -> None:
    """Show the counts of routine work that were held back, so that the warnings came first."""
    while _held:
        if not send("note", text=(line := _held.pop(0))):
            say(f"Note: {line}")


def wrote(path: Path, kind: str) -> None:
    """Name an output that is in its place. `kind` is its key in a study's [output]."""
    if not send("wrote", path=str(path), kind=kind):
        click.echo(f"Wrote {path}")


@contextmanager
def for_people(voice: Voice) -> Iterator[None]:
    """Show warnings and mistakes without Python's trappings, with advice in that `voice`."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name that a code page lacks must not stop us
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with (
            libraries_loaded(),
            advice_for(voice),
            _plain_warnings(),
            _terminated_like_ctrl_c(),
            _compilation_announced(),
        ):
            yield
    except GeohmmError as error:
        raise click.ClickException(str(error)) from None
    except MemoryError:
        raise click.ClickException(
            "Ran out of memory. Use fewer animals, a longer interval or a larger machine."
        ) from None
    except KeyboardInterrupt:
        say("\nInterrupted. No file was left half written.")
        sys.exit(INTERRUPTED)


@contextmanager
def _plain_warnings() -> Iterator[None]:
    shown: set[str] = set()

    def show(message: Warning | str, *_: object, **__: object) -> None:
        note = message.args[0] if isinstance(message, GeohmmWarning) else message
        if (line := " ".join(str(message).splitlines())) in shown:
            return
        shown.add(line)
        if _is_routine(note):
            _held.append(line)
        elif not send("warning", text=line, code=getattr(note, "code", "")):
            say(f"Warning: {line}")

    with warnings.catch_warnings():
        warnings.simplefilter("always", GeohmmWarning)
        warnings.showwarning = show
        try:
            yield
        finally:
            tell_notes()


def _is_routine(note: object) -> bool:
    if not isinstance(note, Note):
        return False
    # A study of a few animals never tells in which state others would start.
    usual = note.code == "no_standard_error" and not note.fields.get("unusual")
    return usual or note.code in _ROUTINE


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

    line = "Compiling the numerical kernels. This happens once, and takes some seconds."
    with on_first_compilation(lambda: say(line)):
        yield
