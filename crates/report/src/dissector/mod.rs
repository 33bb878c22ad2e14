//! A Wireshark dissector, in Lua.

use std::fmt::Write;

use tidemark_protocols::PROTOCOLS;
use tidemark_protocols::wire::{self, DataHeader, Flags, offset};

/// The name of the dissector's file, in a run folder and among Wireshark's plugins.
pub const DISSECTOR_FILE: &str = "tidemark.lua";

/// The EtherType of link probes, one of IEEE's two for local experiments.
const PROBE_ETHER_TYPE: usize = 0x88b5;

/// The dissector's source. Its constants come from the code that reads and writes the packets.
pub fn dissector() -> String {
    let wire = [
        ("version", wire::VERSION.into()),
        ("rm_port", wire::RM_PORT.into()),
        ("data_port", wire::DATA_PORT.into()),
        ("probe_ether_type", PROBE_ETHER_TYPE),
        ("data_header_len", DataHeader::LEN),
        ("words", wire::WORDS),
    ];
    let offsets = [
        ("version", offset::VERSION),
        ("protocol", offset::PROTOCOL),
        ("flags", offset::FLAGS),
        ("hop", offset::HOP),
        ("flow", offset::FLOW),
        ("sequence", offset::SEQUENCE),
        ("cr", offset::CR),
        ("mr", offset::MR),
        ("er", offset::ER),
        ("words", offset::WORDS),
        ("name", offset::NAME),
    ];
    let flags = [
        ("backward", Flags::BACKWARD),
        ("start", Flags::START),
        ("end", Flags::END),
        ("change", Flags::CHANGE),
        ("grant", Flags::GRANT),
        ("notice", Flags::NOTICE),
    ];

    let mut constants = String::new();
    let flags = flags.map(|(name, flag)| (name, flag.0.into()));
    for (table, entries) in [("WIRE", &wire[..]), ("OFFSET", &offsets), ("FLAG", &flags)] {
        let _ = writeln!(constants, "local {table} = {{");
        for (name, value) in entries {
            let _ = writeln!(constants, "    [{name:?}] = {value},");
        }
        constants.push_str("}\n");
    }
    constants.push_str("local PROTOCOLS = {\n");
    for protocol in PROTOCOLS {
        let words: Vec<_> = protocol.words.iter().map(|word| format!("{word:?}")).collect();
        let (number, name, words) = (protocol.number, protocol.name, words.join(", "));
        let _ = writeln!(constants, "    [{number}] = {{ name = {name:?}, words = {{{words}}} }},");
    }
    constants.push('}');
    include_str!("template.lua").replace("--[[CONSTANTS]]", &constants)
}
