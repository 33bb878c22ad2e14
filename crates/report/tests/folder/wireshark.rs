//! The dissector, in tshark.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use tidemark_protocols::frame::Datagram;
use tidemark_protocols::wire::{RM_PORT, Rm};
use tidemark_report::{analyze, dissector};

use crate::analysis::rates;
use crate::{Captured, Run, installed, write_capture};

/// The values of `fields` in each packet that passes `filter`.
fn fields(mut tshark: Command, capture: &Path, filter: &str, fields: &[&str]) -> Vec<Vec<String>> {
    let home = tempfile::tempdir().unwrap();
    let script = home.path().join("tidemark.lua");
    fs::write(&script, dissector()).unwrap();
    tshark.env("HOME", home.path()).args(["-n", "-X", &format!("lua_script:{}", script.display())]);
    tshark.arg("-r").arg(capture).args(["-Y", filter, "-T", "fields"]);
    let output = tshark.args(fields.iter().flat_map(|field| ["-e", field])).output().unwrap();
    let errors = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success() && !errors.contains("Lua"), "{errors}");
    let text = String::from_utf8(output.stdout).unwrap();
    text.lines().map(|line| line.split('\t').map(str::to_owned).collect()).collect()
}

#[test]
fn the_last_grants_that_tshark_shows_are_the_rates_that_analyze_reports() {
    let Some(tshark) = installed(&["tshark"]) else { return };
    let dir = tempfile::tempdir().unwrap();
    let capture = Run::of("three-node", "gmm").capture(dir.path());
    let filter = "tidemark.flags.grant == 1 && tidemark.hop == 0 && tidemark.name";
    let grants = fields(tshark, &capture, filter, &["tidemark.name", "tidemark.er"]);
    let last: BTreeMap<_, u64> =
        grants.iter().map(|row| (&*row[0], row[1].parse().unwrap())).collect();
    assert_eq!(Vec::from_iter(last), rates(&analyze(&[&capture], None).unwrap()));
}

#[test]
fn tshark_reads_every_field_and_survives_odd_packets() {
    let Some(tshark) = installed(&["tshark"]) else { return };
    let mut frames = Run::of("three-node", "b-neck").frames;
    frames.truncate(200);
    let first = frames.iter().find_map(|f| Datagram::parse(&f.bytes).filter(|d| d.port == RM_PORT));
    let first = first.unwrap();
    let probe = [&[2; 12][..], &[0x88, 0xb5], &[0; 46]].concat();
    let odd = [&first.payload[..20], &[2; 80]].map(|payload| Datagram { payload, ..first }.emit());
    let odd = odd.into_iter().chain([probe]);
    frames.extend(odd.map(|bytes| Captured { at: Duration::from_secs(1), arriving: true, bytes }));
    let dir = tempfile::tempdir().unwrap();
    let capture = write_capture(dir.path().join("a.pcap"), &frames);

    let names = "protocol hop flow sequence cr mr er word0 b_neck.level word3 name";
    let mut wanted: Vec<_> = names.split(' ').map(|name| format!("tidemark.{name}")).collect();
    wanted.extend(["tidemark_data.flow".into(), "_ws.col.Info".into()]);
    let wanted: Vec<_> = wanted.iter().map(String::as_str).collect();
    let filter = "!_ws.lua.error && (tidemark || tidemark_data || tidemark_probe)";
    let rows = fields(tshark, &capture, filter, &wanted);
    assert_eq!(rows.len(), frames.len());
    for (row, frame) in rows.iter().zip(&frames[..200]) {
        let Datagram { port, payload, .. } = Datagram::parse(&frame.bytes).unwrap();
        if port != RM_PORT {
            assert_eq!(row[11], payload[7].to_string());
            continue;
        }
        let (rm, name) = Rm::parse(payload).unwrap();
        let head = [rm.protocol.into(), rm.hop.into(), rm.flow.0, rm.sequence].map(u64::from);
        let rest = [rm.cr.bps(), rm.mr.bps(), rm.er.bps(), rm.words[0], rm.words[0], rm.words[3]];
        assert_eq!(row[..10], head.iter().chain(&rest).map(u64::to_string).collect::<Vec<_>>());
        assert_eq!(row[10].as_bytes(), name);
    }
    assert!(rows[0][12].starts_with("s1 Probe [START] hop=0 CR=2 Mbit/s"), "{}", rows[0][12]);
    let infos: Vec<_> = rows[200..].iter().map(|row| &row[12]).collect();
    assert_eq!(infos, ["RM packet, cut short", "RM packet of version 2", "Link probe"]);
}
