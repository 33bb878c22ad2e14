//! Our declarations against the standard's own, as PyPI's `p4runtime` carries them.

use std::collections::BTreeSet;
use std::process::Command;

use prost::Message;
use prost_types::{DescriptorProto, FileDescriptorProto, FileDescriptorSet};

const MODULES: [&str; 4] = [
    "p4/v1/p4runtime_pb2.py",
    "p4/config/v1/p4info_pb2.py",
    "p4/config/v1/p4types_pb2.py",
    "google/rpc/status_pb2.py",
];

fn published(module: &str) -> Option<FileDescriptorProto> {
    let output = Command::new("python3")
        .args(["-c", include_str!("descriptor.py"), module])
        .output()
        .ok()?;
    output.status.success().then(|| FileDescriptorProto::decode(output.stdout.as_slice()).unwrap())
}

/// One line for each field, enum value and method, with all that matters on the wire or in text.
fn declarations<'a>(files: impl IntoIterator<Item = &'a FileDescriptorProto>) -> BTreeSet<String> {
    let mut lines = BTreeSet::new();
    for file in files {
        file.message_type.iter().for_each(|message| declare(file.package(), message, &mut lines));
        for service in &file.service {
            lines.extend(service.method.iter().map(|it| {
                let types = (
                    it.client_streaming(),
                    it.input_type(),
                    it.server_streaming(),
                    it.output_type(),
                );
                format!("{}.{}/{} {types:?}", file.package(), service.name(), it.name())
            }));
        }
    }
    lines
}

fn declare(scope: &str, message: &DescriptorProto, lines: &mut BTreeSet<String>) {
    let scope = format!("{scope}.{}", message.name());
    lines.extend(message.field.iter().map(|it| {
        let oneof = it.oneof_index.map(|index| message.oneof_decl[index as usize].name());
        format!(
            "{scope}.{} = {} {:?}",
            it.name(),
            it.number(),
            (it.label(), it.r#type(), it.type_name(), oneof)
        )
    }));
    for kind in &message.enum_type {
        lines.extend(
            kind.value
                .iter()
                .map(|it| format!("{scope}.{}.{} = {}", kind.name(), it.name(), it.number())),
        );
    }
    message.nested_type.iter().for_each(|nested| declare(&scope, nested, lines));
    lines.insert(scope);
}

#[test]
fn names_numbers_and_types_are_the_standards() {
    let Some(standard) = MODULES.map(published).into_iter().collect::<Option<Vec<_>>>() else {
        return tidemark_skip::skip("needs the Python package p4runtime");
    };
    let all = FileDescriptorSet::decode(tidemark_proto::DESCRIPTORS).unwrap();
    let ours = declarations(
        all.file.iter().filter(|file| standard.iter().any(|it| it.package == file.package)),
    );
    assert!(ours.len() > 200, "only {} declarations were compared", ours.len());
    assert_eq!(
        ours.difference(&declarations(&standard)).collect::<Vec<_>>(),
        Vec::<&String>::new()
    );
}
