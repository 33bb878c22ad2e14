//! Runs a switch as a server, in a network namespace that ends with the measurement.

use std::fs;
use std::net::SocketAddr;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::mpsc;
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use nix::sched::{CloneFlags, unshare};
use nix::time::{ClockId, clock_getcpuclockid};
use nix::unistd::{Pid, gettid};
use tidemark_proto::p4::v1::p4_runtime_client::P4RuntimeClient;
use tidemark_proto::p4::v1::set_forwarding_pipeline_config_request::Action;
use tidemark_proto::p4::v1::{SetForwardingPipelineConfigRequest, WriteRequest};
use tidemark_switch::{CPU_PORT, Interfaces, Switch};
use tokio::runtime::Runtime;
use tonic::transport::Server;

use super::workload::{FAR, NEAR, Workload};
use crate::clock::cpu_seconds;

const BMV2: &str = "simple_switch_grpc";
/// Free, since the namespace is new.
const ADDRESS: SocketAddr =
    SocketAddr::new(std::net::IpAddr::V4(std::net::Ipv4Addr::LOCALHOST), 9559);
const PACKETS: usize = 50_000;
/// Frames under way at once. BMv2 drops what does not fit in its capture buffer of 32.
const WINDOW: usize = 25;
/// How long BMv2 waits before it reads its files, in which time it must be programmed.
const FILE_DELAY: Duration = Duration::from_secs(5);
const PATIENCE: Duration = Duration::from_secs(20);

/// What this machine lacks for the comparison.
pub fn lacking() -> Option<&'static str> {
    if Command::new(BMV2).arg("--version").output().is_err() {
        return Some(BMV2);
    }
    isolated(|_| Ok(())).err().map(|_| "root and iproute2")
}

pub fn embedded_on_veth(workload: &Workload) -> Result<f64> {
    isolated(|runtime| {
        let interfaces = Interfaces::open(&[(NEAR, "near"), (FAR, "far")])?;
        let switch = Switch::new(0, CPU_PORT, interfaces.output());
        runtime.spawn(Server::builder().serve(ADDRESS, switch.service()));
        let (sender, thread_id) = mpsc::channel();
        thread::spawn(move || {
            _ = sender.send(gettid());
            interfaces.run(&switch)
        });
        runtime.block_on(program(workload))?;
        // This one thread does all of the switch's work on a packet.
        let statistics = format!("/proc/self/task/{}/schedstat", thread_id.recv()?);
        over_veth(workload, || {
            let text = fs::read_to_string(&statistics)?;
            Ok(Duration::from_nanos(text.split(' ').next().unwrap_or_default().parse()?)
                .as_secs_f64())
        })
    })
}

pub fn bmv2_on_veth(workload: &Workload) -> Result<f64> {
    isolated(|runtime| {
        let bmv2 = Bmv2::start(Path::new("/"), "")?;
        runtime.block_on(program(workload))?;
        over_veth(workload, || cpu_seconds(bmv2.clock))
    })
}

pub fn bmv2_from_file(workload: &Workload) -> Result<f64> {
    let folder = tempfile::tempdir()?;
    fs::write(folder.path().join("far_in.pcap"), capture([]))?;
    fs::write(
        folder.path().join("near_in.pcap"),
        capture(workload.frames.iter().cycle().take(PACKETS)),
    )?;
    isolated(|runtime| {
        let started = Instant::now();
        let bmv2 = Bmv2::start(folder.path(), &format!("--use-files {}", FILE_DELAY.as_secs()))?;
        runtime.block_on(program(workload))?;
        let before = cpu_seconds(bmv2.clock)?;
        let written = || anyhow::Ok(fs::metadata(folder.path().join("far_out.pcap"))?.len());
        let empty = written()?;
        ensure!(empty < 100, "BMv2 began to read before it was programmed");
        while written()? == empty {
            ensure!(started.elapsed() < PATIENCE, "BMv2 forwarded nothing");
            sleep(Duration::from_millis(100));
        }
        let mut seen = empty;
        while written()? > seen {
            seen = written()?;
            sleep(Duration::from_secs(1));
        }
        Ok(PACKETS as f64 / (cpu_seconds(bmv2.clock)? - before))
    })
}

/// A pcap file of Ethernet frames that all arrive at time zero.
fn capture<'a>(frames: impl IntoIterator<Item = &'a Vec<u8>>) -> Vec<u8> {
    let mut file = [0xa1b2_c3d4, 0x0004_0002, 0, 0, 65_535, 1].map(u32::to_le_bytes).concat();
    for frame in frames {
        let length = frame.len() as u32;
        file.extend([0, 0, length, length].map(u32::to_le_bytes).as_flattened());
        file.extend(frame);
    }
    file
}

/// Runs `job` on a thread whose namespace has the veth pairs source–near and far–sink.
fn isolated<T: Send>(job: impl FnOnce(&Runtime) -> Result<T> + Send) -> Result<T> {
    let inside = || {
        unshare(CloneFlags::CLONE_NEWNET)?;
        // Without IPv6 nothing else is sent. A kernel may have none to turn off.
        _ = fs::write("/proc/sys/net/ipv6/conf/default/disable_ipv6", "1");
        for arguments in [
            "set lo up",
            "add source up type veth peer name near",
            "add sink up type veth peer name far",
            "set near up",
            "set far up",
        ] {
            ensure!(
                Command::new("ip").arg("link").args(arguments.split(' ')).status()?.success(),
                "ip failed"
            );
        }
        job(&tokio::runtime::Builder::new_current_thread().enable_all().build()?)
    };
    thread::scope(|scope| scope.spawn(inside).join())
        .map_err(|_| anyhow!("the measurement panicked"))?
}

async fn program(workload: &Workload) -> Result<()> {
    let started = Instant::now();
    let mut client = loop {
        match P4RuntimeClient::connect(format!("http://{ADDRESS}")).await {
            Err(_) if started.elapsed() < PATIENCE => {
                tokio::time::sleep(Duration::from_millis(20)).await
            }
            outcome => break outcome.context("the switch did not start")?,
        }
    };
    let (action, config) = (Action::VerifyAndCommit.into(), Some(workload.pipeline.config()));
    let push = SetForwardingPipelineConfigRequest { action, config, ..Default::default() };
    client.set_forwarding_pipeline_config(push).await?;
    client.write(WriteRequest { updates: workload.updates.clone(), ..Default::default() }).await?;
    Ok(())
}

/// Every frame must reach the sink.
fn over_veth(workload: &Workload, spent: impl Fn() -> Result<f64>) -> Result<f64> {
    let send = Interfaces::open(&[(0, "source")])?.output();
    let mut frames = workload.frames.iter().cycle();
    let before = spent()?;
    for sent in (WINDOW..=PACKETS).step_by(WINDOW) {
        frames.by_ref().take(WINDOW).for_each(|frame| send(0, frame));
        let started = Instant::now();
        while delivered()? < sent {
            ensure!(started.elapsed() < PATIENCE, "{} of {sent} frames arrived", delivered()?);
            sleep(Duration::from_micros(200));
        }
    }
    Ok(PACKETS as f64 / (spent()? - before))
}

fn delivered() -> Result<usize> {
    let table = fs::read_to_string("/proc/thread-self/net/dev")?;
    let counters = table.lines().find_map(|line| line.trim_start().strip_prefix("sink:"));
    Ok(counters
        .and_then(|it| it.split_whitespace().nth(1))
        .context("the sink has no counters")?
        .parse()?)
}

struct Bmv2 {
    process: Child,
    clock: ClockId,
}

impl Bmv2 {
    fn start(folder: &Path, options: &str) -> Result<Self> {
        let arguments = format!(
            "--no-p4 -i {NEAR}@near -i {FAR}@far {options} -- --cpu-port {CPU_PORT} --grpc-server-addr {ADDRESS}"
        );
        let mut command = Command::new(BMV2);
        command.args(arguments.split_whitespace()).current_dir(folder);
        let process = command.stdout(Stdio::null()).stderr(Stdio::null()).spawn()?;
        Ok(Self { clock: clock_getcpuclockid(Pid::from_raw(process.id() as i32))?, process })
    }
}

impl Drop for Bmv2 {
    fn drop(&mut self) {
        _ = self.process.kill();
        _ = self.process.wait();
    }
}
