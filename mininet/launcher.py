"""Builds a network's hosts and their links in Mininet, and holds them until stdin closes.

Reads a plan as one line of JSON, and answers with one line: the process id of each host's shell.
Tidemark starts the switches and agents itself, so that it can restart them.
It runs under the Python that Mininet was installed for, which may be as old as 3.8.
"""

from __future__ import annotations

import json
import signal
import sys
from subprocess import PIPE
from typing import TypedDict

from mininet.net import Mininet
from mininet.node import Node, Switch


class HostPlan(TypedDict):
    ip: str
    mac: str
    switch: int
    interface: str  # the switch's end of the link


class Plan(TypedDict):
    trunks: list[list[str]]  # for each switch, its interfaces to other switches
    pairs: list[list[tuple[int, str]]]  # the switch and interface of both ends; other trunks exist
    offloads: bool  # whether the switches can take them
    hosts: list[HostPlan]
    mtu: int  # of the links; applications keep to 1,500 all the same


def run(node: Node, *commands: str) -> None:
    output = node.cmd(" && ".join(commands), "&& echo done")
    if output.split()[-1:] != ["done"]:
        raise RuntimeError(output.strip())


def quiet(interface: str) -> str:
    """IPv6 autoconfiguration would litter the captures."""
    setting = f"/proc/sys/net/ipv6/conf/{interface}/disable_ipv6"
    return f"{{ ! [ -e {setting} ] || echo 1 > {setting}; }}"


def without_offloads(interface: str) -> str:
    """A switch in user space needs whole frames with finished checksums."""
    return f"ethtool -K {interface} rx off tx off sg off tso off gso off gro off"


def add_port(switch: Node, interface: str, mtu: int) -> None:
    # Without `arp off`, this machine would answer the hosts' questions about its own addresses.
    run(switch, quiet(interface), f"ip link set {interface} mtu {mtu} arp off up")


def build(net: Mininet, plan: Plan) -> list[Node]:
    switches = [net.addSwitch(f"s{n + 1}", cls=Switch) for n in range(len(plan["trunks"]))]
    for (a, a_end), (b, b_end) in plan["pairs"]:
        net.addLink(switches[a], switches[b], intfName1=a_end, intfName2=b_end)
    for switch, trunks in zip(switches, plan["trunks"]):
        for interface in trunks:
            add_port(switch, interface, plan["mtu"])
    hosts = []
    for number, wanted in enumerate(plan["hosts"], 1):
        host, switch, port = (
            net.addHost(f"h{number}"),
            switches[wanted["switch"]],
            wanted["interface"],
        )
        net.addLink(host, switch, intfName1="eth0", intfName2=port, addr1=wanted["mac"])
        add_port(switch, port, plan["mtu"])
        if not plan["offloads"]:
            run(switch, without_offloads(port))
            run(host, without_offloads("eth0"))
        run(host, quiet("eth0"))
        # Neighbours are known beforehand, so that no flow's first packet waits for ARP.
        peers = [other for other in plan["hosts"] if other is not wanted]
        script = [
            f"address add {wanted['ip']}/32 dev eth0",
            "link set lo up",
            f"link set eth0 mtu {plan['mtu']}",
            "route add default dev eth0 mtu 1500",
        ]
        script += [f"neighbour add {peer['ip']} lladdr {peer['mac']} dev eth0" for peer in peers]
        setup = host.popen(["ip", "-batch", "-"], stdin=PIPE)
        _, errors = setup.communicate("\n".join(script).encode())
        if setup.returncode:
            raise RuntimeError(errors.decode().strip())
        hosts.append(host)
    return hosts


def main() -> None:
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
    plan: Plan = json.loads(sys.stdin.readline())
    net = Mininet(controller=None, build=False)
    try:
        print(json.dumps([host.pid for host in build(net, plan)]), flush=True)
        sys.stdin.read()
    finally:
        net.stop()


if __name__ == "__main__":
    main()
