//! `tidemark switch`

use std::process::ExitCode;

use anyhow::Context;
use tidemark_model::Rate;
use tidemark_rpc::{Address, Security};
use tidemark_switch::{CPU_PORT, Interfaces, Kernel, KernelPort, Switch};
use tonic::service::Routes;

use crate::exit::bad_input;
use crate::process::serve;
use crate::tls::TlsArgs;

/// Run a P4 switch on network interfaces, in place of BMv2
#[derive(clap::Args)]
pub struct Args {
    /// A port and its interface, such as 1@veth0; give one for each port
    #[arg(short, long = "interface", value_name = "PORT@NAME", value_parser = interface)]
    interfaces: Vec<(u16, String)>,
    /// Forward in the Linux kernel, with the program compiled to eBPF
    #[arg(long)]
    kernel: bool,
    /// What the line behind a port carries, such as 2@1Gbps; the port is shaped to that
    #[arg(long = "rate", value_name = "PORT@RATE", value_parser = rate, requires = "kernel")]
    rates: Vec<(u16, Rate)>,
    /// Where to serve P4Runtime
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:9559")]
    listen: Address,
    /// The P4Runtime device id
    #[arg(long, value_name = "N", default_value_t = 1)]
    device_id: u64,
    #[command(flatten)]
    tls: TlsArgs,
}

fn interface(text: &str) -> Result<(u16, String), String> {
    let parts = text.split_once('@').and_then(|(port, name)| {
        Some((port.parse().ok().filter(|&port| port < CPU_PORT)?, name.to_owned()))
    });
    parts.ok_or_else(|| format!("an interface is PORT@NAME, with a port below {CPU_PORT}"))
}

fn rate(text: &str) -> Result<(u16, Rate), String> {
    let parts = text.split_once('@').and_then(|(port, rate)| Some((port.parse().ok()?, rate)));
    let (port, rate) = parts.ok_or("a rate is PORT@RATE, such as 2@1Gbps")?;
    match rate.parse::<Rate>().map_err(|error| error.to_string())? {
        Rate::ZERO => Err("a port's rate must be above zero".into()),
        rate => Ok((port, rate)),
    }
}

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    let security = args.tls.security([&args.listen])?;
    if args.kernel {
        return run_in_kernel(&args, &security);
    }
    let interfaces = Interfaces::open(&args.interfaces).map_err(bad_input)?;
    let switch = Switch::new(args.device_id, CPU_PORT, interfaces.output());
    let routes = Routes::new(switch.service());
    let (failed, failure) = tokio::sync::oneshot::channel();
    std::thread::spawn(move || failed.send(interfaces.run(&switch)));
    serve(async {
        let serving = listen(&args, &security, routes).await?;
        tokio::select! {
            outcome = serving => outcome,
            outcome = failure => outcome?.map(drop).context("cannot read from the interfaces"),
        }
    })
}

async fn listen(
    args: &Args,
    security: &Security,
    routes: Routes,
) -> anyhow::Result<impl Future<Output = anyhow::Result<()>> + use<>> {
    let serving = tidemark_rpc::serve(&args.listen, security, routes).await?;
    tracing::info!("serving P4Runtime at {} as device {}", args.listen, args.device_id);
    Ok(async { Ok(serving.await?) })
}

/// Only a request to stop takes a running program off the interfaces. After a failure it forwards on.
fn run_in_kernel(args: &Args, security: &Security) -> anyhow::Result<ExitCode> {
    let is_known = |port: u16| args.interfaces.iter().any(|&(known, _)| known == port);
    if let Some((port, _)) = args.rates.iter().find(|&&(port, _)| !is_known(port)) {
        return Err(bad_input(format!("--rate names port {port}, which no --interface gives")));
    }
    let port = |(number, interface): &(u16, String)| KernelPort {
        number: *number,
        interface: interface.clone(),
        rate: args.rates.iter().rfind(|(port, _)| port == number).map(|&(_, rate)| rate),
    };
    let ports: Vec<_> = args.interfaces.iter().map(port).collect();
    let mut opened = None;
    let outcome = serve(async {
        let kernel = opened.insert(Kernel::open(&ports).map_err(bad_input)?);
        let switch = kernel.switch(args.device_id, kernel.output());
        match kernel.take_over(&switch) {
            Ok(true) => tracing::info!("took over the program that was running"),
            Ok(false) => {}
            Err(error) => tracing::warn!(
                "cannot take over the program that is running, so it runs on until the controller replaces it: {error}"
            ),
        }
        let serving = listen(args, security, Routes::new(switch.service())).await?;
        tokio::select! {
            outcome = serving => outcome,
            outcome = kernel.run(&switch) => outcome.map(drop).context("cannot read from the kernel"),
        }
    });
    opened.filter(|kernel| outcome.is_ok() || !kernel.is_forwarding()).inspect(Kernel::close);
    outcome
}
