import gc
import ipaddress
import os
import socket
import subprocess
import uuid
from pathlib import Path

import pytest

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its idle threads spin on other workers' cores


def pytest_collection_finish():
    gc.freeze()  # or every full collection would walk through all the libraries and tests


@pytest.fixture(scope="session")
def shared():
    """The folder of field data and peer results, which is not part of the project."""
    default = Path(__file__).resolve().parents[2] / "shared"
    folder = Path(os.environ.get("GEOHMM_SHARED", default))
    if not (folder / "reference").is_dir():
        reason = "the field data are absent: set GEOHMM_SHARED to their folder"
        if os.environ.get("GEOHMM_REQUIRE_SHARED"):
            pytest.fail(reason)
        pytest.skip(reason)
    return folder


@pytest.fixture(scope="session")
def in_qgis():
    """A function that runs QGIS's own Python offscreen."""
    python = os.environ.get("GEOHMM_QGIS_PYTHON", "/usr/bin/python3")
    finding = [python, "-I", "-c", "import importlib.util as u; exit(not u.find_spec('qgis'))"]
    if not os.path.exists(python) or subprocess.run(finding, capture_output=True).returncode:
        reason = "QGIS is absent: run .ci/packages, or set GEOHMM_QGIS_PYTHON"
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)

    def run(arguments, home, zone="Africa/Nairobi"):
        # Nothing is inherited, as our own GDAL and PROJ settings would mislead QGIS's.
        environment = {"QT_QPA_PLATFORM": "offscreen", "HOME": home, "XDG_RUNTIME_DIR": home}
        environment |= {"TZ": zone, "LANG": "C.UTF-8", "PATH": os.defpath}
        command = [python, *arguments]
        return subprocess.run(command, capture_output=True, text=True, env=environment)

    return run


@pytest.fixture(autouse=True)
def own_cache(monkeypatch, tmp_path_factory):
    """Keep tiles apart from the user's and from other tests', as ports are used again."""
    monkeypatch.setenv("GEOHMM_CACHE", str(tmp_path_factory.getbasetemp() / uuid.uuid4().hex))


def is_loopback(host):
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


@pytest.fixture(autouse=True)
def loopback_only(monkeypatch):
    """Refuse any TCP connection that would leave this machine."""
    connect = socket.socket.connect

    def guarded(self, address):
        remote = self.family != socket.AF_UNIX and not is_loopback(address[0])
        if remote and self.type == socket.SOCK_STREAM:
            pytest.fail(f"a test tried to reach {address[0]}")
        return connect(self, address)

    monkeypatch.setattr(socket.socket, "connect", guarded)
