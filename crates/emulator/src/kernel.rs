//! A network of the kernel's making: Mininet hosts, a process for each switch, and links that are
//! wires between TAP interfaces, or veth pairs.

use std::fs::File;
use std::process::Command;
use std::time::Duration;

use tidemark_mininet::{BMV2, Bmv2, HostPlan, Launcher, Plan};
use tidemark_model::{LinkId, SwitchId};
use tidemark_protocols::frame::mac_of;
use tidemark_rpc::Address;

use crate::capture::{Chore, DRAIN_INTERVAL};
use crate::losses::Switch;
use crate::plan::device_id;
use crate::ports::Ports;
use crate::processes::{last_lines, share_cores};
use crate::taps::Taps;
use crate::{Emulation, Kind, Role, lines};

/// How often captures and queues are read where packets may come by the million.
const QUICK_INTERVAL: Duration = Duration::from_millis(25);

#[derive(Default)]
pub(crate) struct Parts {
    launcher: Option<Launcher>,
    taps: Option<Taps>,
    sniffer: Option<Chore>,
    queue_watcher: Option<Chore>,
    ports: Ports,
}

impl Parts {
    pub fn stop_capturing(&mut self) {
        (self.sniffer, self.queue_watcher) = (None, None);
    }

    pub async fn stop(&mut self) {
        self.taps = None;
        if let Some(launcher) = self.launcher.take() {
            launcher.stop().await;
        }
    }
}

/// Such as `tm1f3a-2-5`, for port 5 of the second switch. Our process id keeps networks apart.
fn interface(switch: SwitchId, port: u16) -> String {
    format!("tm{:x}-{}-{port}", std::process::id() % 0x10_0000, switch.0 + 1)
}

fn ports_of(network: &Emulation, switch: SwitchId) -> Vec<u16> {
    let (topology, layout) = (&network.config.scenario.topology, &network.layout);
    let trunks = topology.outgoing(switch).iter().map(|&link| layout.port(link));
    let hosts = layout.hosts().iter().filter(|host| host.switch == switch);
    trunks.chain(hosts.map(|host| host.port)).collect()
}

/// Each switch, with its interfaces.
pub(crate) fn interfaces(network: &Emulation) -> Vec<Switch> {
    let topology = &network.config.scenario.topology;
    let switch = |id| {
        let interfaces = ports_of(network, id).into_iter().map(|port| interface(id, port));
        Switch::new(topology.switch(id).name.clone(), interfaces.collect())
    };
    topology.switch_ids().map(switch).collect()
}

/// Returns each switch's P4Runtime address.
pub(crate) async fn build(network: &mut Emulation) -> anyhow::Result<Vec<Address>> {
    let (topology, layout) = (network.config.scenario.topology.clone(), network.layout.clone());
    let trunk = |link| interface(topology.link(link).from, layout.port(link));
    let in_kernel = network.config.kind == Kind::MininetWithKernel;
    let chosen = in_kernel.then(|| lines::choose(&network.config.scenario));
    let is_line = |link: &LinkId| chosen.as_ref().is_some_and(|chosen| chosen[link.index()]);
    let (lines, wires): (Vec<_>, Vec<_>) = topology.link_ids().partition(is_line);
    let taps = wires.into_iter().map(|link| (link, trunk(link))).collect();
    network.kernel.taps = Some(Taps::open(taps, &network.wires)?);
    let pairs = lines.iter().filter(|link| link.0 < link.reverse().0).map(|&link| {
        [link, link.reverse()].map(|end| (topology.link(end).from.index(), trunk(end)))
    });

    let hosts = layout.hosts().iter().map(|host| HostPlan {
        ip: host.ip,
        ip6: host.ip6,
        subnets: host.behind().iter().map(ToString::to_string).collect(),
        mac: mac_of(host.ip).map(|byte| format!("{byte:02x}")).join(":"),
        switch: host.switch.index(),
        interface: interface(host.switch, host.port),
    });
    let trunks = topology
        .switch_ids()
        .map(|switch| topology.outgoing(switch).iter().copied().map(trunk).collect());
    let plan = Plan {
        trunks: trunks.collect(),
        pairs: pairs.collect(),
        offloads: in_kernel,
        hosts: hosts.collect(),
        mtu: network.config.largest_frame() - 14,
    };
    let log = network.home.path("mininet.log");
    let launcher = network.kernel.launcher.insert(Launcher::spawn(File::create(&log)?)?);
    network.home.note_process(Role::Launcher, "mininet", launcher.pid().unwrap_or_default());
    let shells = launcher
        .build(&plan)
        .await
        .map_err(|error| anyhow::anyhow!("{error}{}", last_lines(&log)))?;
    let access = || plan.hosts.iter().map(|host| &host.interface);
    network.home.note_interfaces(access());
    network.home.note_interfaces(plan.pairs.iter().map(|[(_, name), _]| name));
    let interval = if in_kernel { QUICK_INTERVAL } else { DRAIN_INTERVAL };
    network.kernel.sniffer = network.captures.sniff(access(), interval)?;
    for &link in &lines {
        network.lines.add(&network.config.scenario, link, &trunk(link))?;
    }
    if network.config.record && !network.lines.is_empty() {
        let lines = network.lines.clone();
        network.kernel.queue_watcher = Some(Chore::start(interval, move || lines.watch_queues())?);
    }

    for (host, shell) in layout.hosts().iter().zip(shells) {
        network.home.note_process(Role::Host, &host.name, shell);
        let mut agent = tidemark_mininet::in_host(shell);
        agent.arg(network.processes.program()).arg("agent");
        if let several @ [_, _, ..] = &network.controllers_for(host.switch)[..] {
            agent.args(several.iter().map(|address| format!("--controller={address}")));
        }
        agent.arg("--socket").arg(&network.config.socket).args(["--", &host.name]);
        network.processes.keep_running(Role::Agent, &host.name, agent);
    }

    let address = |_| network.kernel.ports.reserve().map(|port| format!("127.0.0.1:{port}"));
    let addresses: Vec<_> = topology.switch_ids().map(address).collect::<Result<_, _>>()?;
    let bmv2 = (network.config.kind == Kind::MininetWithBmv2).then(Bmv2::find).transpose();
    let bmv2 = bmv2.map_err(|said| anyhow::anyhow!("{BMV2} does not start: {said}"))?;
    for (switch, address) in topology.switch_ids().zip(&addresses) {
        let ports = ports_of(network, switch).into_iter();
        let mut command =
            if bmv2.is_some() { Command::new(BMV2) } else { network.processes.own_program() };
        command
            .args(bmv2.is_none().then_some("switch"))
            .args(in_kernel.then_some("--kernel"))
            .args(["--device-id", &device_id(switch.index()).to_string()]);
        command.args(
            ports.flat_map(|port| ["-i".into(), format!("{port}@{}", interface(switch, port))]),
        );
        if let Some(bmv2) = &bmv2 {
            share_cores(&mut command, switch.index(), addresses.len());
            // Builds with nanomsg or Thrift would otherwise clash over a default address.
            if bmv2.has_option("--notifications-addr") {
                let path = network.home.path(&format!("notifications-{}", switch.0));
                command.arg("--notifications-addr").arg(format!("ipc://{}", path.display()));
            }
            if bmv2.has_option("--thrift-port") {
                command.args(["--thrift-port", &network.kernel.ports.reserve()?.to_string()]);
            }
            command.args([
                "--no-p4",
                "--",
                "--cpu-port",
                &network.config.pipeline.cpu_port().to_string(),
                "--grpc-server-addr",
            ]);
        } else {
            command.arg("--listen");
        }
        command.arg(address);
        network.processes.keep_running(Role::Switch, &topology.switch(switch).name, command);
    }
    Ok(addresses.into_iter().map(Address::Tcp).collect())
}
