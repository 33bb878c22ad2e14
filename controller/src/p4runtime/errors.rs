//! Saying why a write failed. The status itself says only UNKNOWN; the reasons are in its details,
//! one for each update.

use prost::Message;
use tidemark_proto::google::rpc;
use tidemark_proto::p4::config::v1::P4Info;
use tidemark_proto::p4::v1::entity::Entity;
use tidemark_proto::p4::v1::{self as p4};
use tonic::{Code, Status};

use super::schema::from_table_entry;

/// The index and a description of each update that failed. It is empty if the whole call did.
pub(super) fn failed_updates(
    status: &Status,
    updates: &[p4::Update],
    info: &P4Info,
) -> Vec<(usize, String)> {
    let details = rpc::Status::decode(status.details()).unwrap_or_default().details;
    let errors =
        details.iter().map(|detail| p4::Error::decode(&detail.value[..]).unwrap_or_default());
    let failed = errors
        .zip(updates)
        .enumerate()
        .filter(|(_, (error, _))| error.canonical_code != Code::Ok as i32);
    failed
        .map(|(index, (error, update))| {
            let (verb, code) =
                (update.r#type().as_str_name().to_lowercase(), Code::from(error.canonical_code));
            (
                index,
                format!("cannot {verb} {}: {} ({code:?})", describe(update, info), error.message),
            )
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
        _ => "the clone session".into(),
    }
}
