"""Real containers, from a fresh copy of the project that belongs to an ordinary user."""

import os
import re
import secrets
import shlex
import shutil
import subprocess

import numpy as np
import pytest

from tests.helpers import cachenet, estimates_of, rows_of, summary_of
from tests.sim.deploy.support import (
    CONDITIONS,
    ROOT,
    assert_same_as_local,
    compose_command,
    past_first_window,
    require,
    shell,
)

pytestmark = [pytest.mark.system, pytest.mark.timeout(1200)]
USER = (4321, 4321) if os.geteuid() == 0 else (os.getuid(), os.getgid())
NEEDED = (".dockerignore", "docker-compose.yml", "pyproject.toml", "cachenet", "launch")


class Project:
    """A folder with a Compose file, under a name that no other project or image has."""

    def __init__(self, folder, name):
        self.folder, self._name = folder, name
        self.compose = compose_command()

    def options(self, arguments=()):
        names = {
            "COMPOSE_PROJECT_NAME": self._name,
            "CACHENET_IMAGE": self._name,
            "CACHENET_BASE_IMAGE": f"{self._name}-base",
            "CACHENET_ARGS": shlex.join(map(str, arguments)),
        }
        return {"cwd": self.folder, "env": os.environ | names}

    def call(self, *command):
        return shell(*self.compose, *command, **self.options())

    def up(self, *flags, arguments):
        """All that the user sees."""
        options = self.options(arguments)
        return shell(*self.compose, "up", *flags, stderr=subprocess.STDOUT, **options)

    def runs(self):
        return sorted(path for path in (self.folder / "runs").iterdir() if path.is_dir())

    def containers(self, template):
        found = self.call("ps", "--all", "--quiet").split()
        return shell("docker", "inspect", "--format", template, *found).splitlines()


def copy_project(folder):
    (folder / "runs").mkdir(parents=True)
    shell("cp", "-r", *(ROOT / name for name in NEEDED), folder)
    (folder / "cachenet" / "stray.key").write_text("secret")
    shell("chown", "-R", "{}:{}".format(*USER), folder)
    return folder


@pytest.fixture(scope="module")
def image():
    """The name of an image that the first `up` builds, on the user's base or on a new one."""
    require("docker")
    name = f"cachenet-test-{secrets.token_hex(4)}"
    if base := os.environ.get("CACHENET_BASE_IMAGE"):
        shell("docker", "tag", base, f"{name}-base")
    else:
        shell(ROOT / "launch" / "base-image.sh", f"{name}-base")
    yield name
    subprocess.run(["docker", "rmi", name, f"{name}-base"], capture_output=True)
    # Compose v2 builds at each `up`, which can leave an earlier image without a name.
    shell("docker", "image", "prune", "-f", f"--filter=label=com.docker.compose.project={name}")


@pytest.fixture
def project(image, tmp_path):
    project = Project(copy_project(tmp_path / "clone"), image)
    yield project
    project.call("down", "--volumes", "--remove-orphans", "--timeout", 1)


def test_up_twice_gives_the_local_estimates(project, image):
    output = project.up(arguments=["--save-arrays"])
    assert "CURVE-encrypted" in output
    assert project.containers("{{.State.ExitCode}} {{.HostConfig.PortBindings}}") == ["0 map[]"] * 5
    assert len(set(project.containers("{{.Image}}"))) == 1
    tree = ["--method", "cosr-tree"]
    project.up("--exit-code-from", "coordinator", arguments=["--save-arrays", *tree])
    for folder, options in zip(project.runs(), ([], tree), strict=True):
        assert_same_as_local(folder, *options)
        owners = {(path.stat().st_uid, path.stat().st_gid) for path in (folder, *folder.iterdir())}
        assert owners == {USER}

    listing = ["docker", "run", "--rm", "--network=none", "--entrypoint=find", image]
    shipped = set(
        shell(*listing, "/cachenet/lib/cachenet", "-type", "f", "-printf", "%P\n").split()
    )
    package = project.folder / "cachenet"
    data = [*package.rglob("*.npz"), *package.rglob("*.html")]
    assert {str(path.relative_to(package)) for path in data} <= shipped
    assert "stray.key" not in shipped

    alone = ["docker", "run", "--rm", "--network=none", image]
    assert "coordinator" in shell(*alone, "--help")
    assert "LEAVE_OUT=" in shell(*alone, "compare", status=2, stderr=subprocess.STDOUT)


def test_a_stopped_container_degrades_the_run(project, tmp_path):
    options = project.options(["--windows", 20, "--max-rounds", 200, "--set", "timeout=5"])
    with past_first_window([*project.compose, "up"], tmp_path / "log", **options) as up:
        shell("docker", "stop", project.call("ps", "--quiet", "cache-2").strip())
        assert up.wait() == 0
    (folder,) = project.runs()
    assert summary_of(folder)["status"] == "degraded"
    windows = rows_of(folder / "windows.csv")
    assert (len(windows), windows[0]["caches"], windows[-1]["caches"]) == (20, "4", "3")
    assert "cache 2 at" in (tmp_path / "log").read_text()


@pytest.mark.parametrize(
    ("arguments", "error"),
    [
        (["--no-such-option"], "No such option"),
        (["--caches", 9], "this Compose file starts 4"),
        (["--readings", ROOT / "README.md", "--positions", "x"], "The container sees only"),
    ],
)
def test_a_bad_option_ends_every_container(project, arguments, error):
    output = project.up(arguments=arguments)
    assert error in output
    assert sorted(project.containers("{{.State.ExitCode}}")) == ["1", "1", "1", "1", "2"]
    # That is what a cache would say if it had sat out its own wait.
    assert not re.search(r"error: cache \d", output)
    assert not project.runs()


def test_files_beside_it_unencrypted_and_without_a_runs_folder(project, own_method):
    shutil.rmtree(project.folder / "runs")
    cachenet("generate", "--out", project.folder / "my data", "--sensors", 36, "--steps", 6)
    data = ["--readings", "my data/readings.csv", "--positions", "my data/sensors.csv"]
    shutil.copy(own_method, project.folder / "mine.py")
    project.up(arguments=[*data, "--method", "mine.py:NearbyMean", "--insecure", "--save-arrays"])
    (folder,) = project.runs()
    assert (summary_of(folder)["sensors"], summary_of(folder)["encryption"]) == (36, "none")
    assert folder.stat().st_uid == folder.parent.stat().st_uid == USER[0]
    again = project.folder / "again"
    cachenet("run", folder / "scenario.toml", "--save-arrays", "--out", again)
    np.testing.assert_allclose(estimates_of(again), estimates_of(folder), rtol=0, atol=1e-9)


def test_a_written_file_runs_its_scenario_on_data_from_elsewhere(project, tmp_path):
    data = tmp_path / 'it\'s "$HOME" ${x}: #é'
    cachenet("generate", "--out", data, "--sensors", 36, "--steps", 8)
    scenario = data / "line.toml"
    scenario.write_text(
        'readings = "readings.csv"\npositions = "sensors.csv"\n'
        "edges = [[0, 1], [1, 2]]\nmax_rounds = 40\nseed = 1\nconditions = 'links.csv'"
    )
    (data / "links.csv").write_text(CONDITIONS)
    (project.folder / "docker-compose.yml").write_text(cachenet("compose", scenario).stdout)
    project.up(arguments=["--save-arrays", "--seed", 2])
    assert project.containers("{{.State.ExitCode}}") == ["0"] * 4
    assert_same_as_local(*project.runs(), scenario, "--seed", 2)
    assert summary_of(*project.runs())["split_windows"] == 1


def test_an_installed_wheel_runs_a_method_of_ones_own(project, installed_wheel, own_method):
    options = ("--caches", 2, "--windows", 2, "--method", own_method, "--set", "sweeps=3")
    written = cachenet("compose", *options, env=os.environ | installed_wheel).stdout
    assert str(ROOT) not in written
    (project.folder / "docker-compose.yml").write_text(written)
    project.up("--build", arguments=["--save-arrays"])
    (folder,) = project.runs()
    assert_same_as_local(folder, *options)
    assert_same_as_local(folder, folder / "scenario.toml")
