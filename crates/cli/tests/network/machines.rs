//! Machines whose tools are old, or built otherwise than ours.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use serde_json::Value;
use tidemark_mininet::{BMV2, Bmv2};
use tidemark_testbed::{Place, Testbed, eventually, free_address, items};

use crate::attached::Parts;
use crate::testbed;

/// Puts a program that only prints `says` into the testbed's folder.
fn pretend(net: &Testbed, program: &str, says: &str) {
    net.write(program, &format!("#!/bin/sh\necho '{says}'\n"));
    fs::set_permissions(net.path(program), Permissions::from_mode(0o755)).unwrap();
}

/// What `doctor` says of the way that begins with `name`, with only that folder on PATH.
fn diagnosis(net: &Testbed, name: &str) -> Value {
    let output = net.command("doctor --json").env("PATH", net.path("")).output().unwrap();
    let doctor = serde_json::from_slice(&output.stdout).unwrap();
    let is_named = |way: &&Value| way["name"].as_str().unwrap().starts_with(name);
    items(&doctor, "ways").iter().find(is_named).unwrap().clone()
}

#[test]
fn doctor_checks_versions_and_notices_logging() {
    let (_turn, net) = testbed();
    for (version, works) in [("1.2.4.17", false), ("1.2.5", true), ("1.2.10.1", true)] {
        pretend(&net, "p4c-bm2-ss", &format!("p4c-bm2-ss Version {version} (SHA: 0)"));
        assert_eq!(diagnosis(&net, "--p4")["works"], works, "{version}");
    }
    let of_bmv2 = |says: &str| {
        pretend(&net, "simple_switch_grpc", says);
        diagnosis(&net, "--on mininet, with BMv2").to_string()
    };
    assert!(of_bmv2("1.14.0-abc --device-id").contains("BMv2 is 1.14.0, and must be 1.15.0"));
    assert!(of_bmv2("libpi.so.0: not found").contains("does not start: libpi.so.0"));
    assert!(of_bmv2("1.15.5 --device-id").contains("built with logging"));
    assert!(!of_bmv2("1.15.5 --device-id You disabled logging macros").contains("logging"));
}

#[test]
fn under_sudo_a_missing_mininet_is_put_down_to_path() {
    let (_turn, net) = testbed();
    let mut run = net.command("run three-node --on mininet");
    let output = run.env("PATH", "").env("SUDO_USER", "p4").output().unwrap();
    let message = String::from_utf8(output.stderr).unwrap();
    assert!(message.contains("venv") && message.contains("sudo resets PATH"), "{message}");
}

#[test]
fn a_certificate_of_the_usual_short_recipe_is_refused_with_the_cure() {
    if !Place::Embedded.is_available(&["openssl"]) {
        return;
    }
    let (_turn, net) = testbed();
    let openssl = |line: &str| {
        let mut command = Command::new("openssl");
        command.args(line.split(' ')).current_dir(net.path("")).output().unwrap().stdout
    };
    openssl("req -newkey rsa:2048 -nodes -subj /CN=a -keyout a.key -out a.csr");
    let text = openssl("x509 -req -in a.csr -signkey a.key -text");
    let text = String::from_utf8(text).unwrap();
    if !text.contains("Version: 1") {
        return tidemark_skip::skip("this openssl makes no version 1 certificates");
    }
    net.write("a.pem", &text);
    let line = "switch --listen 127.0.0.1:0 --tls-ca a.pem --tls-cert a.pem --tls-key a.key";
    assert!(net.refused(line).contains("-extfile"));
}

/// Starts a BMv2 with device id 1 and `cpu_port`, and returns what a controller then says as it gives
/// up, or `None` once the switch is ready.
fn attach(net: &Testbed, device_id: u64, cpu_port: u16, options: &str) -> Option<String> {
    let address = free_address();
    let has_thrift = Bmv2::find().unwrap().has_option("--thrift-port");
    let mut parts = Parts::default();
    parts.start(
        Command::new(BMV2)
            .args(["--no-p4", "--device-id", "1"])
            .args(if has_thrift { &["--thrift-port", "0"][..] } else { &[] })
            .args(["--", "--cpu-port", &cpu_port.to_string(), "--grpc-server-addr", &address]),
    );
    net.write(
        "net.toml",
        &format!(
            "switch = [{{name = 'a', address = '{address}', device_id = {device_id}}}]
         host = [{{name = 'h', switch = 'a', ip = '10.9.0.1', port = 1}}]"
        ),
    );
    let log = fs::File::create(net.path("up.log")).unwrap();
    parts
        .0
        .push(net.command(&format!("controller net.toml {options}")).stderr(log).spawn().unwrap());
    let mut has_ended = false;
    eventually(|| {
        has_ended = parts.0[1].try_wait().unwrap().is_some();
        let status: Value =
            serde_json::from_slice(&net.output("status --json").stdout).unwrap_or_default();
        (has_ended || status["switches"][0]["ready"] == true).then_some(()).ok_or(net.log())
    });
    has_ended.then(|| net.log())
}

#[test]
fn a_bmv2_that_cannot_work_is_named_with_the_reason_and_never_looks_ready() {
    if !Place::Embedded.is_available(&[BMV2]) {
        return;
    }
    let (_turn, net) = testbed();
    assert_eq!(attach(&net, 1, 255, "--cpu-port 255"), None);
    assert!(attach(&net, 2, 255, "--cpu-port 255").unwrap().contains("device id is not 2"));
    assert!(attach(&net, 1, 255, "").unwrap().contains("answers no packet-out"));

    let pipeline = tidemark_p4::bundled("gmm").unwrap();
    let p4info = include_str!("../../../../p4/compiled/gmm.p4info.txtpb");
    net.write("mine.p4info.txtpb", p4info);
    net.write("mine.json", &pipeline.json.replace("mark_to_drop", "no_such_extern"));
    let said = attach(&net, 1, 510, "--p4 mine.json").unwrap();
    assert!(said.contains("cannot run the program"), "{said}");

    // Clones to a session that does not exist vanish, as those of BMv2 1.15.0 to port 510 do.
    let mut program: Value = serde_json::from_str(&pipeline.json).unwrap();
    let actions = program["actions"].as_array_mut().unwrap().iter_mut();
    for step in actions.flat_map(|action| action["primitives"].as_array_mut().unwrap()) {
        if step["op"] == "clone_ingress_pkt_to_egress" {
            step["parameters"][0]["value"] = "0x00000002".into();
        }
    }
    net.write("mine.json", &program.to_string());
    assert_eq!(attach(&net, 1, 510, "--p4 mine.json"), None);
    assert!(net.log().contains("clones to port 510 never arrive"), "{}", net.log());
}
