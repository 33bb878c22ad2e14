//! Saying why a write failed. The status itself says only UNKNOWN; the reasons are in its details,
//! one for each update.

use prost::Message;
use tidemark_proto::google::rpc;
use tidemark_proto::p4::config::v1::P4Info;
use tidemark_proto::p4::v1::entity::Entity;
use tidemark_proto::p4::v1::{self as p4};
use tonic::{Code, Status};

use super::rows::from_table_entry;

/// A switch's reason for refusing one update.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("cannot {} {target}: {message} ({code:?})", kind.as_str_name().to_lowercase())]
pub struct UpdateError {
    pub kind: p4::update::Type,
    /// In P4Info's names, such as `flows[flow=7]`.
    pub target: String,
    pub code: Code,
    pub message: String,
}

impl UpdateError {
    pub fn new(update: &p4::Update, info: &P4Info, code: Code, message: String) -> Self {
        Self { kind: update.r#type(), target: describe(update, info), code, message }
    }
}

/// Each update that failed, with its index. It is empty if the whole call did.
pub(super) fn failed_updates(
    status: &Status,
    updates: &[p4::Update],
    info: &P4Info,
) -> Vec<(usize, UpdateError)> {
    let details = rpc::Status::decode(status.details()).unwrap_or_default().details;
    let errors =
        details.iter().map(|detail| p4::Error::decode(&detail.value[..]).unwrap_or_default());
    let failed = errors
        .zip(updates)
        .enumerate()
        .filter(|(_, (error, _))| error.canonical_code != Code::Ok as i32);
    failed
        .map(|(index, (error, update))| {
            (index, UpdateError::new(update, info, error.canonical_code.into(), error.message))
        })
        .collect()
}

fn describe(update: &p4::Update, info: &P4Info) -> String {
    match update.entity.as_ref().and_then(|entity| entity.entity.as_ref()) {
        Some(Entity::TableEntry(entry)) => from_table_entry(entry).0.describe(info),
        Some(Entity::MeterEntry(entry)) => {
            let meter = info
                .meters
                .iter()
                .filter_map(|meter| meter.preamble.as_ref())
                .find(|meter| meter.id == entry.meter_id);
            format!(
                "{}[{}]",
                meter.map_or("a meter", |meter| &meter.name),
                entry.index.map_or(0, |index| index.index)
            )
        }
        Some(Entity::CounterEntry(_)) => "a counter".into(),
        _ => "the clone session".into(),
    }
}
