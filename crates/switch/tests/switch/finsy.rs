//! A client that we did not write.

use tokio::process::Command;

use crate::client::{embedded, soon};
use crate::{skip, test_file};

#[tokio::test]
async fn finsy_loads_the_pipeline_writes_reads_and_exchanges_packets() {
    let probe = Command::new("python3").args(["-c", "import finsy"]).output().await;
    if !probe.is_ok_and(|output| output.status.success()) {
        return skip("the Python package finsy");
    }

    // Every port is cabled to itself, so what the client sends out comes back in.
    let (switch, mut target) = embedded();
    tokio::spawn(async move {
        while let Some((port, frame)) = target.outputs.recv().await {
            switch.receive(port, &frame);
        }
    });
    let mut client = Command::new("python3");
    client
        .arg(test_file("data/finsy_client.py"))
        .arg(target.address.to_string())
        .arg(test_file("../../../p4/compiled"));
    let output = soon(client.kill_on_drop(true).output()).await.unwrap();
    assert_eq!(
        String::from_utf8_lossy(&output.stdout),
        "ok\n",
        "{}",
        String::from_utf8_lossy(&output.stderr)
    );
}
