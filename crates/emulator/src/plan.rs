//! What a network's controller process is started with.

use std::path::{Path, PathBuf};

use anyhow::Context;
use prost::Message;
use serde::{Deserialize, Serialize};
use tidemark_controller::HostPlan;
use tidemark_p4::Pipeline;
use tidemark_protocols::SwitchSpeed;
use tidemark_rpc::Address;

use crate::home::Home;
use crate::{Config, Kind};

/// It lasts only as long as its network, so a restarted controller gets what the first one did
/// even if the user's files have changed.
#[derive(Serialize, Deserialize)]
pub struct Plan {
    pub scenario: String,
    pub hosts: HostPlan,
    /// Each switch's P4Runtime address and device id.
    pub switches: Vec<(String, u64)>,
    pub switch_speed: SwitchSpeed,
    pub state: PathBuf,
    pub largest_frame: u32,
    pub seed: u64,
    program: (String, String, Vec<u8>),
}

/// Device ids count from 1, since 0 is what a client sends when it names none.
pub(crate) fn device_id(switch: usize) -> u64 {
    switch as u64 + 1
}

impl Plan {
    pub(crate) fn new(config: &Config, home: &Home, switches: Vec<Address>) -> Self {
        let Pipeline { name, json, p4info } = &config.pipeline;
        Self {
            scenario: config.scenario.to_toml(),
            hosts: config.host_plan(),
            switches: switches
                .iter()
                .enumerate()
                .map(|(index, address)| (address.to_string(), device_id(index)))
                .collect(),
            switch_speed: match config.kind {
                Kind::MininetWithBmv2 => SwitchSpeed::Slow,
                _ => SwitchSpeed::Fast,
            },
            state: config.state.clone().unwrap_or_else(|| home.path("state")),
            largest_frame: config.largest_frame(),
            seed: config.seed,
            program: (name.clone(), json.to_string(), p4info.encode_to_vec()),
        }
    }

    pub(crate) fn write(&self, home: &Home) -> anyhow::Result<PathBuf> {
        let path = home.path("plan.json");
        std::fs::write(&path, serde_json::to_vec(self)?)
            .with_context(|| format!("cannot write {}", path.display()))?;
        Ok(path)
    }

    pub fn read(path: &Path) -> anyhow::Result<Self> {
        Ok(serde_json::from_slice(
            &std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))?,
        )?)
    }

    pub fn pipeline(&self) -> anyhow::Result<Pipeline> {
        let (name, json, p4info) = &self.program;
        Ok(Pipeline {
            name: name.clone(),
            json: json.clone().into(),
            p4info: Message::decode(&p4info[..])?,
        })
    }
}
