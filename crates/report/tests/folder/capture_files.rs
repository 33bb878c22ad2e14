//! Captures as other tools write them, whole and broken.

use std::fs::{self, File};
use std::io::Write;
use std::path::Path;
use std::time::Duration;

use flate2::Compression;
use flate2::write::GzEncoder;
use pcap_file::DataLink;
use pcap_file::pcap::{PcapHeader, PcapPacket, PcapReader, PcapWriter};
use pcap_file::pcapng::PcapNgWriter;
use pcap_file::pcapng::blocks::enhanced_packet::EnhancedPacketBlock;
use pcap_file::pcapng::blocks::interface_description::InterfaceDescriptionBlock;
use tidemark_report::{Analysis, CaptureWriter, analyze};

use crate::analysis::{analyzed, rates};
use crate::{Captured, EPOCH, Run, write_capture};

/// Equal but for timestamps that have only microseconds.
fn assert_alike(path: &Path, run: &Run) {
    let (got, want) = (analyze(&[path], None).unwrap(), analyzed(&run.frames));
    assert_eq!(rates(&got), rates(&want));
    assert_eq!(got.outcome.warnings, [""; 0]);
    let took = |analysis: &Analysis| analysis.outcome.convergence.unwrap();
    assert!(took(&got).abs_diff(took(&want)) < Duration::from_micros(2));
    for (got, want) in got.outcome.flows.iter().zip(&want.outcome.flows) {
        let [got, want] = [got, want].map(|flow| flow.delivered.unwrap().bps());
        assert!(got.abs_diff(want) < want / 1000, "{got} against {want}");
    }
}

/// `copies` gives the link headers that a frame appears with, in place of its Ethernet header.
fn write_as(path: &Path, datalink: DataLink, frames: &[Captured], copies: &[&[u8]]) {
    let header = PcapHeader { datalink, ..PcapHeader::default() };
    let mut writer = PcapWriter::with_header(File::create(path).unwrap(), header).unwrap();
    for frame in frames {
        for header in copies {
            let bytes = [header, &frame.bytes[14..]].concat();
            let packet = PcapPacket::new(EPOCH + frame.at, bytes.len() as u32, bytes).unwrap();
            writer.write_packet(&packet).unwrap();
        }
    }
}

#[test]
fn packets_that_any_interface_shows_several_times_count_once() {
    let (run, dir) = (Run::of("three-node", "gmm"), tempfile::tempdir().unwrap());
    let path = dir.path().join("any.pcap");
    let sll = |direction| [0, direction, 0, 1, 0, 6, 0, 0, 0, 0, 0, 0, 0, 0, 8, 0];
    write_as(&path, DataLink::LINUX_SLL, &run.frames, &[&sll(4), &sll(3), &sll(4), &sll(3)]);
    assert_alike(&path, &run);

    let sll2 = |device, direction| {
        [8, 0, 0, 0, 0, 0, 0, device, 0, 1, direction, 6, 0, 0, 0, 0, 0, 0, 0, 0]
    };
    write_as(&path, DataLink::LINUX_SLL2, &run.frames, &[&sll2(7, 4), &sll2(8, 3), &sll2(9, 4)]);
    assert_alike(&path, &run);
}

#[test]
fn pcapng_reads_as_pcap_does() {
    let (run, dir) = (Run::of("three-node", "gmm"), tempfile::tempdir().unwrap());
    let path = dir.path().join("a.pcapng");
    let mut writer = PcapNgWriter::new(File::create(&path).unwrap()).unwrap();
    for _ in 0..2 {
        writer.write_pcapng_block(InterfaceDescriptionBlock::new(DataLink::ETHERNET, 0)).unwrap();
    }
    for (frame, interface_id) in run.frames.iter().flat_map(|frame| [(frame, 0), (frame, 1)]) {
        let (timestamp, original_len) = (EPOCH + frame.at, frame.bytes.len() as u32);
        let (data, options) = (frame.bytes.as_slice().into(), Vec::new());
        let block = EnhancedPacketBlock { interface_id, timestamp, original_len, data, options };
        writer.write_pcapng_block(block).unwrap();
    }
    assert_alike(&path, &run);

    let bytes = fs::read(&path).unwrap();
    fs::write(&path, &bytes[..bytes.len() - 7]).unwrap();
    assert!(analyze(&[&path], None).unwrap().outcome.warnings[0].contains("cut off"));
}

#[test]
fn the_parts_of_a_rotated_capture_are_joined() {
    let (run, dir) = (Run::of("three-node", "gmm"), tempfile::tempdir().unwrap());
    let (early, late) = run.frames.split_at(run.frames.len() / 3);
    write_capture(dir.path().join("a.pcap"), early);
    write_capture(dir.path().join("a.pcap1"), late);
    assert_alike(dir.path(), &run);
}

#[test]
fn gzipped_captures_are_read_and_those_that_are_skipped_are_named() {
    let (run, dir) = (Run::of("three-node", "gmm"), tempfile::tempdir().unwrap());
    let path = |name: &str| dir.path().join(name);
    let (early, late) = run.frames.split_at(run.frames.len() / 3);
    write_capture(path("b.pcap"), late);
    let plain = fs::read(write_capture(path("a.pcap"), early)).unwrap();
    fs::remove_file(path("a.pcap")).unwrap();
    let mut packer = GzEncoder::new(File::create(path("a.pcap.gz")).unwrap(), Compression::fast());
    packer.write_all(&plain).unwrap();
    packer.finish().unwrap();
    assert_alike(dir.path(), &run);
    let both = analyze(&[path("a.pcap.gz"), path("b.pcap")], None).unwrap();
    assert_eq!(both.outcome.convergence, run.verdict.convergence);

    fs::create_dir(path("more")).unwrap();
    for name in ["more/a.pcap", "c.dump"] {
        fs::write(path(name), &plain).unwrap();
    }
    fs::write(path("d.pcap.zst"), b"\x28\xb5\x2f\xfd").unwrap();
    fs::write(path("notes.txt"), "no capture").unwrap();
    let warnings = analyze(&[dir.path()], None).unwrap().outcome.warnings;
    let skipped = ["c.dump was skipped", "d.pcap.zst was skipped", "more was skipped"];
    assert_eq!(warnings.len(), skipped.len(), "{warnings:?}");
    assert!(warnings.iter().zip(skipped).all(|(warning, words)| warning.contains(words)));
}

#[test]
fn a_cut_off_capture_gives_what_it_has_and_a_warning() {
    let (run, dir) = (Run::of("three-node", "gmm"), tempfile::tempdir().unwrap());
    let path = run.capture(dir.path());
    let bytes = fs::read(&path).unwrap();
    fs::write(&path, &bytes[..(bytes.len() / 2) | 1]).unwrap();
    let analysis = analyze(&[&path], None).unwrap();
    assert_eq!(rates(&analysis), rates(&analyzed(&run.frames)));
    assert!(analysis.outcome.converged);
    assert!(analysis.outcome.warnings[0].contains("all.pcap is cut off after"));
}

#[test]
fn what_cannot_be_analyzed_is_refused_with_the_cause() {
    let (run, dir) = (Run::of("three-node", "gmm"), tempfile::tempdir().unwrap());
    let path = dir.path().join("a.pcap");
    let refusal = |path: &Path| analyze(&[path], None).err().unwrap().to_string();
    assert!(refusal(dir.path()).contains("has no .pcap"));
    assert!(refusal(&path).contains("No such file"));
    for (bytes, cause) in [
        (&b"[[link]]"[..], "not a pcap"),
        (b"\x1f\x8b\x08\0", "gzip stream is damaged"),
        (b"BZh9", "bzip2"),
    ] {
        fs::write(&path, bytes).unwrap();
        assert!(refusal(&path).contains(cause));
    }
    write_as(&path, DataLink::IEEE802_11, &run.frames[..3], &[&[]]);
    assert!(refusal(&path).contains("link type is IEEE802_11 (105)"));

    let snapped = |frame: &Captured| Captured { bytes: frame.bytes[..68].to_vec(), ..*frame };
    write_capture(path.clone(), &run.frames.iter().map(snapped).collect::<Vec<_>>());
    assert!(refusal(&path).contains("capture with -s"));
}

#[test]
fn damage_anywhere_in_a_capture_causes_no_panic() {
    let (run, dir) = (Run::of("three-node", "gmm"), tempfile::tempdir().unwrap());
    let path = write_capture(dir.path().join("a.pcap"), &run.frames[..40]);
    let whole = fs::read(&path).unwrap();
    let mut analyzed = 0;
    for at in (0..whole.len()).step_by(11) {
        let mut bytes = whole.clone();
        bytes[at] ^= 0xff;
        fs::write(&path, bytes).unwrap();
        if let Ok(mut analysis) = analyze(&[&path], None) {
            tidemark_report::write_analysis(&mut analysis, &[&path], None).unwrap();
            analyzed += 1;
        }
    }
    assert!(analyzed > 100);
}

#[test]
fn a_full_capture_gives_up_data_packets_first_and_says_so() {
    let (run, dir) = (Run::of("three-node", "gmm"), tempfile::tempdir().unwrap());
    let path = dir.path().join("a.pcap");
    let mut writer = CaptureWriter::create(&path).unwrap().with_limit(20_000);
    let mut warnings = Vec::new();
    for frame in &run.frames {
        writer.write(EPOCH + frame.at, &frame.bytes, frame.bytes.len()).unwrap();
        warnings.extend(writer.warning());
    }
    writer.flush().unwrap();
    warnings.dedup();
    assert!(
        warnings.len() == 2 && warnings[0].contains("only RM") && warnings[1].contains("no packet")
    );
    assert!((19_800..=20_000).contains(&fs::metadata(&path).unwrap().len()));

    let mut size = 0;
    for packet in PcapReader::new(File::open(&path).unwrap()).unwrap() {
        let packet = packet.unwrap();
        let is_rm = packet.orig_len() < 200;
        size += 16 + packet.len();
        assert!(if is_rm {
            packet.len() == packet.orig_len()
        } else {
            packet.len() == 66 && size < 10_000
        });
    }
}
