"""The files and addresses that a study names, which are not trusted: it may be a stranger's."""

import glob
import ipaddress
import json
import os
import re
from pathlib import Path
from typing import Any

from geohmm._errors import GeohmmError
from geohmm.covariates.cubes.files.opening import cube_files
from geohmm.tracks.readers.archives import find_files

_ADDRESS = re.compile(
    r"(?:(?:tcp|tls)://)?(?P<host>[\w.-]+|\[[0-9a-fA-F:]+\]):(?P<port>[0-9]{1,5})"
)
_ZARR_METADATA = (".zarray", ".zmetadata", "zarr.json")


class Locations:
    """Finds paths from the study's `folder`, and remembers the `inputs` that it has found."""

    def __init__(self, folder: Path, allow_remote: bool) -> None:
        self.folder, self._allow_remote = folder, allow_remote
        self.inputs: list[Path] = []

    def path(self, text: str) -> Path:
        """A local path, which need not exist."""
        if re.search(r"[\x00-\x1f]", text):
            raise GeohmmError(f"The path {text!r} holds a control character. Write / for \\.")
        if "://" in text:
            raise GeohmmError(f"{text!r} is not a local path. Only cubes may be remote.")
        return self.folder / os.path.expanduser(text)

    def tracks(self, text: str) -> list[Path]:
        """The files of a path or a pattern."""
        path = self.path(text)
        if not os.path.exists(path):  # the folder's own name is no pattern
            found = sorted(glob.glob(os.path.expanduser(text), root_dir=self.folder))
            return find_files([self.folder / name for name in found] or path)
        return find_files(path)

    def input(self, text: str) -> Path:
        """A file or folder that exists."""
        path = self.path(text)
        if not os.path.exists(path):
            raise GeohmmError(f"There is no file {path}. Paths start from the study's folder.")
        if path.is_dir():
            _refuse_pickles(path)
        self.inputs.append(path)
        return path

    def land(self, text: str) -> Any:
        """The `LandMask` in a file."""
        from geohmm.ctcrw import LandMask  # a plain fit loads no smoother

        return LandMask(self.input(text))

    def cube(self, texts: str | list[str]) -> list[Path | str]:
        """The files of a cube, from paths, folders and patterns, or the URLs of remote ones."""
        files: list[Path | str] = []
        for text in [texts] if isinstance(texts, str) else texts:
            if "://" in text:
                self._need_trust(f"the remote cube {text}")
                files.append(text)
                continue
            path = self.path(text)
            if not os.path.exists(path) and glob.has_magic(text):
                # The folder's own name is no pattern.
                found = cube_files(Path(glob.escape(str(self.folder))) / os.path.expanduser(text))
            else:
                found = cube_files(path) if path.is_dir() else [text]
            files += map(self.input, found)
        return files

    def scheduler(self, address: str) -> str:
        """The address of a dask scheduler."""
        parts = _ADDRESS.fullmatch(address)
        if parts is None or not 0 < int(parts["port"]) < 2**16:
            raise GeohmmError(
                f'The scheduler\'s address must be like "tcp://127.0.0.1:8786", not {address!r}.'
            )
        if not _is_this_machine(parts["host"].strip("[]")):
            self._need_trust(f"the scheduler {address}, which gets your data and can run code here")
        return address

    def _need_trust(self, what: str) -> None:
        if not self._allow_remote:
            raise GeohmmError(f"The study uses {what}. If you trust it, pass --allow-remote.")


def _is_this_machine(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def _refuse_pickles(store: Path) -> None:
    """Zarr can name pickle as a codec, and then reading a chunk runs code."""
    for name in _ZARR_METADATA:
        for path in (store / name, *store.glob(f"*/{name}")):
            try:
                metadata = json.dumps(json.loads(path.read_bytes()))  # undoes any escapes
            except (OSError, ValueError, RecursionError):
                continue  # absent, or nothing that Zarr could read either
            if re.search(r'"(id|name)": "(numcodecs\.)?pickle"', metadata):
                raise GeohmmError(
                    f"{store} holds pickled data, which can run code. Write the cube again "
                    "without that codec."
                )
