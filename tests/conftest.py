import json
import lzma
import os
import shutil
from dataclasses import dataclass
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings
from support import CASES, EXAMPLES
from threadpoolctl import threadpool_limits

from w90conn.cli.main import run

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=25,
    database=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    if not os.environ.get("W90CONN_TEST_ALL"):
        for item in items:
            if item.get_closest_marker("slow"):
                item.add_marker(pytest.mark.skip(reason="slow; W90CONN_TEST_ALL=1 runs it"))


@pytest.fixture(autouse=True)
def _scratch(tmp_path, monkeypatch):
    """Every test runs in an empty folder of its own."""
    monkeypatch.chdir(tmp_path)


@pytest.fixture(autouse=True, scope="session")
def _one_blas_thread():
    with threadpool_limits(1):
        yield


@pytest.fixture
def example(tmp_path):
    """Unpack an example's files with these suffixes (default: all); returns the seedname."""

    def copy(name, *suffixes):
        for source in EXAMPLES.glob(f"*/{name}[._]*"):
            suffix = source.name.removeprefix(name).removesuffix(".xz")
            if suffix in suffixes or (
                not suffixes and "val" not in suffix and "w90conn" not in suffix
            ):
                if source.suffix == ".xz":
                    (tmp_path / f"{name}{suffix}").write_bytes(lzma.decompress(source.read_bytes()))
                else:
                    shutil.copyfile(source, tmp_path / source.name)
        return name

    return copy


@pytest.fixture
def case(tmp_path):
    """Copy a folder of tests/data/cases, less the files with these endings; returns its path."""

    def copy(name, *without):
        patterns = [f"*{ending}*" for ending in without]
        shutil.copytree(CASES / name, name, ignore=shutil.ignore_patterns(*patterns))
        return Path(name)

    return copy


@dataclass
class Outcome:
    status: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)


@pytest.fixture
def cli(capsys):
    """Run a command line in this process."""

    def call(*words):
        capsys.readouterr()
        status = run([os.fspath(w) if isinstance(w, os.PathLike) else str(w) for w in words])
        return Outcome(status, *capsys.readouterr())

    return call


@pytest.fixture
def all_couplings(monkeypatch):
    """Let the spectrum of a surface leave out nothing, and keep double precision."""
    for module in ("chain", "surface"):
        monkeypatch.setattr(f"w90conn.bands.{module}.NEGLIGIBLE", 0)
    monkeypatch.setattr("w90conn.bands.chain._BROAD", 1)
