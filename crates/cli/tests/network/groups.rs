//! Groups and lending in a running network.

use serde_json::json;
use tidemark_testbed::{Place, eventually, items};

use crate::{on, testbed};

on!(groups_are_added_changed_and_removed_and_outlive_their_controller);
fn groups_are_added_changed_and_removed_and_outlive_their_controller(place: Place) {
    let (_turn, mut net) = testbed();
    net.up(place, "more-flows --out out").reaches(&[5.0, 1.25, 1.25, 1.25, 1.25]);
    net.ok("group add shop --peak 2Mbps");
    net.ok("group set four --group shop");
    net.reaches(&[8.0, 0.5, 0.5, 0.5, 0.5]);
    net.ok("flow set part1 --group one");
    net.write("new.csv", "name,path,group,min,demand,lend\nidle,a b,shop,1Mbps,500kbps,true\n");
    net.ok("flow add --file new.csv");
    net.reaches(&[4.0, 4.0, 0.5, 0.5, 0.5, 0.5]);

    net.kill("controller");
    net.pid("controller");
    net.ok("group set shop --peak none --weight 4");
    net.reaches(&[1.0, 1.0, 2.5, 2.5, 2.5, 0.5]);
    let listed = net.json("group ls");
    let tree = items(&listed, "groups")
        .iter()
        .map(|it| json!([it["name"], it["group"], it["flows"], it["fair_bps"]]));
    let wanted = json!([
        ["one", null, 2, 2_000_000],
        ["shop", null, 4, 8_000_000],
        ["four", "shop", 3, 7_500_000]
    ]);
    assert_eq!(json!(tree.collect::<Vec<_>>()), wanted);
    assert!(net.ok("watch").contains("\n  four "));

    net.ok("flow rm part2 part3 part4 idle");
    net.ok("group rm four shop");
    net.reaches(&[5.0, 5.0]);
    net.down();
    let events = std::fs::read_to_string(net.path("out/events.csv")).unwrap();
    assert!(events.contains("group four now has group shop"), "{events}");
}

#[test]
fn a_refused_request_about_groups_names_its_cause_and_changes_nothing() {
    let (_turn, mut net) = testbed();
    net.up(Place::Embedded, "three-tiers").reaches(&[3.75, 3.75, 1.5, 4.75, 2.5]);
    let contracts = || {
        let contract = |it: &serde_json::Value| {
            json!([it["name"], it["group"], it["min_bps"], it["peak_bps"]])
        };
        items(&net.json("group ls"), "groups")
            .iter()
            .chain(&net.flows())
            .map(contract)
            .collect::<Vec<_>>()
    };
    let before = contracts();
    for (line, cause) in [
        ("group set shop --group web", "cycle"),
        ("group add new --group shoop", "did you mean shop?"),
        ("flow add new --path a,b --group nobody", "no group called nobody"),
        ("group set shop --min 8Mbps", "would overbook link b -> c"),
        ("flow set lab2 --group batch", "above its peak of 1.5Mbps"),
        ("group rm lab", "still has members (lab1, lab2)"),
        ("group add lab", "already a group called lab"),
    ] {
        let message = net.refused(line);
        assert!(message.contains(cause), "{line}: {message}");
    }
    assert_eq!(contracts(), before);
    net.down();
    net.up(Place::Embedded, "three-node --protocol b-neck");
    assert!(net.refused("group add red").contains("b-neck cannot honour groups"));
}

on!(an_idle_minimum_is_lent_only_while_its_flow_lends);
fn an_idle_minimum_is_lent_only_while_its_flow_lends(place: Place) {
    let (_turn, mut net) = testbed();
    net.up(place, "peer-to-peer").ok("flow set s1 --demand 1Mbps");
    net.reaches(&[4.0, 2.5, 3.5]);
    net.ok("flow set s1 --lend");
    net.ok("flow set s3 --peak none");
    net.reaches(&[1.0, 2.5, 6.5]);
    eventually(|| {
        let delivered = net.flow("s3")["delivered_bps"].as_f64().unwrap_or(0.0);
        (delivered > 5e6).then_some(()).ok_or(format!("s3 delivers {delivered} bit/s"))
    });
    assert!(net.refused("flow add big --path sw1,sw2 --min 6Mbps").contains("would overbook"));
    net.ok("flow set s1 --lend=false");
    net.reaches(&[4.0, 2.5, 3.5]);
}

#[test]
fn a_run_reports_each_groups_total_and_its_folder_opens_again() {
    let (_turn, net) = testbed();
    let run = net.json("run three-tiers --on sim --out out");
    let batch = &run["groups"][2];
    assert_eq!([&batch["name"], &batch["group"]], ["batch", "shop"]);
    assert_eq!([&batch["rate_bps"], &batch["peak_bps"]], [1_500_000; 2]);
    let page = || std::fs::read_to_string(net.path("out/report.html")).unwrap();
    assert!(
        ["Group totals", "\u{2003}batch", "the peak of batch"].iter().all(|it| page().contains(it))
    );
    assert_eq!(net.json("analyze out")["warnings"], json!([]));
    assert!(page().contains("Group totals"));
}
