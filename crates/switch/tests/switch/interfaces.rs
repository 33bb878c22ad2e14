//! The switch on veth pairs, in a network namespace that ends with the test.

use std::process::Command;
use std::thread;

use nix::sched::{CloneFlags, unshare};
use tidemark_proto::p4::v1::entity::Entity;
use tidemark_proto::p4::v1::update::Type;
use tidemark_switch::{CPU_PORT, Device, Interfaces, Switch};
use tonic::transport::Server;
use tonic::transport::server::TcpIncoming;

use crate::client::{Client, DEVICE, embedded, soon, update};
use crate::{gmm, skip, who_has};

fn ip(arguments: &str) {
    assert!(
        Command::new("ip").args(arguments.split(' ')).status().unwrap().success(),
        "ip {arguments}"
    );
}

async fn route(address: std::net::SocketAddr, port: u128) {
    let entry =
        Device::new(&gmm()).unwrap().entry("hosts", &[0x0a00_0001], "send_to", &[("port", port)]);
    let mut client = Client::primary(address, &gmm()).await;
    client.write(&[update(Type::Insert, Entity::TableEntry(entry.unwrap()))]).await.unwrap();
}

#[tokio::test]
async fn frames_cross_the_switch_once_even_after_a_link_was_down() {
    if Command::new("ip").arg("-V").output().is_err() || unshare(CloneFlags::CLONE_NEWNET).is_err()
    {
        return skip("root and iproute2");
    }
    ip("link set lo up");
    for port in [1, 2] {
        ip(&format!("link add near{port} up type veth peer name far{port}"));
        ip(&format!("link set far{port} up"));
    }
    let refusal = Interfaces::open(&[(1, "near1"), (2, "absent")]).err().unwrap();
    assert_eq!(refusal.to_string(), "port 2 on absent: there is no such interface");

    let near = Interfaces::open(&[(2, "near2"), (1, "near1")]).unwrap();
    let switch = Switch::new(DEVICE, CPU_PORT, near.output());
    let incoming = TcpIncoming::bind(([127, 0, 0, 1], 0).into()).unwrap();
    let address = incoming.local_addr().unwrap();
    tokio::spawn(Server::builder().serve_with_incoming(switch.service(), incoming));
    thread::spawn(move || near.run(&switch));
    route(address, 2).await;

    // A second switch hands us whatever reaches the far end of port 2.
    let send = Interfaces::open(&[(1, "far1")]).unwrap().output();
    let far = Interfaces::open(&[(2, "far2")]).unwrap();
    let (listener, mut heard) = embedded();
    thread::spawn(move || far.run(&listener));
    route(heard.address, 9).await;

    ip("link set near1 down");
    ip("link set near1 up");
    // The kernel takes a moment to bring a link back, so the first frames may be lost.
    soon(async {
        while heard.outputs.is_empty() {
            send(1, &who_has(1));
            tokio::time::sleep(std::time::Duration::from_millis(20)).await;
        }
    })
    .await;
    let numbered = |number: u8| [who_has(1), vec![number]].concat();
    (0..200).for_each(|number| send(1, &numbered(number)));
    let mut next = 0;
    while next < 200 {
        let (_, frame) = soon(heard.outputs.recv()).await.unwrap();
        if frame != who_has(1) {
            assert_eq!(frame, numbered(next));
            next += 1;
        }
    }
}
