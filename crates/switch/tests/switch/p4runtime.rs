//! The server's behaviour. Where BMv2 is installed, it is held to the same expectations.

use std::net::SocketAddr;

use tidemark_proto::p4::v1::entity::Entity;
use tidemark_proto::p4::v1::set_forwarding_pipeline_config_request::Action;
use tidemark_proto::p4::v1::update::Type;
use tidemark_proto::p4::v1::{
    MeterConfig, MeterEntry, RegisterEntry, TableEntry, Update, WriteRequest,
};
use tidemark_switch::Device;
use tonic::Code;

use crate::client::{Client, DEVICE, command, embedded, soon, update};
use crate::{bmv2, gmm, who_has};

async fn on_both(check: impl AsyncFn(SocketAddr)) {
    check(embedded().1.address).await;
    if bmv2::is_installed() {
        let (_process, target) = bmv2::start().await;
        check(target.address).await;
    }
}

/// Sends 10.0.0.0 + `host` to port 2, for each host.
fn routes(kind: Type, hosts: impl IntoIterator<Item = u128>) -> Vec<Update> {
    let device = Device::new(&gmm()).unwrap();
    let entry =
        |host| device.entry("hosts", &[0x0a00_0000 + host], "send_to", &[("port", 2)]).unwrap();
    hosts.into_iter().map(|host| update(kind, Entity::TableEntry(entry(host)))).collect()
}

fn every_entry() -> Entity {
    Entity::TableEntry(TableEntry::default())
}

#[tokio::test]
async fn the_highest_bidder_is_primary_and_a_backup_takes_over() {
    on_both(async |address| {
        let mut first = Client::primary(address, &gmm()).await;
        let mut backup = Client::new(address, 5).await.unwrap();
        assert_eq!(backup.standing().await.unwrap(), (Code::AlreadyExists, 10));
        let twin = async { Client::new(address, 10).await?.standing().await };
        assert_eq!(twin.await.unwrap_err().code(), Code::InvalidArgument);

        // A backup may read, but neither write nor send.
        let route = routes(Type::Insert, [1]);
        assert_eq!(backup.write(&route).await, Err(Code::PermissionDenied));
        assert_eq!(
            backup.push(Action::VerifyAndCommit, &gmm()).await.unwrap_err().code(),
            Code::PermissionDenied
        );
        backup.packet_out(command(&[2, 0, 0, 5], vec![0; 14]));
        assert_eq!(backup.cookie().await, Ok(gmm().cookie()));
        first.packet_out(command(&[2, 0, 0, 10], vec![0; 14]));
        assert_eq!(first.packet_in().await.metadata[3].value, [10]);

        let mut usurper = Client::new(address, 20).await.unwrap();
        assert_eq!(usurper.standing().await.unwrap(), (Code::Ok, 20));
        assert_eq!(first.standing().await.unwrap(), (Code::AlreadyExists, 20));
        assert_eq!(first.write(&route).await, Err(Code::PermissionDenied));
        drop(usurper);
        assert_eq!(first.standing().await.unwrap(), (Code::Ok, 10));
        assert_eq!(first.write(&route).await, Ok(vec![Code::Ok]));
    })
    .await;
}

#[tokio::test]
async fn a_batch_goes_on_after_an_error_and_reports_each_update() {
    on_both(async |address| {
        let mut client = Client::primary(address, &gmm()).await;
        let mut batch = routes(Type::Insert, [1, 1, 2]);
        batch.extend(routes(Type::Delete, [3]));
        batch.push(update(Type::Modify, Entity::RegisterEntry(RegisterEntry::default())));
        let meter_id = gmm().p4info.meters[0].preamble.as_ref().unwrap().id;
        let config = Some(MeterConfig { cir: 2, cburst: 1, pir: 1, pburst: 1 });
        let inverted = MeterEntry { meter_id, index: Some(Default::default()), config };
        batch.push(update(Type::Modify, Entity::MeterEntry(inverted)));
        let codes = [
            Code::Ok,
            Code::AlreadyExists,
            Code::Ok,
            Code::NotFound,
            Code::Unimplemented,
            Code::Unknown,
        ];
        assert_eq!(client.write(&batch).await.unwrap(), codes);
        assert_eq!(client.read(every_entry()).await.unwrap().len(), 2);

        let election_id = Some(tidemark_proto::p4::v1::Uint128 { high: 0, low: 10 });
        let atomic = WriteRequest { device_id: DEVICE, election_id, updates: batch, atomicity: 1 };
        assert_eq!(client.rpc.write(atomic).await.unwrap_err().code(), Code::Unimplemented);
    })
    .await;
}

#[tokio::test]
async fn a_full_table_refuses_more_and_is_read_whole() {
    on_both(async |address| {
        let mut client = Client::primary(address, &gmm()).await;
        let hosts = gmm()
            .p4info
            .tables
            .into_iter()
            .find(|it| it.preamble.as_ref().unwrap().name == "hosts");
        let size = hosts.unwrap().size as u128;
        assert!(
            client
                .write(&routes(Type::Insert, 0..size))
                .await
                .unwrap()
                .iter()
                .all(|&it| it == Code::Ok)
        );
        assert_eq!(client.write(&routes(Type::Insert, [size])).await.unwrap(), [Code::Unknown]);
        assert_eq!(client.read(every_entry()).await.unwrap().len() as u128, size);
    })
    .await;
}

#[tokio::test]
async fn only_a_committed_push_clears_the_tables() {
    on_both(async |address| {
        let mut client = Client::new(address, 1).await.unwrap();
        assert_eq!(client.cookie().await, Err(Code::FailedPrecondition));
        client.standing().await.unwrap();
        assert_eq!(client.write(&[]).await, Err(Code::FailedPrecondition));

        client.push(Action::VerifyAndSave, &gmm()).await.unwrap();
        client.write(&routes(Type::Insert, [1])).await.unwrap();
        for (action, left) in
            [(Action::Commit, 1), (Action::Verify, 1), (Action::VerifyAndCommit, 0)]
        {
            client.push(action, &gmm()).await.unwrap();
            assert_eq!(client.read(every_entry()).await.unwrap().len(), left, "after {action:?}");
        }
    })
    .await;
}

#[tokio::test]
async fn a_refused_program_leaves_the_old_one_running_and_a_reset_leaves_none() {
    let (switch, mut target) = embedded();
    let mut client = Client::primary(target.address, &gmm()).await;
    client.write(&routes(Type::Insert, [1])).await.unwrap();
    let broken =
        tidemark_p4::Pipeline { json: gmm().json.replace("csum16", "xor16").into(), ..gmm() };
    let refusal = client.push(Action::VerifyAndCommit, &broken).await.unwrap_err();
    assert!(
        refusal.code() == Code::InvalidArgument && refusal.message().contains("`xor16`"),
        "{refusal}"
    );
    switch.receive(1, &who_has(1));
    assert_eq!(soon(target.outputs.recv()).await, Some((2, who_has(1))));

    switch.reset();
    assert_eq!(client.standing().await.unwrap_err().code(), Code::Unavailable);
    assert_eq!(client.cookie().await, Err(Code::FailedPrecondition));
    switch.receive(1, &who_has(1));
    assert!(target.outputs.is_empty());
    Client::primary(target.address, &gmm()).await;
}
