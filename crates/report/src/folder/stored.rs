//! `run.json`: a run's figures, and what it takes to draw the run again.

use std::fs;
use std::io::{self, ErrorKind};
use std::path::Path;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tidemark_model::{
    Change, Edit, Event, FlowTrace, Level, LinkId, LinkTrace, Rate, Recording, Scenario, Trace,
};

use super::write_file;
use crate::at_path;
use crate::outcome::Outcome;

pub const FILE: &str = "run.json";
/// The newest that we read. A run without groups or lending is still written in format 1.
const FORMAT: u64 = 2;
/// A larger run stores its figures alone. Its CSV files have the rest.
const MOST_FLOWS: usize = 50_000;

/// A run, read back from its folder.
pub struct StoredRun {
    /// `bmv2`, `embedded` or `sim`.
    pub network: String,
    pub scenario: Scenario,
    pub recording: Recording,
}

#[derive(Serialize)]
struct Written<'a> {
    format: u64,
    switch: &'a str,
    #[serde(flatten)]
    outcome: &'a Outcome,
    recording: Option<Samples>,
}

#[derive(Deserialize)]
struct Versioned {
    format: u64,
}

#[derive(Deserialize)]
struct Read {
    switch: String,
    recording: Option<Samples>,
}

/// Times are in nanoseconds.
#[derive(Serialize, Deserialize)]
struct Samples {
    /// The text of a scenario file.
    scenario: String,
    end_ns: u64,
    control_packets: u64,
    #[serde(default)]
    data_packets: bool,
    steps: Vec<Event>,
    flows: Vec<FlowRecording>,
    links: Vec<LinkRecording>,
}

#[derive(Serialize, Deserialize)]
struct FlowRecording {
    name: String,
    allowed_bps: Vec<(u64, Rate)>,
    #[serde(default)]
    sending_bps: Vec<(u64, Rate)>,
    received_bytes: Vec<(u64, u64)>,
}

#[derive(Serialize, Deserialize)]
struct LinkRecording {
    link: LinkId,
    level: Vec<(u64, Level)>,
    peak_queue_bytes: u64,
    dropped: u64,
}

pub fn write(
    dir: &Path,
    scenario_text: String,
    recording: &Recording,
    outcome: &Outcome,
    network: &str,
) -> io::Result<()> {
    let (trace, format) = (&recording.trace, if recording.is_plain() { 1 } else { FORMAT });
    let flow = |(index, flow): (usize, &FlowTrace)| FlowRecording {
        name: flow.name.clone(),
        allowed_bps: in_nanos(&flow.allowed),
        sending_bps: recording.sending.get(index).map(|rates| in_nanos(rates)).unwrap_or_default(),
        received_bytes: in_nanos(&flow.delivered),
    };
    let link = |link: &LinkTrace| LinkRecording {
        link: link.link,
        level: in_nanos(&link.level),
        peak_queue_bytes: link.peak_queue_bytes,
        dropped: link.dropped,
    };
    let recording = (trace.flows.len() <= MOST_FLOWS).then(|| Samples {
        scenario: scenario_text,
        end_ns: trace.end.as_nanos() as u64,
        control_packets: trace.control_packets,
        data_packets: recording.data_packets,
        steps: recording.timeline().collect(),
        flows: trace.flows.iter().enumerate().map(flow).collect(),
        links: trace.links.iter().map(link).collect(),
    });
    let written = Written { format, switch: network, outcome, recording };
    write_file(&dir.join(FILE), |file| {
        serde_json::to_writer(&mut *file, &written)?;
        writeln!(file)
    })
}

impl StoredRun {
    /// Reads `run.json` in the run folder `dir`.
    pub fn open(dir: &Path) -> io::Result<Self> {
        let path = dir.join(FILE);
        let bytes = fs::read(&path).map_err(|error| at_path(&path, error))?;
        Self::parse(&bytes)
            .map_err(|why| at_path(&path, io::Error::new(ErrorKind::InvalidData, why)))
    }

    fn parse(bytes: &[u8]) -> Result<Self, Box<dyn std::error::Error + Send + Sync>> {
        let Versioned { format } = serde_json::from_slice(bytes)?;
        if !(1..=FORMAT).contains(&format) {
            return Err(
                format!("it has format {format}, and this release reads up to {FORMAT}").into()
            );
        }
        let Read { switch, recording } = serde_json::from_slice(bytes)?;
        let mut recording = recording.ok_or("the run was too large to be stored whole")?;
        let scenario = Scenario::parse(&recording.scenario)?;
        let names_no_link = |step: &Event| match step.edit {
            Edit::Plain(Change::Capacity { link, .. } | Change::LinkState { link, .. }) => {
                link.index() >= scenario.topology.links().len()
            }
            _ => false,
        };
        if recording.steps.iter().any(names_no_link) {
            return Err("a step names a link that the scenario lacks".into());
        }
        let sending = |flow: &mut FlowRecording| from_nanos(std::mem::take(&mut flow.sending_bps));
        let sending = recording.flows.iter_mut().map(sending).collect();
        let flow = |flow: FlowRecording| FlowTrace {
            name: flow.name,
            allowed: from_nanos(flow.allowed_bps),
            delivered: from_nanos(flow.received_bytes),
        };
        let link = |link: LinkRecording| LinkTrace {
            link: link.link,
            level: from_nanos(link.level),
            peak_queue_bytes: link.peak_queue_bytes,
            dropped: link.dropped,
        };
        let trace = Trace {
            end: Duration::from_nanos(recording.end_ns),
            steps: Vec::new(),
            flows: recording.flows.into_iter().map(flow).collect(),
            links: recording.links.into_iter().map(link).collect(),
            control_packets: recording.control_packets,
        };
        let mut whole = Recording::from(trace);
        (whole.sending, whole.data_packets) = (sending, recording.data_packets);
        whole.set_timeline(recording.steps);
        Ok(Self { network: switch, scenario, recording: whole })
    }
}

fn in_nanos<T: Copy>(samples: &[(Duration, T)]) -> Vec<(u64, T)> {
    samples.iter().map(|&(at, value)| (at.as_nanos() as u64, value)).collect()
}

fn from_nanos<T>(samples: Vec<(u64, T)>) -> Vec<(Duration, T)> {
    samples.into_iter().map(|(at, value)| (Duration::from_nanos(at), value)).collect()
}
