//! Networks that users start themselves.

use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};

use tidemark_mininet::Bmv2;
use tidemark_testbed::{Place, Testbed, eventually, free_address};

use crate::testbed;

/// Processes that end with the test.
#[derive(Default)]
pub struct Parts(pub Vec<Child>);

impl Parts {
    pub fn start(&mut self, command: &mut Command) -> u32 {
        self.0.push(command.stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap());
        self.0.last().unwrap().id()
    }
}

impl Drop for Parts {
    fn drop(&mut self) {
        for child in &mut self.0 {
            _ = child.kill();
            _ = child.wait();
        }
    }
}

fn shell(net: &Testbed, script: &str) {
    let output =
        Command::new("sh").args(["-ec", script]).current_dir(net.path("")).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
}

/// An `authority`, and its certificates for loopback, by the recipe in the docs. Each part is the
/// name of its files and the name in its certificate. Returns the options for each.
pub fn certificates<const N: usize>(
    net: &Testbed,
    authority: &str,
    parts: [(&str, &str); N],
) -> [String; N] {
    let page = include_str!("../../../../docs/own-network.md");
    let recipe = page.split("```").find_map(|block| block.strip_prefix("sh\nopenssl")).unwrap();
    let recipe = format!("openssl{recipe}").replace(" ca.", &format!(" {authority}-ca."));
    let (first, each) = recipe.split_once("\n\n").unwrap();
    shell(net, first);
    parts.map(|(file, name)| {
        let (_, steps) = each.split_once('\n').unwrap();
        shell(net, &format!("file={file} name={name} address=127.0.0.1\n{steps}"));
        format!("--tls-ca {authority}-ca.pem --tls-cert {file}.pem --tls-key {file}.key")
    })
}

pub fn scenario(addresses: [&str; 2], flows: &str) -> String {
    let [a, b] = addresses;
    format!(
        "switch = [{{name = 'a', address = '{a}', device_id = 7}}, {{name = 'b', address = '{b}', device_id = 8}}]
         link = [{{between = ['a', 'b'], capacity = '3Mbps', ports = [2, 2]}}]
         host = [{{name = 'h1', switch = 'a', ip = '10.9.0.1', port = 1}}, {{name = 'h2', switch = 'b', ip = '10.9.0.2', port = 1}}]
         {flows}"
    )
}

pub fn warnings_become(net: &Testbed, wanted: serde_json::Value) {
    eventually(|| {
        let status: serde_json::Value =
            serde_json::from_slice(&net.output("status --json").stdout).unwrap_or_default();
        (status["warnings"] == wanted).then_some(()).ok_or(status.to_string())
    });
}

#[test]
fn nothing_goes_beyond_loopback_without_tls_or_consent() {
    let (_turn, net) = testbed();
    net.write("net.toml", &scenario([&free_address(), &free_address()], ""));
    for line in [
        "controller net.toml --listen 0.0.0.0:0",
        "controller net.toml --metrics 0.0.0.0:0",
        "switch --listen 0.0.0.0:0",
    ] {
        assert!(net.refused(line).contains("needs mutual TLS"), "{line}");
    }
    assert!(net.refused("controller three-node").contains("`address`"));
}

#[test]
fn mutual_tls_admits_only_parts_of_the_same_authority() {
    if !Place::Embedded.is_available(&["openssl"]) {
        return;
    }
    let (_turn, net) = testbed();
    let [ours, theirs] = ["ours", "theirs"].map(|name| {
        let [options] = certificates(&net, name, [(name, name)]);
        options.replace(&format!("--tls-ca {name}-ca.pem "), "")
    });
    let [a, b] = [free_address(), free_address()];
    net.write("net.toml", &scenario([&a, &b], ""));
    let mut parts = Parts::default();
    parts.start(
        &mut net.command(&format!("switch --listen {a} --device-id 7 --tls-ca ours-ca.pem {ours}")),
    );
    // The controller trusts this switch, but the switch does not trust the controller.
    parts.start(
        &mut net
            .command(&format!("switch --listen {b} --device-id 8 --tls-ca theirs-ca.pem {ours}")),
    );
    eventually(|| std::net::TcpStream::connect(&b).map(drop).map_err(|error| error.to_string()));
    let listen = free_address();
    parts
        .start(&mut net.command(&format!(
            "controller net.toml --listen {listen} --tls-ca ours-ca.pem {ours}"
        )));
    parts.start(
        &mut net.command(&format!(
            "agent stranger --controller {listen} --tls-ca ours-ca.pem {theirs}"
        )),
    );
    warnings_become(
        &net,
        serde_json::json!([
            "switch b is not ready",
            "host h1 has no agent",
            "host h2 has no agent"
        ]),
    );

    // An agent that gets through is told that its host is unknown. The stranger never is.
    let member =
        net.output(&format!("agent member --controller {listen} --tls-ca ours-ca.pem {ours}"));
    assert!(String::from_utf8_lossy(&member.stderr).contains("no host called member"));
    assert!(parts.0[3].try_wait().unwrap().is_none());
}

#[test]
fn a_controller_and_agents_attach_to_bmv2_switches_of_the_users_own() {
    if !Place::Bmv2.is_available(&["unshare", "nsenter"]) {
        return;
    }
    let (_turn, net) = testbed();
    let mut parts = Parts::default();
    let [core, h1, h2] =
        [(); 3].map(|()| parts.start(Command::new("unshare").args(["--net", "sleep", "200"])));
    let namespace = |process: &str| std::fs::read_link(format!("/proc/{process}/ns/net")).unwrap();
    eventually(|| {
        [core, h1, h2]
            .iter()
            .all(|pid| namespace(&pid.to_string()) != namespace("self"))
            .then_some(())
            .ok_or("no namespace yet".into())
    });
    shell(&net, &format!("nsenter -n -t {core} sh -ec 'ip link add a2 type veth peer name b2
        ip link add a1 type veth peer name eth0 netns {h1}; ip link add b1 type veth peer name eth0 netns {h2}
        for port in lo a1 a2 b1 b2; do ip link set $port up; done'"));
    for (pid, ip) in [(h1, "10.9.0.1"), (h2, "10.9.0.2")] {
        shell(
            &net,
            &format!(
                "nsenter -n -t {pid} sh -ec 'ip address add {ip}/24 dev eth0; ip link set eth0 up; ethtool -K eth0 tx off'"
            ),
        );
    }
    let mut inside = |pid: u32, line: &str| {
        let line = line.replace("tidemark", env!("CARGO_BIN_EXE_tidemark"));
        parts.start(
            Command::new("nsenter")
                .args(["-n", "-t", &pid.to_string()])
                .args(line.split(' '))
                .current_dir(net.path(""))
                .env("TIDEMARK_SOCKET", net.path("net.sock")),
        )
    };
    let bmv2 = Bmv2::find().unwrap();
    let has_thrift = bmv2.has_option("--thrift-port");
    let cpu_port = tidemark_p4::CPU_PORT.min(bmv2.highest_clone_port());
    for (name, id) in [("a", 7), ("b", 8)] {
        let thrift = if has_thrift { format!("--thrift-port 909{id} ") } else { String::new() };
        inside(
            core,
            &format!(
                "simple_switch_grpc --no-p4 --device-id {id} -i 1@{name}1 -i 2@{name}2 {thrift}-- --cpu-port {cpu_port} --grpc-server-addr 127.0.0.1:955{id}"
            ),
        );
    }
    net.write(
        "net.toml",
        &scenario(
            ["127.0.0.1:9557", "127.0.0.1:9558"],
            "flow = [{name = 'f', from = 'h1', to = 'h2'}]",
        ),
    );
    inside(core, &format!("tidemark controller net.toml --cpu-port {cpu_port}"));
    inside(h1, "tidemark agent h1");
    inside(h2, "tidemark agent h2");
    warnings_become(&net, serde_json::json!([]));
    net.reaches(&[3.0]);
    net.ok("flow add g --path a,b --weight 2");
    net.reaches(&[1.0, 2.0]);
    net.ok("down");
    assert!(parts.0[5].wait().unwrap().success());
}

#[test]
fn a_second_controller_stands_by_and_then_takes_over() {
    let (_turn, net) = testbed();
    let [a, b] = [free_address(), free_address()];
    net.write("net.toml", &scenario([&a, &b], ""));
    let mut parts = Parts::default();
    parts.start(&mut net.command(&format!("switch --listen {a} --device-id 7")));
    parts.start(&mut net.command(&format!("switch --listen {b} --device-id 8")));
    let leader = parts.start(&mut net.command("controller net.toml"));
    eventually(|| {
        net.output("flow add kept --path a,b")
            .status
            .success()
            .then_some(())
            .ok_or("nobody answers".into())
    });

    let mut standby = net.command("controller net.toml").stderr(Stdio::piped()).spawn().unwrap();
    let mut said = BufReader::new(standby.stderr.take().unwrap()).lines();
    parts.0.push(standby);
    assert!(said.next().unwrap().unwrap().contains("standing by"));
    assert_eq!(net.kill("controller"), leader);
    assert_eq!(said.next().unwrap().unwrap(), "taking over");
    eventually(|| {
        let status: serde_json::Value =
            serde_json::from_slice(&net.output("status --json").stdout).unwrap_or_default();
        (status["switches"][0]["ready"] == true && status["flow_count"] == 1)
            .then_some(())
            .ok_or(status.to_string())
    });
}
