import contextlib
import os
import sys

import pytest

from tests.sim.deploy.lab import Lab
from tests.sim.deploy.support import OWN_METHOD, ROOT, require, shell, wait_until


@pytest.fixture(scope="session")
def shared_lab(tmp_path_factory):
    assert os.geteuid() == 0, "network namespaces need root"
    require("ip", "nft", "ssh", "/usr/sbin/sshd", "/usr/bin/python3")
    with contextlib.ExitStack() as cleanup:
        yield Lab(tmp_path_factory.mktemp("lab"), cleanup)


@pytest.fixture
def lab(shared_lab, tmp_path, monkeypatch):
    """After each test, no process is left on the desk or on any host."""
    monkeypatch.chdir(tmp_path)
    yield shared_lab
    wait_until(lambda: not shared_lab.processes())


@pytest.fixture(scope="session")
def installed_wheel(tmp_path_factory):
    """Variables under which `python -m cachenet` is the wheel's, with this Python's libraries."""
    folder = tmp_path_factory.mktemp("wheel")
    shell(sys.executable, "-m", "build", "--wheel", "--outdir", folder, ROOT)
    pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--no-compile"]
    shell(*pip, "--target", folder / "site", *folder.glob("*.whl"))
    variables = {"PYTHONPATH": str(folder / "site"), "PYTHONSAFEPATH": "1"}
    where = [sys.executable, "-c", "import cachenet; print(cachenet.__file__)"]
    assert shell(*where, env=os.environ | variables).startswith(str(folder))
    return variables


@pytest.fixture
def own_method(tmp_path):
    """A method's file, outside the checkout and under an awkward name."""
    path = tmp_path / "it's $mine" / "nearby mean.py"
    path.parent.mkdir()
    path.write_text(OWN_METHOD)
    return path


@pytest.fixture
def entry_point(tmp_path, monkeypatch):
    """The name of a method that a package offers, which only this machine has."""
    site = tmp_path / "site"
    (info := site / "nearby-1.dist-info").mkdir(parents=True)
    (site / "nearby.py").write_text(OWN_METHOD)
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: nearby\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[cachenet.methods]\nnearby = nearby:NearbyMean\n")
    monkeypatch.setenv("PYTHONPATH", str(site))
    return "nearby"
