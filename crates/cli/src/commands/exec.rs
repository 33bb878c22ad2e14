//! `tidemark exec`

use std::ffi::OsString;
use std::os::unix::process::CommandExt;
use std::process::ExitCode;

use anyhow::Context;
use tidemark_emulator::{Record, Role};
use tidemark_proto::control::v1::GetStatusRequest;

use crate::client::ClientArgs;
use crate::exit::bad_input;
use crate::socket::SocketArgs;

/// Run a program on a host of the running Mininet network
#[derive(clap::Args)]
pub struct Args {
    /// The host, as `tidemark status` lists it
    host: String,
    /// The program and its arguments
    #[arg(required = true, trailing_var_arg = true, allow_hyphen_values = true)]
    command: Vec<OsString>,
    #[command(flatten)]
    socket: SocketArgs,
}

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    let processes =
        Record::read(&args.socket.path()?).map(|record| record.processes).unwrap_or_default();
    let hosts: Vec<_> = processes
        .iter()
        .filter(|process| process.role == Role::Host && process.is_alive())
        .collect();
    if hosts.is_empty() {
        ClientArgs::from(args.socket)
            .call(true, async |mut client| client.get_status(GetStatusRequest {}).await)?;
        return Err(bad_input("only the hosts of `tidemark up --on mininet` can run programs"));
    }
    let Some(host) = hosts.iter().find(|host| host.name == args.host) else {
        let names: Vec<&str> = hosts.iter().map(|host| host.name.as_str()).collect();
        return Err(bad_input(format!(
            "there is no host called {}; the hosts are {}",
            args.host,
            names.join(", ")
        )));
    };
    Err(tidemark_mininet::in_host(host.pid).arg("--").args(&args.command).exec())
        .context("cannot enter the host")
}
