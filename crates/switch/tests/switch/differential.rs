//! The same script through BMv2, the embedded switch and the kernel switch must give the same
//! transcript: every frame and packet-in byte for byte,
//! every update's status code, and every entity that is read.
//!
//! Two things depend on time. The clock in the answer to `OP_SAMPLE` is checked to run forwards and
//! then left out, and meters are given bursts but no rate.

use std::fs;

use prost::Message;
use tidemark_p4::{Compiled, Pipeline};
use tidemark_proto::bytestring::decode;
use tidemark_proto::p4::v1::PacketIn;
use tidemark_switch::{CPU_PORT, Device};
use tokio::time::timeout;

use crate::client::{Client, PATIENCE, Target, command, embedded};
use crate::script::{Step, script};
use crate::{bmv2, skip, test_file};

const OP_SAMPLE: u128 = 1;
const OP_SWEEP: u128 = 2;
/// A sweep with this argument ends each batch. Its answer shows that ingress has seen the batch.
const END_OF_BATCH: u128 = 0x7e57_ba7c_4e4d_0000;

const RECORDED_SEED: u64 = 1;
const RECORDED_PACKETS: usize = 250;
const RECORDED_HEADER: &str = "# What BMv2 answered to the seeded script. Format 1.";
const RECORD: &str = "cargo test -p tidemark-switch -- --ignored record";

/// One line for each thing that a switch did, which starts with the number of the step.
#[derive(Default)]
struct Transcript {
    lines: Vec<String>,
    /// For each step, how many frames left by ports.
    frames: Vec<usize>,
}

fn hex(bytes: &[u8]) -> String {
    let digits = bytes.iter().flat_map(|byte| [byte >> 4, byte & 15]);
    digits.map(|digit| char::from(b"0123456789abcdef"[usize::from(digit)])).collect()
}

/// BMv2's egress may still be at work when a batch has ended, so we wait for as many frames as
/// `expected` says. One too many would show in the next batch.
async fn play(
    steps: &[Step],
    pipeline: &Pipeline,
    mut target: Target,
    expected: &[usize],
) -> Transcript {
    let mut client = Client::primary(target.address, pipeline).await;
    let end = command(&[OP_SWEEP, 0, 0, END_OF_BATCH], vec![0; 14]);
    let end_frame = Device::new(pipeline).unwrap().frame_of(&end).unwrap();
    let mut transcript = Transcript::default();
    let mut clock = 0;
    // An empty batch shows that the ports are ready.
    (target.inject)(CPU_PORT, end_frame.clone());
    packet_ins(&mut client, &mut clock).await;
    for (number, step) in steps.iter().enumerate() {
        let mut lines = Vec::new();
        match step {
            Step::Write(updates) => lines.push(format!("write {:?}", client.write(updates).await)),
            Step::Read(filter) => {
                match client.read(filter.clone()).await {
                    Ok(entities) => lines.extend(
                        entities.iter().map(|it| format!("read {}", hex(&it.encode_to_vec()))),
                    ),
                    Err(code) => lines.push(format!("read {code:?}")),
                }
                lines.sort();
            }
            Step::Frames(frames) => {
                frames.iter().for_each(|(port, frame)| (target.inject)(*port, frame.clone()));
                (target.inject)(CPU_PORT, end_frame.clone());
                lines = packet_ins(&mut client, &mut clock).await;
            }
            Step::PacketOuts(packets) => {
                packets.iter().chain([&end]).for_each(|packet| client.packet_out(packet.clone()));
                lines = packet_ins(&mut client, &mut clock).await;
            }
        }
        let mut frames = Vec::new();
        while frames.len() < expected.get(number).copied().unwrap_or(0)
            || !target.outputs.is_empty()
        {
            // The comparison will show which frame is missing.
            let Ok(frame) = timeout(PATIENCE, target.outputs.recv()).await else {
                return transcript;
            };
            frames.push(frame.unwrap());
        }
        // Frames keep their order on each port, but BMv2 serves ports in parallel.
        frames.sort_by_key(|&(port, _)| port);
        transcript.frames.push(frames.len());
        lines.extend(frames.iter().map(|(port, frame)| format!("port {port} {}", hex(frame))));
        transcript
            .lines
            .extend(lines.iter().map(|line| format!("{number} {line}").trim_end().into()));
    }
    transcript
}

/// Those up to and including the end of the batch.
async fn packet_ins(client: &mut Client, clock: &mut u128) -> Vec<String> {
    let mut lines = Vec::new();
    loop {
        let PacketIn { payload, mut metadata } = client.packet_in().await;
        let [op, a, c] = [0, 3, 5].map(|index| decode(&metadata[index].value).unwrap());
        if op == OP_SAMPLE {
            assert!(c > 0 && c >= *clock, "the clock went from {clock} to {c}");
            *clock = c;
            metadata.pop();
        }
        let fields: Vec<_> = metadata.iter().map(|field| hex(&field.value)).collect();
        lines.push(format!("packet-in {} {}", fields.join(","), hex(&payload)));
        if (op, a) == (OP_SWEEP, END_OF_BATCH) {
            return lines;
        }
    }
}

fn assert_same(name: &str, ours: &[String], bmv2: &[impl AsRef<str>], advice: &str) {
    for index in 0..ours.len().max(bmv2.len()) {
        let (ours, bmv2) =
            (ours.get(index).map(String::as_str), bmv2.get(index).map(AsRef::as_ref));
        assert_eq!(ours, bmv2, "{name}: ours (left) and BMv2's differ. {advice}");
    }
}

/// Each bundled program, with the number that its RM packets carry, and `matching.p4`.
fn programs() -> impl Iterator<Item = (Pipeline, u8)> {
    let matching = tidemark_p4::load(test_file("data/matching.json")).unwrap();
    let bundled = tidemark_p4::names().map(|name| {
        let (_, source) =
            tidemark_p4::sources().find(|(path, _)| *path == format!("{name}.p4")).unwrap();
        let number = source
            .split(" PROTOCOL = ")
            .nth(1)
            .and_then(|rest| rest.split(';').next()?.parse().ok());
        (tidemark_p4::bundled(name).unwrap(), number.unwrap())
    });
    bundled.chain([(matching, 1)])
}

/// The kernel's transcript, if this machine can have one. Frames go to the program by a system call,
/// so they may be of any length and for any port.
async fn play_in_kernel(steps: &[Step], pipeline: &Pipeline) -> Option<Transcript> {
    #[cfg(target_os = "linux")]
    if let Some(kernel) = crate::kernel::without_ports() {
        let target = crate::client::serve(|output| kernel.switch(crate::client::DEVICE, output)).1;
        return Some(play(steps, pipeline, target, &[]).await);
    }
    None
}

/// Returns BMv2's transcript.
async fn compare(pipeline: &Pipeline, protocol: u8, seed: u64, packets: usize) -> Vec<String> {
    let steps = script(&pipeline.p4info, protocol, seed, packets);
    let ours = play(&steps, pipeline, embedded().1, &[]).await;
    let (_process, target) = bmv2::start().await;
    let theirs = play(&steps, pipeline, target, &ours.frames).await;
    assert_same(&pipeline.name, &ours.lines, &theirs.lines, "");
    if let Some(kernel) = play_in_kernel(&steps, pipeline).await {
        assert_same(&format!("{} in the kernel", pipeline.name), &kernel.lines, &theirs.lines, "");
    }

    let count =
        |kind| theirs.lines.iter().filter(|line| line.split(' ').nth(1) == Some(kind)).count();
    let [frames, packet_ins, writes] = ["port", "packet-in", "write"].map(count);
    println!(
        "{}: {packets} frames in, {frames} out, {packet_ins} packet-ins, {writes} writes",
        pipeline.name
    );
    assert!(
        frames > packets / 10 && packet_ins > packets / 10,
        "the script hardly reaches the program"
    );
    theirs.lines
}

async fn compare_bundled(seed: u64, packets: usize) {
    if bmv2::is_installed() {
        for (pipeline, protocol) in programs() {
            compare(&pipeline, protocol, seed, packets).await;
        }
    }
}

#[tokio::test]
async fn every_program_agrees_with_bmv2_on_a_sample() {
    compare_bundled(2, 1000).await;
}

#[tokio::test]
#[ignore = "takes minutes"]
async fn every_program_agrees_with_bmv2_on_100_000_packets() {
    compare_bundled(3, 100_000).await;
}

#[tokio::test]
#[ignore = "p4c takes half a minute"]
async fn the_rest_of_the_supported_language_agrees_with_bmv2() {
    if bmv2::is_installed() {
        match tidemark_p4::load(test_file("data/language.p4")) {
            Err(tidemark_p4::Error::NoCompiler) => skip("p4c"),
            pipeline => _ = compare(&pipeline.unwrap(), 99, 4, 5000).await,
        }
    }
}

#[tokio::test]
async fn every_program_answers_as_bmv2_was_recorded_to() {
    let advice = format!("If the P4 has changed, run `{RECORD}`.");
    assert_ne!(programs().count(), 0);
    for (pipeline, protocol) in programs() {
        let recorded = fs::read_to_string(test_file(&format!("recorded/{}.txt", pipeline.name)))
            .expect(&advice);
        let recorded: Vec<_> = recorded.lines().collect();
        assert_eq!(recorded[0], RECORDED_HEADER);
        let steps = script(&pipeline.p4info, protocol, RECORDED_SEED, RECORDED_PACKETS);
        let ours = play(&steps, &pipeline, embedded().1, &[]).await;
        assert_same(&pipeline.name, &ours.lines, &recorded[1..], &advice);
        if let Some(kernel) = play_in_kernel(&steps, &pipeline).await {
            assert_same(
                &format!("{} in the kernel", pipeline.name),
                &kernel.lines,
                &recorded[1..],
                "",
            );
        }
    }
}

#[tokio::test]
#[ignore = "rewrites tests/recorded"]
async fn record() {
    assert!(bmv2::is_installed());
    for (pipeline, protocol) in programs() {
        let lines = compare(&pipeline, protocol, RECORDED_SEED, RECORDED_PACKETS).await;
        let text = format!("{RECORDED_HEADER}\n{}\n", lines.join("\n"));
        fs::write(test_file(&format!("recorded/{}.txt", pipeline.name)), text).unwrap();
    }
}

#[test]
#[ignore = "rewrites the compiled programs in tests/data"]
fn compile_test_programs() {
    for name in ["matching", "offloads"] {
        let file = |extension| test_file(&format!("data/{name}.{extension}"));
        let Compiled { json, p4info } = tidemark_p4::compile(&file("p4")).unwrap();
        fs::write(file("json"), json).unwrap();
        fs::write(file("p4info.txtpb"), p4info).unwrap();
    }
}
