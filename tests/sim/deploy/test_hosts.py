"""The hosts file, the plan that is made from it, and as much of a launch as needs no sshd."""

import asyncio
import os
import shutil
import sys
import time

import psutil
import pytest

from cachenet.errors import InputError
from cachenet.sim.deploy.lan import ssh
from cachenet.sim.deploy.lan.bundles import Package
from cachenet.sim.deploy.lan.hosts import place, plan_routes, read_hosts
from cachenet.sim.runtime.addresses import Address
from tests.helpers import cachenet
from tests.sim.deploy.support import ROOT, assert_same_as_local, call, shell, wait_until


@pytest.fixture
def hosts_of(tmp_path):
    def read(text, encoding="utf-8"):
        (tmp_path / "hosts").write_text(text, encoding)
        return read_hosts(tmp_path / "hosts")

    return read


@pytest.fixture
def host(hosts_of, tmp_path, monkeypatch):
    """A host whose ssh is a shell on this machine, with a login script that prints."""
    (tmp_path / "ssh").write_text('for last; do :; done; printf hello; exec sh -c "$last"')
    monkeypatch.setenv("CACHENET_SSH", f"sh {tmp_path}/ssh")
    return hosts_of(f"node python={sys.executable}")[0]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_file_from_any_editor(hosts_of, encoding):
    text = "# Büro\r\n\r\n me@a.lab:2222\tcaches=2 # two\r\nb\xa0bind=:6000 folder='~/my café'\r\n"
    first, second = hosts_of(text, encoding)
    assert (first.destination, first.ssh_port, first.caches) == ("me@a.lab", 2222, 2)
    assert (second.name, second.bind, second.folder) == ("b", ("", 6000), "./my café")


@pytest.mark.parametrize(
    "line",
    [
        *("-oProxyCommand=true", "me@-v", "a;b", "$(id)", "a,b", "a b", "a:0", "a:65536", "'a"),
        *("a caches=0", "a caches=x", "a caches=1 caches=2", "a slots=2", "a python="),
        *("a bind=:70000", "a folder=x:y", "localhost folder=x"),
    ],
)
def test_a_bad_line_is_named(hosts_of, line):
    with pytest.raises(InputError, match="hosts, line 2: "):
        hosts_of(f"good\n{line}\n")


def test_the_example_is_valid_and_an_empty_file_is_not(hosts_of):
    assert len(read_hosts(ROOT / "launch" / "hosts.example")) == 4
    with pytest.raises(InputError, match="names no host"):
        hosts_of("# none\n")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a\nb\nc", [[0, 1], [2], [3]]),
        ("a\nb\nc\nd\ne", [[0], [1], [2], [3], []]),
        ("a\nb caches=1\na", [[0, 1], [2], [3]]),
        ("a\nb caches=4", [[], [0, 1, 2, 3]]),
    ],
)
def test_four_caches_are_shared_out(hosts_of, text, expected):
    assert [list(caches) for caches in place(hosts_of(text), 4).values()] == expected


@pytest.mark.parametrize("text", ["a caches=3", "a\nb caches=5", "a bind=:65534"])
def test_four_caches_do_not_fit(hosts_of, text):
    with pytest.raises(InputError):
        place(hosts_of(text), 4)


@pytest.mark.parametrize(
    ("found", "bind", "advertise", "listens", "dialled"),
    [
        (["", "127.0.0.1"], "", "", "127.0.0.1:0", ["127.0.0.1:0"] * 2),
        (["", "192.0.2.1"], ":7", "", "192.0.2.1:7", ["192.0.2.1:0"] * 2),
        (["127.0.0.1", "192.0.2.1"], "*", "", "0.0.0.0:0", ["192.0.2.1:0"] * 2),
        (["192.0.2.1", "192.0.2.9"], "", "", "0.0.0.0:0", ["192.0.2.1:0", "192.0.2.9:0"]),
        (["", ""], "desk", "", "desk:0", ["desk:0"] * 2),
        (["", ""], "", "router:8", "0.0.0.0:8", ["router:8"] * 2),
        (["", ""], ":7", "router:8", "0.0.0.0:7", ["router:8"] * 2),
    ],
)
def test_routes(hosts_of, found, bind, advertise, listens, dialled):
    own = dict(zip(hosts_of("a\nb"), found, strict=True))
    address, routes = plan_routes(own, Address.parse(bind), Address.parse(advertise))
    assert (str(address), list(map(str, routes.values()))) == (listens, dialled)


def test_a_hosts_own_route_wins(hosts_of):
    own = dict.fromkeys(hosts_of("a coordinator=inner:9\nb"), "")
    _, routes = plan_routes(own, Address("", 0), Address("outer", 8))
    assert list(map(str, routes.values())) == ["inner:9", "outer:8"]


def test_the_code_is_named_by_its_content(tmp_path):
    package = shutil.copytree(ROOT / "cachenet", tmp_path / "cachenet")
    name = Package(package).name
    (package / "network.key").write_text("never sent")
    assert Package(shutil.copytree(package, tmp_path / "other" / "cachenet")).name == name
    (package / "study" / "report" / "page.html").write_text("edited")
    assert Package(package).name != name


def install(host, folder, modules, upload, keep=()):
    order = (str(folder), "code-" + "0" * 16, modules, keep)
    asyncio.run(ssh.ask(host, "install", *order, upload=upload))


def test_an_installation_is_whole_or_absent(host, tmp_path):
    folder, archive = tmp_path / "it's $HOME", asyncio.run(Package().archive())
    with pytest.raises(ssh.HostError, match="cannot install in"):
        install(host, folder, ["cachenet"], archive[: len(archive) // 2])
    with pytest.raises(ssh.HostError, match="No module named 'numpy'"):
        install(host, folder, ["numpy"], archive)
    assert not list(folder.iterdir())
    # The second time stands for another host with the same home folder.
    for _ in range(2):
        install(host, folder, ["cachenet"], archive)
    (installed,) = folder.iterdir()
    for pattern in ("*.py", "*.html", "*.npz"):
        sent = {path.relative_to(installed) for path in installed.rglob(pattern)}
        assert sent == {path.relative_to(ROOT) for path in (ROOT / "cachenet").rglob(pattern)}


def test_only_our_own_unused_folders_are_removed(host, tmp_path):
    ages = {"code-" + "1" * 16: 40, "code-" + "2" * 16: 20, "libraries-" + "3" * 16: 40, "code": 40}
    for name, days in ages.items():
        (tmp_path / "there" / name).mkdir(parents=True)
        os.utime(tmp_path / "there" / name, (0, time.time() - days * 86_400))
    unused, _, needed, _ = ages
    install(host, tmp_path / "there", ["cachenet"], asyncio.run(Package().archive()), [needed])
    assert {name for name in ages if not (tmp_path / "there" / name).exists()} == {unused}


def test_a_command_that_hangs_is_ended():
    with pytest.raises(ssh.HostError, match="hung"):
        asyncio.run(ssh.run(["sh", "-c", "sleep 987 & wait"], seconds=0.3))
    sleeping = ["sleep", "987"]
    wait_until(lambda: all(p.info["cmdline"] != sleeping for p in psutil.process_iter(["cmdline"])))


def test_localhost_needs_no_ssh(tmp_path, monkeypatch):
    monkeypatch.setenv("CACHENET_SSH", "false")
    (tmp_path / "hosts").write_text("localhost")
    options = ("--caches", 2, "--windows", 1, "--max-rounds", 20)
    lan = ("--hosts", "hosts", "--key", "my.key", "--save-arrays", "--out", "run")
    assert "[localhost] cache 1 started" in cachenet("run", *options, *lan, cwd=tmp_path).stderr
    assert_same_as_local(tmp_path / "run", *options)
    assert (tmp_path / "my.key").stat().st_mode & 0o777 == 0o600


def test_lan_options_need_hosts():
    with pytest.raises(InputError, match="--hosts"):
        call("run", "--bind", ":5570")


def test_the_script_passes_its_arguments_on_from_any_folder(tmp_path):
    root = tmp_path / "my clone"
    shutil.copytree(ROOT / "launch", root / "launch")
    (root / "Makefile").write_text(
        "venv:\n\techo making\n\tmkdir -p .venv/bin\n\tinstall -m 755 fake .venv/bin/cachenet\n"
    )
    (root / "fake").write_text('#!/bin/sh\npwd\nprintf "%s\\n" "$@"\n')
    (tmp_path / "link").symlink_to(root / "launch" / "lan.sh")
    printed = shell("./link", "my hosts", "--out", "$x y", cwd=tmp_path).splitlines()
    assert printed == [str(tmp_path), "run", "--hosts", "my hosts", "--out", "$x y"]
    shell("./link", cwd=tmp_path, status=2)
