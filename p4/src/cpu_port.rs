//! The port that leads to the controller, as a constant in a compiled program.

use serde_json::Value;

use crate::{COMPILED, CPU_PORT, Pipeline};

const PORT_FIELDS: [&str; 3] = ["ingress_port", "egress_port", "egress_spec"];

impl Pipeline {
    /// The port from which the program's parser takes commands. A switch must be started with it.
    pub fn cpu_port(&self) -> u16 {
        if COMPILED.iter().any(|&(_, json, _)| json == self.json) {
            return CPU_PORT;
        }
        let program: Value = serde_json::from_str(&self.json).unwrap_or_default();
        let states = program["parsers"][0]["parse_states"].as_array().into_iter().flatten();
        let by_port = states.filter(|state| is_port_field(&state["transition_key"][0]));
        let mut transitions = by_port.flat_map(|state| state["transitions"].as_array()).flatten();
        transitions.find(|it| it["next_state"] == "command").and_then(constant).unwrap_or(CPU_PORT)
    }

    /// The same program with another CPU port, as if it had been compiled so. BMv2 1.15.0 needs
    /// this, since it cannot clone a packet to a port above 255.
    pub fn with_cpu_port(self, port: u16) -> Self {
        let old = self.cpu_port();
        let program = (old != port).then(|| serde_json::from_str(&self.json).ok());
        let Some(mut program) = program.flatten() else { return self };
        replace(&mut program, old, port);
        Self { json: program.to_string().into(), ..self }
    }

    /// Whether it is one of ours, with whatever CPU port.
    pub fn is_bundled(&self) -> bool {
        crate::bundled(&self.name).is_some_and(|ours| ours.with_cpu_port(self.cpu_port()) == *self)
    }
}

fn is_port_field(operand: &Value) -> bool {
    let field = &operand["value"];
    field[0] == "standard_metadata" && PORT_FIELDS.iter().any(|name| field[1] == *name)
}

fn constant(operand: &Value) -> Option<u16> {
    let digits = operand["value"].as_str().filter(|_| operand["type"] == "hexstr")?;
    u16::from_str_radix(digits.strip_prefix("0x")?, 16).ok()
}

/// Changes `old` only where it is assigned to a port, compared with one, or selected by one.
fn replace(node: &mut Value, old: u16, new: u16) {
    let selects_by_port = is_port_field(&node["transition_key"][0]);
    let mut members: Vec<&mut Value> = match node {
        Value::Object(members) => members.values_mut().collect(),
        Value::Array(items) => items.iter_mut().collect(),
        _ => return,
    };
    let has_port = members.iter().any(|member| is_port_field(member));
    let set = |operand: &mut Value| {
        if constant(operand) == Some(old) {
            operand["value"] = format!("{new:#06x}").into();
        }
    };
    for member in &mut members {
        if has_port {
            set(member);
        } else if selects_by_port {
            member.as_array_mut().into_iter().flatten().for_each(set);
        }
        replace(member, old, new);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_use_of_the_cpu_port_moves_and_nothing_else_does() {
        for name in crate::names() {
            let pipeline = crate::bundled(name).unwrap();
            let moved = pipeline.clone().with_cpu_port(254);
            assert_eq!((pipeline.cpu_port(), moved.cpu_port()), (CPU_PORT, 254), "{name}");
            assert!(!moved.json.contains("\"0x01fe\"") && moved.is_bundled(), "{name}");
            let parsed = |it: Pipeline| serde_json::from_str::<Value>(&it.json).unwrap();
            assert!(parsed(moved.with_cpu_port(CPU_PORT)) == parsed(pipeline), "{name}");
        }
    }
}
