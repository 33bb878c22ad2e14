//! `tidemark status`

use std::collections::BTreeMap;
use std::process::ExitCode;

use serde::Serialize;
use serde_json::json;
use tidemark_emulator::{Record, Role};
use tidemark_proto::control::v1::{GetStatusRequest, LinkStatus, NetworkStatus};

use crate::client::ClientArgs;
use crate::drops::causes;
use crate::output::{print_json, print_table, rate};

/// Show the running network's links, hosts and processes, and anything that is wrong
#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    network: ClientArgs,
    /// Print the status as JSON
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Part {
    role: Role,
    name: String,
    pid: u32,
}

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    let status =
        args.network.call(true, async |mut client| client.get_status(GetStatusRequest {}).await)?;
    let parts = parts(&status, Record::read(&args.network.socket.path()?));
    if args.json {
        print_as_json(&status, &parts)?;
    } else {
        print(&status, &parts);
    }
    Ok(ExitCode::SUCCESS)
}

/// An embedded network's switches and agents are no processes of their own, so it lists none.
fn parts(status: &NetworkStatus, record: Option<Record>) -> Vec<Part> {
    let controller = |name: &str, pid: u32| Part { role: Role::Controller, name: name.into(), pid };
    let record = record.filter(|it| it.processes.iter().any(|it| it.pid == status.controller_pid));
    let mut parts = match (&record, &status.controllers[..]) {
        (_, []) => vec![controller("controller", status.controller_pid)],
        (None, several) => several.iter().map(|it| controller(&it.address, it.pid)).collect(),
        (Some(_), _) => Vec::new(),
    };
    let is_shared = !status.controllers.is_empty();
    let Some(record) = record else {
        parts.extend(status.hosts.iter().filter_map(|host| {
            Some(Part { role: Role::Agent, name: host.name.clone(), pid: host.agent_pid? })
        }));
        return parts;
    };
    for process in record
        .processes
        .into_iter()
        .filter(|process| process.is_alive() && (is_shared || process.pid != status.controller_pid))
    {
        match process.role {
            Role::Controller if !is_shared => parts.push(controller("standby", process.pid)),
            Role::Controller | Role::Switch | Role::Agent => {
                parts.push(Part { role: process.role, name: process.name, pid: process.pid })
            }
            _ => {}
        }
    }
    parts
}

fn print_as_json(status: &NetworkStatus, parts: &[Part]) -> anyhow::Result<()> {
    let hosts = status
        .hosts
        .iter()
        .map(|host| json!({"name": host.name, "ip": host.ip, "ip6": host.ip6, "subnets": host.subnets, "switch": host.switch, "dropped_packets": host.dropped_packets}));
    let switches = status.switches.iter().map(|it| json!({"name": it.name, "address": it.address, "device_id": it.device_id, "ready": it.ready, "dropped_packets": BTreeMap::from_iter(&it.dropped_packets)}));
    let links = status.links.iter().map(|link| {
        json!({
            "from": link.from,
            "to": link.to,
            "up": link.up,
            "capacity_bps": link.capacity_bps,
            "reserved_bps": link.reserved_bps,
            "load_bps": link.load_bps,
            "level_bps": link.level_bps,
            "flows": link.flows,
            "dropped_packets": link.dropped_packets,
        })
    });
    print_json(&json!({
        "protocol": status.protocol,
        "flow_count": status.flows,
        "change_reports": status.change_reports,
        "loop_latency_s": status.loop_latency_s,
        "warnings": status.warnings,
        "switches": switches.collect::<Vec<_>>(),
        "links": links.collect::<Vec<_>>(),
        "hosts": hosts.collect::<Vec<_>>(),
        "processes": parts,
        "controllers": Vec::from_iter(status.controllers.iter().map(|it| {
            json!({"address": it.address, "pid": it.pid, "switches": it.switches})
        })),
    }))
}

fn print(status: &NetworkStatus, parts: &[Part]) {
    let latency =
        status.loop_latency_s.map_or("-".into(), |seconds| format!("{:.2} ms", seconds * 1e3));
    println!(
        "protocol {}, flows {}, reports of change {}, loop latency {latency}",
        status.protocol, status.flows, status.change_reports
    );
    let owned = |part: &Part| {
        let found = status.controllers.iter().find(|it| it.pid == part.pid);
        found.map_or(String::new(), |it| format!(" (owns {})", it.switches.len()))
    };
    let controllers = parts
        .iter()
        .filter(|part| part.role == Role::Controller)
        .map(|part| format!("{} pid {}{}", part.name, part.pid, owned(part)));
    println!("{}\n", controllers.collect::<Vec<_>>().join(", "));

    // A direction that nothing uses is shown only if the other is idle too.
    let shown = status.links.iter().enumerate().filter(|&(index, link)| {
        link.flows > 0 || (index % 2 == 0 && status.links[index + 1].flows == 0)
    });
    let row = |link: &LinkStatus| {
        let name = format!("{} -> {}{}", link.from, link.to, if link.up { "" } else { " (down)" });
        [
            name,
            link.flows.to_string(),
            rate(link.capacity_bps),
            rate(link.reserved_bps),
            rate(link.load_bps),
            rate(link.level_bps),
            link.dropped_packets.map_or("-".into(), |packets| packets.to_string()),
        ]
    };
    print_table(
        ["link", ">flows", ">capacity", ">minimums", ">load", ">φ", ">dropped"],
        shown.map(|(_, link)| row(link)),
    );

    let pid = |role: Role, name: &str| {
        parts
            .iter()
            .find(|part| part.role == role && part.name == name)
            .map_or("-".into(), |part| part.pid.to_string())
    };
    println!();
    let switches = status.switches.iter().map(|it| {
        [
            it.name.clone(),
            it.address.clone(),
            it.device_id.to_string(),
            pid(Role::Switch, &it.name),
            causes(it).unwrap_or_default(),
        ]
    });
    print_table(["switch", "P4Runtime", ">device", ">pid", "dropped"], switches);
    println!();
    let hosts = status.hosts.iter().map(|host| {
        [
            host.name.clone(),
            host.ip.clone(),
            host.ip6.clone(),
            host.switch.clone(),
            pid(Role::Agent, &host.name),
            host.dropped_packets.to_string(),
            host.subnets.join(", "),
        ]
    });
    print_table(["host", "ip", "ip6", "switch", ">agent pid", ">dropped", "subnets"], hosts);
    if !status.warnings.is_empty() {
        println!("\nwarning: {}", status.warnings.join("\nwarning: "));
    }
}
