//! The switch does what the JSON says, and refuses by name what it cannot do.

use std::time::Duration;

use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64;
use serde_json::{Value, json};
use tidemark_switch::{Device, LoadError};

use crate::script::{Step, script};
use crate::{gmm, who_has};

fn edited(edit: impl FnOnce(&mut Value)) -> Result<Device, LoadError> {
    let mut program = serde_json::from_str(&gmm().json).unwrap();
    edit(&mut program);
    Device::load(program.to_string().as_bytes(), &gmm().p4info)
}

fn named<'a>(list: &'a mut Value, name: &str) -> &'a mut Value {
    list.as_array_mut().unwrap().iter_mut().find(|item| item["name"] == name).unwrap()
}

/// gmm with one more statement in the action `send_to`.
fn with_statement(statement: Value) -> Result<Device, LoadError> {
    edited(|program| {
        named(&mut program["actions"], "send_to")["primitives"]
            .as_array_mut()
            .unwrap()
            .push(statement)
    })
}

fn assign(field: [&str; 2], value: Value) -> Value {
    json!({"op": "assign", "parameters": [{"type": "field", "value": field}, value]})
}

fn operation(left: Value, op: &str, right: Value) -> Value {
    json!({"type": "expression", "value": {"op": op, "left": left, "right": right}})
}

fn constant(value: u128) -> Value {
    json!({"type": "hexstr", "value": format!("{value:#x}")})
}

#[test]
fn an_edit_to_the_program_changes_the_packets() {
    let target = json!({"type": "field", "value": ["arp", "target_ip"]});
    let mut device =
        with_statement(assign(["arp", "target_ip"], operation(target, "+", constant(6)))).unwrap();
    device.insert("hosts", &[0x0a00_0001], "send_to", &[("port", 3)]).unwrap();
    assert_eq!(device.process(1, &who_has(1), Duration::ZERO), [(3, who_has(7))]);
}

#[test]
fn what_is_not_supported_is_refused_by_name() {
    let port = ["standard_metadata", "egress_spec"];
    let negative = operation(constant(1), "-", constant(2));
    let depth = json!({"type": "field", "value": ["standard_metadata", "enq_qdepth"]});
    let cases = [
        (
            with_statement(json!({"op": "recirculate", "parameters": []})),
            "the primitive `recirculate`",
        ),
        (
            with_statement(assign(port, operation(constant(4), "%", constant(3)))),
            "the operator `%`",
        ),
        (with_statement(assign(port, operation(negative, ">>", constant(1)))), "may be negative"),
        (with_statement(assign(port, depth)), "`standard_metadata.enq_qdepth`"),
        (
            with_statement(json!({"op": "_jump", "parameters": [constant(0)]})),
            "loop in the action `send_to`",
        ),
        (edited(|it| it["learn_lists"] = json!([{"name": "seen"}])), "the digest `seen`"),
        (edited(|it| it["register_arrays"][0]["size"] = u32::MAX.into()), "cells of registers"),
        (
            edited(|it| named(&mut it["header_types"], "arp_t")["fields"][0][1] = 256.into()),
            "wider than 128",
        ),
        (
            edited(|it| named(&mut it["header_types"], "arp_t")["fields"][0][2] = true.into()),
            "signed field `arp.",
        ),
        (
            edited(|it| {
                named(&mut it["pipelines"][0]["tables"], "hosts")["key"][0]["match_type"] =
                    "valid".into()
            }),
            "the `valid` key of the table `hosts`",
        ),
        (
            edited(|it| {
                it["parsers"][0]["parse_states"][0]["transitions"][0]["next_state"] = "start".into()
            }),
            "the loop through the parser state `start`",
        ),
    ];
    for (outcome, name) in cases {
        assert!(
            matches!(&outcome, Err(LoadError::Unsupported(what)) if what.contains(name)),
            "{name}: {:?}",
            outcome.err()
        );
    }
}

#[test]
fn another_programs_p4info_is_refused() {
    let mut pipeline = gmm();
    pipeline.p4info.tables[0].match_fields[0].bitwidth += 1;
    assert!(matches!(Device::new(&pipeline), Err(LoadError::WrongP4Info(_))));
}

#[test]
fn a_damaged_program_is_refused_or_runs_to_its_end() {
    let pipeline = gmm();
    let steps = script(&pipeline.p4info, 1, 5, 40);
    let words: Vec<_> = pipeline.json.split('"').collect();
    let mut rng = Pcg64::seed_from_u64(5);
    let mut loaded = 0;
    for _ in 0..40 {
        // Every other piece is a string: one of them becomes another.
        let mut words = words.clone();
        let at = rng.random_range(0..words.len() / 2) * 2 + 1;
        words[at] = ["0x0", "0xffffffffffffffffffffffffffffffff", "", "node_2", "<<"]
            .choose(&mut rng)
            .unwrap();
        let Ok(mut device) = Device::load(words.join("\"").as_bytes(), &pipeline.p4info) else {
            continue;
        };
        loaded += 1;
        for step in &steps {
            match step {
                Step::Write(updates) => updates.iter().for_each(|update| _ = device.write(update)),
                Step::Frames(frames) => frames
                    .iter()
                    .for_each(|(port, it)| _ = device.process(*port, it, Duration::MAX)),
                _ => {}
            }
        }
    }
    assert!((1..40).contains(&loaded), "{loaded} of 40 were loaded");
}
