"""A LAN of network namespaces: a desk, and three hosts with sshd, Python and nothing else.

It has no route to this machine or beyond, and each host has its own users, home and processes.
"""

import contextlib
import os
import secrets
import shlex
import subprocess

import psutil

from tests.helpers import CACHENET
from tests.sim.deploy.support import shell, wait_until

HOSTS = ("alpha", "beta", "gamma")
NUMBERS = {name: f"10.77.0.{last}" for last, name in enumerate(("desk", *HOSTS), 1)}
_USER = 4321
_PASSWD = f"""\
root:*:0:0::/root:/bin/sh
sshd:*:101:65534::/run/sshd:/usr/sbin/nologin
lab:*:{_USER}:{_USER}::/home:/bin/sh
"""
_BOOT = """
mount --bind "$1/passwd" /etc/passwd
mount -t tmpfs -o mode=755 none /run
mkdir /run/sshd
cp "$1/user.pub" "$1/host" /run
chmod 644 /run/user.pub
mount --bind "$2" /home
exec /usr/sbin/sshd -D -e -f /dev/null -h /run/host \
    -o AuthorizedKeysFile=/run/user.pub -o StrictModes=no -o PidFile=none
"""


class Lab:
    def __init__(self, folder, cleanup: contextlib.ExitStack):
        self.folder, self._cleanup = folder, cleanup
        self._prefix = f"cachenet-{secrets.token_hex(4)}"
        self._make_accounts()
        self._add_namespace("desk")
        self._ip("desk", "link add lan type bridge")
        self._bring_up("desk")
        for host in HOSTS:
            self._add_namespace(host)
            self._ip("desk", f"link add {host} type veth peer lan netns {self._prefix}-{host}")
            self._ip("desk", f"link set {host} master lan up")
            self._bring_up(host)
            self._boot(host)
        self.environment = os.environ | {
            "CACHENET_SSH": shlex.join(["ssh", "-F", str(folder / "config")]),
            "XDG_CONFIG_HOME": str(folder),
        }

    def on(self, host):
        """What to put before a command to run it in the host's network, and with its names."""
        # The command gets a mount namespace of its own from `ip netns exec`.
        names = ["sh", "-ec", 'mount --bind "$0" /etc/hosts; exec "$@"', self._names(host)]
        return ["ip", "netns", "exec", f"{self._prefix}-{host}", *map(str, names)]

    def home(self, host):
        return self.folder / host

    def processes(self, *hosts):
        """All but each host's listening sshd."""
        found = []
        for host in hosts or NUMBERS:
            for pid in shell("ip", "netns", "pids", f"{self._prefix}-{host}").split():
                with contextlib.suppress(psutil.NoSuchProcess):
                    process = psutil.Process(int(pid))
                    if process.name() != "unshare" and "[listener]" not in str(process.cmdline()):
                        found.append(process)
        return found

    @contextlib.contextmanager
    def firewall(self, host, *rules):
        """Apply nftables rules to what reaches the host. Gives a function that lists them."""
        chain = "\n".join(["type filter hook input priority 0", *rules])
        table = f"table inet lab {{\nchain input {{\n{chain}\n}}\n}}\n"
        shell(*self.on(host), "nft", "-f", "-", input=table)
        try:
            yield lambda: shell(*self.on(host), "nft", "list", "ruleset")
        finally:
            shell(*self.on(host), "nft", "delete table inet lab")

    def _make_accounts(self):
        for key in ("host", "user"):
            shell("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", self.folder / key)
        (self.folder / "passwd").write_text(_PASSWD)
        (self.folder / "known").write_text("10.77.0.* " + (self.folder / "host.pub").read_text())
        aliases = "".join(f"Host {host}\n  HostName {NUMBERS[host]}\n" for host in HOSTS)
        (self.folder / "config").write_text(
            f"{aliases}"
            f"Host behind-alpha\n  HostName {NUMBERS['gamma']}\n  ProxyJump alpha\n"
            f"Host unknown-key\n  HostName {NUMBERS['beta']}\n  HostKeyAlias other\n"
            f"Host *\n  User lab\n  IdentityAgent none\n  IdentityFile {self.folder}/user\n"
            f"  UserKnownHostsFile {self.folder}/known\n"
        )

    def _names(self, host):
        return self.folder / f"{host}.hosts"

    def _add_namespace(self, host):
        # As on Debian and Ubuntu, a machine's own name leads to loopback.
        known = NUMBERS | {"localhost": "127.0.0.1", host: "127.0.1.1"}
        self._names(host).write_text("".join(f"{ip} {name}\n" for name, ip in known.items()))
        shell("ip", "netns", "add", f"{self._prefix}-{host}")
        self._cleanup.callback(shell, "ip", "netns", "delete", f"{self._prefix}-{host}")

    def _ip(self, host, command):
        shell("ip", "-n", f"{self._prefix}-{host}", *command.split())

    def _bring_up(self, host):
        self._ip(host, f"address add {NUMBERS[host]}/24 dev lan")
        self._ip(host, "link set lan up")
        self._ip(host, "link set lo up")

    def _boot(self, host):
        self.home(host).mkdir()
        os.chown(self.home(host), _USER, _USER)
        # Every process of the host ends with its first one.
        apart = ["unshare", "--mount", "--pid", "--mount-proc", "--kill-child"]
        boot = ["sh", "-ec", _BOOT, "boot", self.folder, self.home(host)]
        log = self.folder / f"{host}.log"
        with log.open("w") as file:
            sshd = subprocess.Popen([*self.on(host), *apart, *boot], stderr=file)
        self._cleanup.callback(sshd.wait)
        self._cleanup.callback(sshd.kill)
        wait_until(lambda: "listening" in log.read_text() or sshd.poll() is not None)
        assert sshd.poll() is None, log.read_text()


def launch_command(lab, hosts, *options):
    (path := lab.folder / "hosts").write_text("\n".join(hosts))
    return [*lab.on("desk"), *CACHENET, "run", "--hosts", path, *map(str, options)]


def launch(lab, hosts, *options, status=0, variables=None):
    """Run `cachenet run --hosts` on the desk, and give its log."""
    command, environment = launch_command(lab, hosts, *options), lab.environment | (variables or {})
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.returncode == status, done.stderr
    assert "Traceback" not in done.stderr
    return done.stderr
