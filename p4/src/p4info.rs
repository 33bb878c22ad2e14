//! Reading a P4Info in any of the three forms that p4c writes.

use std::path::Path;
use std::sync::LazyLock;
use std::{fs, str};

use prost::Message;
use prost_reflect::{DescriptorPool, DeserializeOptions, DynamicMessage, MessageDescriptor};
use tidemark_proto::p4::config::v1::P4Info;

use crate::Error;

static DESCRIPTOR: LazyLock<MessageDescriptor> = LazyLock::new(|| {
    DescriptorPool::decode(tidemark_proto::DESCRIPTORS)
        .ok()
        .and_then(|pool| pool.get_message_by_name("p4.config.v1.P4Info"))
        .expect("tidemark-proto describes P4Info")
});

/// For `x.json`, reads `x.p4info.txtpb`, or a file with one of the other names that people give it.
pub fn read_beside(json: &Path) -> Result<P4Info, Error> {
    let stem = json.file_stem().unwrap_or_default().to_string_lossy();
    let stem = stem.as_ref();
    let path = [".p4info", ".p4.p4info", "_p4info", "_p4rt", ""]
        .iter()
        .flat_map(|infix| {
            [".txtpb", ".txt", ".pbtxt", ".json", ".bin", ".binpb", ".pb", ""]
                .map(|extension| json.with_file_name(format!("{stem}{infix}{extension}")))
        })
        .find(|path| path != json && path.extension().is_some() && path.is_file())
        .ok_or_else(|| Error::NoP4Info { json: json.into() })?;
    parse(&fs::read(&path).map_err(Error::file(&path))?)
        .map_err(|reason| Error::BadP4Info { path, reason })
}

pub fn parse(bytes: &[u8]) -> Result<P4Info, String> {
    // The binary form holds small tags and lengths, which are control characters.
    let is_text = |text: &&str| !text.contains(|it: char| it.is_control() && !it.is_whitespace());
    let Some(text) = str::from_utf8(bytes).ok().filter(is_text) else {
        return P4Info::decode(bytes).map_err(|error| error.to_string());
    };
    let message = if text.trim_start().starts_with('{') {
        let options = DeserializeOptions::new().deny_unknown_fields(false);
        let mut json = serde_json::Deserializer::from_str(text);
        DynamicMessage::deserialize_with_options(DESCRIPTOR.clone(), &mut json, &options)
            .map_err(|error| error.to_string())?
    } else {
        DynamicMessage::parse_text_format(DESCRIPTOR.clone(), &known_fields(text))
            .map_err(|error| error.to_string())?
    };
    match message.transcode_to::<P4Info>().map_err(|error| error.to_string())? {
        p4info if p4info == P4Info::default() => Err("it describes nothing".into()),
        p4info => Ok(p4info),
    }
}

/// Drops the fields that our subset of P4Info lacks, which the text parser would refuse.
/// p4c writes one field or closing brace to a line.
fn known_fields(text: &str) -> String {
    let mut kept = String::new();
    // The messages that are open; `None` for one that is being dropped.
    let mut open = vec![Some(DESCRIPTOR.clone())];
    for line in text.lines().map(str::trim).filter(|line| !line.starts_with('#')) {
        let keep = if line == "}" {
            open.pop().flatten().is_some()
        } else {
            let name = line.split([':', ' ', '{']).next().unwrap_or_default();
            let field = open.last().and_then(|message| message.as_ref()?.get_field_by_name(name));
            if line.ends_with('{') {
                open.push(field.as_ref().and_then(|field| field.kind().as_message().cloned()));
            }
            field.is_some()
        };
        if keep {
            kept.extend([line, "\n"]);
        }
    }
    kept
}
