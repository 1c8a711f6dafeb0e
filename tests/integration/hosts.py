"""Makes several hosts on one Linux machine, out of namespaces.

Each host has its own address, name and processes, and one folder that the others do not see. A
bridge joins them, in a namespace of its own, so nothing leads to the machine's network or beyond.
"""

import shutil
import subprocess
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

_PROGRAMS = ("unshare", "nsenter", "mount", "hostname", "ip", "tc")
_UNSHARE = ("unshare", "--net", "--mount", "--uts", "--pid", "--kill-child", "--mount-proc")
_LINK = "tbf rate 1gbit burst 1mb latency 50ms"
_SUBNET = "10.77.0"


class UnavailableError(Exception):
    """This machine lacks a program or a right. The message says which."""


@dataclass(frozen=True)
class Host:
    name: str
    address: str
    disk: Path  # where others find the files that this host has at `Network.private`
    pid: int  # of the process that holds its namespaces

    def command(self, *words: object) -> list[str]:
        """Return a command that runs these words on the host, in a folder of its own."""
        namespaces = "--net", "--mount", "--uts", f"--pid=/proc/{self.pid}/ns/pid_for_children"
        in_folder = "env", f"--chdir={self.disk}"
        return ["nsenter", f"--target={self.pid}", *namespaces, *in_folder, *map(str, words)]

    def configure(self, line: str) -> None:
        """Run a line of `ip` or `tc` in the host's network."""
        subprocess.run(["nsenter", f"--target={self.pid}", "--net", *line.split()], check=True)


@dataclass(frozen=True)
class Network:
    hosts: dict[str, Host]
    switch: Host
    private: Path  # a folder that is a different one on each host

    @contextmanager
    def cut_off(self, host: Host) -> Iterator[None]:
        """Drop all that the host sends or is sent. No one is told, as when a cable fails."""
        self.switch.configure(f"ip link set dev {host.name} nomaster")
        try:
            yield
        finally:
            self.switch.configure(f"ip link set dev {host.name} master bridge0")


@contextmanager
def network(folder: Path, names: Sequence[str]) -> Iterator[Network]:
    """Build hosts of these names. They end with the block, and so does all that runs on them."""
    _require_namespaces()
    addresses = {name: f"{_SUBNET}.{n}" for n, name in enumerate(["switch", *names], 1)}
    lines = [f"{address} {name}\n" for name, address in addresses.items()]
    (folder / "etc-hosts").write_text("".join(["127.0.0.1 localhost\n", *lines]))
    (folder / "private").mkdir()
    with ExitStack() as cleanup:
        hosts = {
            name: cleanup.enter_context(_host(folder, name, address))
            for name, address in addresses.items()
        }
        switch = hosts.pop("switch")
        switch.configure("ip link add name bridge0 up type bridge")
        for host in hosts.values():
            _plug_in(host, switch)
        yield Network(hosts, switch, folder / "private")


def _require_namespaces() -> None:
    if missing := [program for program in _PROGRAMS if not shutil.which(program)]:
        raise UnavailableError(f"hosts need {', '.join(missing)}")
    trial = f"ip link add type bridge && ip link add type veth && tc qdisc add dev lo root {_LINK}"
    done = subprocess.run([*_UNSHARE, "sh", "-c", trial], capture_output=True, text=True)
    if done.returncode:
        raise UnavailableError(f"network namespaces are not allowed: {done.stderr.strip()}")


@contextmanager
def _host(folder: Path, name: str, address: str) -> Iterator[Host]:
    """Start a host's first process, which reads a pipe from this one.

    So even if this process is killed, that one ends, and Linux then kills the rest of the host.
    """
    disk = folder / f"disk-of-{name}"
    disk.mkdir()
    boot = f"""
        hostname {name}
        mount --bind etc-hosts /etc/hosts
        mount --bind {disk.name} private
        ip link set dev lo up
        echo ready
        exec cat
    """
    command = [*_UNSHARE, "sh", "-ec", boot]
    with subprocess.Popen(
        command, cwd=folder, stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as first:
        assert first.stdout
        assert first.stdout.readline() == b"ready\n", f"the host {name} did not start"
        yield Host(name, address, disk, first.pid)


def _plug_in(host: Host, switch: Host) -> None:
    switch.configure(f"ip link add name {host.name} type veth peer name eth0 netns {host.pid}")
    switch.configure(f"ip link set dev {host.name} master bridge0 up")
    switch.configure(f"tc qdisc add dev {host.name} root {_LINK}")
    host.configure(f"ip address add {host.address}/24 dev eth0")
    host.configure("ip link set dev eth0 up")
    host.configure(f"tc qdisc add dev eth0 root {_LINK}")
