//! Machines whose tools are old, or built otherwise than ours.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;

use serde_json::Value;
use tidemark_testbed::{Place, Testbed, items};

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
        let mut command = std::process::Command::new("openssl");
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
