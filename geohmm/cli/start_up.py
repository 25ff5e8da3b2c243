"""Loading the libraries, which is most of the wait for a small study."""

import atexit
import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from types import ModuleType
from typing import Any

from geohmm._collector import paused_collector

# NumPy loads these on first use, but SciPy asks for every name that it has.
_UNUSED_OF_NUMPY = ("f2py", "testing", "fft")
_OBJECTS_BETWEEN_COLLECTIONS = 20_000


@contextmanager
def libraries_loaded() -> Iterator[None]:
    """Import a study's work, and spare the collector the million objects that this leaves."""
    if "geohmm.cli.pipeline" not in sys.modules:
        with paused_collector(), _numpy_kept_lazy():
            import_module("geohmm.cli.pipeline")
            gc.freeze()
        atexit.register(gc.freeze)  # it would search once more as it ends
    before = gc.get_threshold()
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    try:
        yield
    finally:
        gc.set_threshold(*before)


class _Unloaded(ModuleType):
    """Stands for the module of its name, which it imports when it is asked for anything."""

    def __getattr__(self, name: str) -> Any:
        return getattr(import_module(self.__name__), name)


@contextmanager
def _numpy_kept_lazy() -> Iterator[None]:
    names = vars(import_module("numpy"))
    for name in _UNUSED_OF_NUMPY:
        names.setdefault(name, _Unloaded(f"numpy.{name}"))
    try:
        yield
    finally:
        for name in _UNUSED_OF_NUMPY:
            if isinstance(names[name], _Unloaded):
                del names[name]
