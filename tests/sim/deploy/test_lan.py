"""`cachenet run --hosts` over real sshd, on hosts that have no cachenet, pip or package index."""

import asyncio
import contextlib
import io
import os
import re
import shlex
import shutil
import signal
import tarfile

import pytest

from cachenet.sim.deploy.lan.bundles import Libraries
from cachenet.sim.deploy.lan.remote import survey
from cachenet.study.run_folder import read_summary
from tests.helpers import rows_of, summary_of
from tests.sim.deploy.lab import HOSTS, NUMBERS, launch, launch_command
from tests.sim.deploy.support import (
    CONDITIONS,
    ROOT,
    assert_same_as_local,
    past_first_window,
    wait_until,
)

pytestmark = pytest.mark.system
SHORT = ("--windows", 2, "--max-rounds", 60, "--seed", 4)
LONG = ("--windows", 8, "--seed", 5)


def long_run(lab, tmp_path, *options):
    command = launch_command(lab, HOSTS, *LONG, "--save-arrays", "--out", "run", *options)
    return past_first_window(command, tmp_path / "log", env=lab.environment)


def dropping(other):
    return f"ip saddr {NUMBERS[other]} counter drop"


def test_bare_hosts_give_the_local_estimates(lab, tmp_path):
    for host in HOSTS:
        shutil.rmtree(lab.home(host) / ".cache", ignore_errors=True)
    (tmp_path / "links.csv").write_text(CONDITIONS)
    options = (*SHORT, "--windows", 3, "--set", "conditions=links.csv")
    log = launch(lab, HOSTS, *options, "--save-arrays", "--out", "first")
    assert_same_as_local(tmp_path / "first", *options)
    assert summary_of(tmp_path / "first")["split_windows"] == 1
    for cache, host in enumerate(["alpha", "alpha", "beta", "gamma"]):
        assert f"[{host}] cache {cache} started" in log
    key = (lab.folder / "cachenet" / "network.key").read_bytes().strip()
    for host in HOSTS:
        installed = sorted((lab.home(host) / ".cache" / "cachenet").iterdir())
        assert [path.name.partition("-")[0] for path in installed] == ["code", "libraries"]
        files = [path for path in lab.home(host).rglob("*") if path.is_file()]
        assert not any(key in path.read_bytes() for path in files)
    assert "installing" in log
    assert "installing" not in launch(lab, HOSTS, *SHORT)


def test_an_edited_checkout_is_sent_again(lab, tmp_path):
    launch(lab, ["alpha"], *SHORT)
    # `python -m` prefers the package in the working folder.
    shutil.copytree(ROOT / "cachenet", tmp_path / "cachenet")
    with (tmp_path / "cachenet" / "cli" / "cache.py").open("a") as file:
        file.write("click.echo('edited', err=True)\n")
    log = launch(lab, ["alpha"], *SHORT)
    assert re.findall(r"installing \S+/(\w+)-", log) == ["code"]
    assert "[alpha] edited" in log


def test_an_installed_wheel_sends_a_method_of_ones_own(lab, tmp_path, installed_wheel, own_method):
    options = ("--windows", 2, "--method", own_method, "--set", "sweeps=3")
    for name in ("first", "edited"):
        hosts = ["localhost", "alpha", "beta"]
        log = launch(
            lab, hosts, *options, "--save-arrays", "--out", name, variables=installed_wheel
        )
        assert_same_as_local(tmp_path / name, *options)
        assert re.findall(r"installing \S+/(\w+)-", log).count("method") == 2
        own_method.write_text(own_method.read_text().replace("values.mean", "values.max"))


def test_an_installed_method_reaches_hosts_that_lack_it(lab, tmp_path, entry_point):
    options = ("--windows", 1, "--method", entry_point)
    variables = {"PYTHONPATH": os.environ["PYTHONPATH"]}
    launch(lab, ["alpha"], *options, "--save-arrays", "--out", "run", variables=variables)
    assert_same_as_local(tmp_path / "run", *options)


def test_this_machine_a_jump_host_and_an_awkward_folder(lab, tmp_path):
    folder = 'it\'s $(touch x) `here`; "é"'
    hosts = [
        "localhost",
        "behind-alpha",
        f"lab@{NUMBERS['beta']}:22 folder=~/{shlex.quote(folder)}",
    ]
    options = (*SHORT, "--method", "cosr-fast")
    launch(lab, hosts, *options, "--save-arrays", "--out", "run")
    assert_same_as_local(tmp_path / "run", *options)
    assert {path.name for path in lab.home("beta").iterdir()} - {".cache"} == {folder}


def test_a_tree_of_hosts_gives_the_local_estimates(lab, tmp_path):
    options = ("--windows", 3, "--method", "cosr-tree")
    launch(lab, ["localhost", "alpha"], *options, "--save-arrays", "--out", "run")
    assert_same_as_local(tmp_path / "run", *options)


def test_more_caches_on_a_host_than_sshd_admits_at_once(lab, tmp_path):
    options = ("--caches", 25, "--graph", "ring", "--measurements", 2, "--windows", 1)
    launch(lab, ["beta"], *options, "--max-rounds", 5, "--insecure", "--out", "run")
    assert rows_of(tmp_path / "run" / "windows.csv")[0]["caches"] == "25"
    assert summary_of(tmp_path / "run")["encryption"] == "none"
    assert "MaxStartups" not in (lab.folder / "beta.log").read_text()


def test_fixed_ports_pass_a_firewall(lab, tmp_path):
    rules = ("ct state established,related accept", "tcp dport { 22, 5570, 6000-6001 } accept")
    hosts = [f"{host} bind=:6000" for host in HOSTS]
    with contextlib.ExitStack() as walls:
        for host in NUMBERS:
            walls.enter_context(lab.firewall(host, *rules, "meta l4proto tcp reject"))
        assert launch(lab, hosts, *SHORT, status=2).count("cannot reach the coordinator") == 3
        launch(lab, hosts, *SHORT, "--bind", ":5570", "--save-arrays", "--out", "run")
    assert_same_as_local(tmp_path / "run", *SHORT)


def test_every_failing_host_is_named_before_anything_starts(lab, tmp_path):
    causes = {
        "alpha:2222": "Connection refused",
        "stranger@beta": "Permission denied",
        "unknown-key": "Host key verification failed",
        "gamma python=/no/python": "no Python 3.11 or later as /no/python",
        "beta folder=/usr/cachenet": "cannot write to /usr/cachenet",
    }
    log = launch(lab, ["alpha", *causes], status=2)
    error = log.splitlines()[-1]
    assert error.startswith("error: 5 of 6 hosts")
    for line, cause in causes.items():
        assert re.search(rf"\[{line.split()[0]}\] [^[]*{cause}", error)
    assert "installing" not in log
    assert not list(tmp_path.iterdir())


def test_a_cache_that_cannot_start_ends_the_others(lab, tmp_path):
    log = launch(lab, ["alpha", f"beta caches=1 bind={NUMBERS['gamma']}"], *SHORT, status=1)
    assert "[beta] error: cache 3: cannot listen" in log
    assert "cache 3 on beta ended" in log.splitlines()[-1]


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGKILL])
def test_an_ended_launcher_leaves_nothing_and_resumes(lab, tmp_path, ending):
    with long_run(lab, tmp_path) as run:
        key = (lab.folder / "cachenet" / "network.key").read_text().strip()
        for process in lab.processes():
            assert key not in " ".join([*process.cmdline(), *process.environ().values()])
        (cache,) = (each for each in lab.processes("gamma") if each.name() == "cachenet-3")
        assert cache.environ()["OPENBLAS_NUM_THREADS"] == "1"
        cache.suspend()
        if ending == signal.SIGKILL:
            cache.parent().suspend()
        run.send_signal(ending)
        assert run.wait() == (130 if ending == signal.SIGINT else -ending)
    wait_until(lambda: not lab.processes())
    assert read_summary(tmp_path / "run")["status"] == "interrupted"
    launch(lab, HOSTS, "--resume", "run")
    assert_same_as_local(tmp_path / "run", *LONG)


@pytest.mark.parametrize("others", [["gamma"], ["desk", "alpha", "gamma"]], ids=["link", "host"])
def test_a_cut_that_is_restored_changes_no_estimate(lab, tmp_path, others):
    with long_run(lab, tmp_path, "--set", "timeout=20") as run:
        dialling = [f"ip saddr {NUMBERS[other]} tcp flags syn counter drop" for other in others]
        with lab.firewall("beta", *dialling, *map(dropping, others)) as rules:
            # Until a connection has been given up, and is being made anew.
            wait_until(lambda: re.search(r"syn counter packets [1-9]", rules()))
            assert summary_of(tmp_path / "run")["windows"] < 8
        assert run.wait() == 0
    assert_same_as_local(tmp_path / "run", *LONG, exact_bytes=False)


@pytest.mark.parametrize(
    ("others", "warning", "caches_left"),
    [
        (["gamma"], "going on without that link", "4"),
        (["desk", "alpha", "gamma"], f"cache 2 at {NUMBERS['beta']} has been silent", "3"),
    ],
    ids=["link", "host"],
)
def test_a_cut_that_lasts_degrades_the_run(lab, tmp_path, others, warning, caches_left):
    with (
        long_run(lab, tmp_path, "--set", "timeout=4", "--max-rounds", 300) as run,
        lab.firewall("beta", *map(dropping, others)),
    ):
        assert run.wait() == 0
        wait_until(lambda: not any("cachenet" in str(each.cmdline()) for each in lab.processes()))
    assert warning in (tmp_path / "log").read_text()
    assert summary_of(tmp_path / "run")["status"] == "degraded"
    windows = rows_of(tmp_path / "run" / "windows.csv")
    assert (len(windows), windows[-1]["caches"]) == (8, caches_left)


def test_libraries_for_another_python_are_fetched_here():
    here = survey(None)
    other = "3.13" if here["version"] == "3.12" else "3.12"
    packed = asyncio.run(Libraries(other, here["platforms"]).archive())
    with tarfile.open(fileobj=io.BytesIO(packed)) as archive:
        names = archive.getnames()
    assert {f"{module}/__init__.py" for module in Libraries.modules} <= set(names)
    assert set(re.findall(r"\.cpython-(\d+)-", " ".join(names))) == {other.replace(".", "")}
