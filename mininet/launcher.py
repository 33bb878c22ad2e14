"""Builds a network's hosts and their links in Mininet, and holds them until stdin closes.

Reads a plan as one line of JSON, and answers with one line: the process id of each host's shell.
Tidemark starts the switches and agents itself, so that it can restart them.
It runs under the Python that Mininet was installed for, which may be as old as 3.8.
"""

from __future__ import annotations

import json
import os
import signal
import sys
from contextlib import suppress
from subprocess import PIPE
from typing import TypedDict

from mininet.net import Mininet
from mininet.node import Node, Switch


class HostPlan(TypedDict):
    ip: str
    ip6: str
    subnets: list[str]  # to which it is the gateway
    mac: str
    switch: int
    interface: str  # the switch's end of the link


class Plan(TypedDict):
    trunks: list[list[str]]  # for each switch, its interfaces to other switches
    pairs: list[list[tuple[int, str]]]  # the switch and interface of both ends; other trunks exist
    offloads: bool  # whether the switches can take them
    hosts: list[HostPlan]
    mtu: int  # of the links; applications keep to 1,500 all the same


HAS_IPV6 = os.path.exists("/proc/sys/net/ipv6")


def run(node: Node, *commands: str) -> None:
    output = node.cmd(" && ".join(commands), "&& echo done")
    if output.split()[-1:] != ["done"]:
        raise RuntimeError(output.strip())


def set_ipv6(interface: str, **settings: int) -> list[str]:
    folder = f"/proc/sys/net/ipv6/conf/{interface}"
    return [f"echo {value} > {folder}/{name}" for name, value in settings.items() if HAS_IPV6]


def without_offloads(interface: str) -> str:
    """A switch in user space needs whole frames with finished checksums.

    And BMv2 keeps room for only 32 frames from an interface that might bring it one of 64 kB.
    """
    return f"ethtool -K {interface} rx off tx off sg off tso off gso off gro off"


def keep_in_order(interface: str) -> None:
    """HTB sends from any core, and a veth queues on the sender's. This gives each flow one core.

    It costs a fifth of the top speed, so a lone switch, with no link to share, goes without.
    """
    cores = (1 << min(os.cpu_count() or 1, 32)) - 1
    with suppress(OSError), open(f"/sys/class/net/{interface}/queues/rx-0/rps_cpus", "w") as mask:
        mask.write(f"{cores:x}")


def add_port(switch: Node, interface: str, plan: Plan) -> None:
    # Without `arp off`, this machine would answer the hosts' questions about its own addresses.
    up = f"ip link set {interface} mtu {plan['mtu']} arp off up"
    run(switch, *set_ipv6(interface, disable_ipv6=1), up)
    if not plan["offloads"]:
        run(switch, without_offloads(interface))
    elif any(plan["trunks"]):
        keep_in_order(interface)


def ip_commands(own: HostPlan, plan: Plan) -> list[str]:
    commands = ["link set lo up", f"link set eth0 mtu {plan['mtu']} up"]
    commands += [f"address add {own['ip']} dev eth0", "route add 0.0.0.0/0 dev eth0 mtu 1500"]
    commands += [f"address add {own['ip6']} dev eth0 nodad", "route add ::/0 dev eth0 mtu 1500"]
    for peer in (other for other in plan["hosts"] if other is not own):
        # Neighbours are known beforehand, so that no flow's first packet waits for ARP.
        for address in (peer["ip"], peer["ip6"]):
            commands.append(f"neighbour add {address} lladdr {peer['mac']} dev eth0")
        for subnet in peer["subnets"]:
            gateway = peer["ip6"] if ":" in subnet else peer["ip"]
            commands.append(f"route add {subnet} via {gateway} dev eth0 onlink mtu 1500")
    return [command for command in commands if HAS_IPV6 or ":" not in command.split()[2]]


def set_up(host: Node, own: HostPlan, plan: Plan) -> None:
    # IPv6 autoconfiguration would litter the captures.
    quiet = set_ipv6(
        "eth0", disable_ipv6=0, addr_gen_mode=1, accept_ra=0, mldv2_unsolicited_report_interval=1
    )
    run(host, "ip link set eth0 down", *quiet)
    if own["subnets"]:
        run(host, "echo 1 > /proc/sys/net/ipv4/ip_forward", *set_ipv6("all", forwarding=1))
    setup = host.popen(["ip", "-batch", "-"], stdin=PIPE)
    _, errors = setup.communicate("\n".join(ip_commands(own, plan)).encode())
    if setup.returncode:
        raise RuntimeError(errors.decode().strip())


def build(net: Mininet, plan: Plan) -> list[Node]:
    switches = [net.addSwitch(f"s{n + 1}", cls=Switch) for n in range(len(plan["trunks"]))]
    for (a, a_end), (b, b_end) in plan["pairs"]:
        net.addLink(switches[a], switches[b], intfName1=a_end, intfName2=b_end)
    for switch, trunks in zip(switches, plan["trunks"]):
        for interface in trunks:
            add_port(switch, interface, plan)
    hosts = []
    for number, wanted in enumerate(plan["hosts"], 1):
        host, switch, port = (
            net.addHost(f"h{number}"),
            switches[wanted["switch"]],
            wanted["interface"],
        )
        net.addLink(host, switch, intfName1="eth0", intfName2=port, addr1=wanted["mac"])
        add_port(switch, port, plan)
        if not plan["offloads"]:
            run(host, without_offloads("eth0"))
        set_up(host, wanted, plan)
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
