//! `docs/deploying.md`, as it is written: two sites of kernel switches, with a plain router between.

use std::collections::HashMap;
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use serde_json::{Value, json};
use tidemark_testbed::{Namespace, Place, Testbed, error, eventually, items};

use crate::attached::Parts;
use crate::testbed;

const PAGE: &str = include_str!("../../../../docs/deploying.md");
const PROGRAM: &str = env!("CARGO_BIN_EXE_tidemark");

/// A machine, whose files are in a folder of the testbed.
struct Site {
    name: &'static str,
    root: String,
    machine: Namespace,
    clients: Namespace,
}

impl Site {
    /// All that the page takes for granted.
    fn new(net: &Testbed, router: &Namespace, name: &'static str, [lan, wan]: [&str; 2]) -> Self {
        let [machine, clients] = [(); 2].map(|()| Namespace::new().unwrap());
        machine.join("lan", &clients, "eth0");
        machine.join("wan", router, &format!("to-{name}"));
        clients.shell(&format!(
            "ip address add {lan}.9/24 dev eth0; ip route add default via {lan}.1"
        ));
        router.shell(&format!("ip address add {wan}.254/24 dev to-{name}"));
        machine.shell(&format!(
            "ip address add {lan}.1/24 dev lan; ip address add {wan}.1/24 dev wan
             ip route add default via {wan}.254"
        ));
        let site = Self { name, root: net.path(name).display().to_string(), machine, clients };
        site.shell("mkdir -p /etc/tidemark /etc/systemd/system /run/tidemark");
        for (path, text) in site.blocks().filter(|(first, _)| first.starts_with('/')) {
            std::fs::write(site.moved(path), site.moved(text)).unwrap();
        }
        site
    }

    /// The page's blocks for this site, each with what its first line says before ", on".
    fn blocks(&self) -> impl Iterator<Item = (&'static str, &'static str)> {
        PAGE.split("```").skip(1).step_by(2).filter_map(|block| {
            let text = block.split_once('\n')?.1;
            let (what, sites) = text.lines().next()?.strip_prefix("# ")?.rsplit_once(" on ")?;
            sites
                .split(' ')
                .any(|site| site == self.name)
                .then_some((what.trim_end_matches(','), text))
        })
    }

    fn moved(&self, text: &str) -> String {
        let folders = ["/etc/tidemark", "/etc/systemd", "/run/tidemark", "/var/lib/tidemark"];
        let text = text.replace("/usr/local/bin/tidemark", PROGRAM);
        folders.iter().fold(text, |text, it| text.replace(it, &format!("{}{it}", self.root)))
    }

    fn shell(&self, script: &str) -> String {
        self.machine.shell(&format!("tidemark() {{ {PROGRAM} \"$@\"; }}\n{}", self.moved(script)))
    }

    /// The script that does what systemd does to start a unit.
    fn starter(&self, unit: &str) -> String {
        let path = self.moved(&format!("/etc/systemd/system/tidemark-{unit}.service"));
        let text = std::fs::read_to_string(path).unwrap().replace("\\\n", "");
        let keys: HashMap<_, _> = text.lines().filter_map(|line| line.split_once('=')).collect();
        let [variables, folder] = [("EnvironmentFile", "/dev/null"), ("WorkingDirectory", "/")]
            .map(|(key, otherwise)| keys.get(key).copied().unwrap_or(otherwise));
        format!(". {variables}; cd {folder}; exec {}", keys["ExecStart"])
    }

    fn start(&self, unit: &str, parts: &mut Parts) -> u32 {
        self.machine.run(|| parts.start(Command::new("sh").args(["-ec", &self.starter(unit)])))
    }

    fn ask(&self, what: &str) -> Value {
        let script =
            format!("tidemark {what} --json --socket /run/tidemark/control.sock || echo null");
        serde_json::from_str(&self.shell(&script)).unwrap()
    }
}

/// Sends from a's clients to b's until the counter is dropped. It counts the bytes that arrive.
fn upload([a, b]: [&Site; 2], port: u16) -> Arc<AtomicU64> {
    let listener = b.clients.run(|| TcpListener::bind(("10.2.0.9", port))).unwrap();
    let mut sender = a.clients.run(|| TcpStream::connect(("10.2.0.9", port))).unwrap();
    let (mut receiver, bytes) = (listener.accept().unwrap().0, Arc::new(AtomicU64::new(0)));
    receiver.set_read_timeout(Some(Duration::from_secs(30))).unwrap();
    let counter = Arc::downgrade(&bytes);
    std::thread::spawn(move || while sender.write_all(&[0; 1 << 16]).is_ok() {});
    std::thread::spawn(move || {
        while let (Ok(length @ 1..), Some(bytes)) =
            (receiver.read(&mut [0; 1 << 16]), counter.upgrade())
        {
            bytes.fetch_add(length as u64, Relaxed);
        }
    });
    bytes
}

#[test]
fn two_sites_of_kernel_switches_share_a_line_between_clients_that_run_no_agent() {
    if !Place::Kernel.is_available(&["openssl", "systemd-analyze"]) {
        return;
    }
    let (_turn, net) = testbed();
    let router = Namespace::new().unwrap();
    router.shell("echo 1 > /proc/sys/net/ipv4/ip_forward");
    let a = Site::new(&net, &router, "a", ["10.1.0", "192.0.2"]);
    let b = Site::new(&net, &router, "b", ["10.2.0", "198.51.100"]);
    let commands = a.blocks().filter(|(first, _)| *first == "Run").map(|(_, text)| text);
    let [certificates, look] = commands.collect::<Vec<_>>().try_into().unwrap();
    a.shell(certificates);
    a.machine.shell(&format!(
        "cd {}/etc/tidemark; cp ca.pem b.pem b.key {}/etc/tidemark",
        a.root, b.root
    ));

    let mut parts = Parts::default();
    a.start("controller", &mut parts);
    let switches = [&a, &b].map(|site| {
        let complaints = site.shell("systemd-analyze verify /etc/systemd/system/* 2>&1");
        assert!(!complaints.contains("tidemark-"), "{complaints}");
        site.machine.shell(&site.starter("interfaces"));
        site.start("agent", &mut parts);
        site.start("switch", &mut parts)
    });
    let is_well = || {
        let status = a.ask("status");
        (status["warnings"] == json!([])).then_some(()).ok_or(status.to_string())
    };
    eventually(is_well);

    // A frame of 1,464 bytes has 1,398 of payload.
    let uploads = [873, 443].map(|port| upload([&a, &b], port));
    let get = |mbps: [f64; 2]| {
        eventually(|| {
            let (before, started) =
                (uploads.each_ref().map(|it| it.load(Relaxed)), std::time::Instant::now());
            std::thread::sleep(Duration::from_millis(500));
            let scale = 8.0 * 1464.0 / 1398.0 / started.elapsed().as_secs_f64();
            let got =
                [0, 1].map(|it| (uploads[it].load(Relaxed) - before[it]) as f64 * scale / 1e6);
            let listed = a.ask("flow ls");
            let is_fair = |it: usize| {
                error(&items(&listed, "flows")[it], "rate_bps", mbps[it] * 1e6) < 0.01
                    && (got[it] / mbps[it] - 1.0).abs() < 0.05
            };
            (is_fair(0) && is_fair(1)).then_some(()).ok_or(format!("{got:?} of {listed}"))
        })
    };
    get([30.0, 60.0]);

    // As `systemctl restart` ends it.
    tidemark_testbed::signal(switches[1], nix::sys::signal::Signal::SIGKILL);
    // Long enough for the controller to give a link up, if it were going to.
    std::thread::sleep(Duration::from_secs(2));
    get([30.0, 60.0]);
    b.start("switch", &mut parts);
    eventually(is_well);
    assert!(a.shell(&look.replace("50Mbps", "10Mbps")).contains("office"));
    get([10.0, 80.0]);

    tidemark_testbed::signal(switches[0], nix::sys::signal::Signal::SIGTERM);
    eventually(|| {
        let left = a.shell("tc qdisc show dev tunnel; tc qdisc show dev port1");
        left.lines().all(|line| line.contains("noqueue")).then_some(()).ok_or(left)
    });
}
