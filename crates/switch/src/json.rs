//! The JSON that p4c writes for BMv2, as far as we read it.

use std::collections::HashMap;
use std::fmt;

use serde::Deserialize;
use serde::de::value::{MapAccessDeserializer, SeqAccessDeserializer};
use serde::de::{self, Deserializer, MapAccess, SeqAccess, Visitor};

/// A header's name and a field's.
pub type FieldName = (String, String);

#[derive(Deserialize)]
pub struct Program {
    pub header_types: Vec<HeaderType>,
    pub headers: Vec<Header>,
    pub errors: Vec<(String, u32)>,
    pub parsers: Vec<Parser>,
    pub deparsers: Vec<Deparser>,
    pub actions: Vec<Action>,
    pub pipelines: Vec<Control>,
    pub field_lists: Vec<FieldList>,
    pub register_arrays: Vec<Register>,
    pub meter_arrays: Vec<Meter>,
    pub calculations: Vec<Calculation>,
    pub checksums: Vec<Checksum>,
    #[serde(default)]
    pub header_stacks: Vec<Named>,
    #[serde(default)]
    pub header_unions: Vec<Named>,
    #[serde(default)]
    pub parse_vsets: Vec<Named>,
    #[serde(default)]
    pub counter_arrays: Vec<Counter>,
    #[serde(default)]
    pub learn_lists: Vec<Named>,
    #[serde(default)]
    pub extern_instances: Vec<Named>,
}

#[derive(Deserialize)]
pub struct Named {
    pub name: String,
}

#[derive(Deserialize)]
pub struct HeaderType {
    pub name: String,
    pub fields: Vec<Field>,
    /// In bytes, if it has a varbit.
    #[serde(default)]
    pub max_length: u32,
}

/// Its name, its width (`"*"` for a varbit) and whether it is signed.
#[derive(Deserialize)]
pub struct Field(pub String, pub Content, #[serde(default)] pub Content);

#[derive(Deserialize)]
pub struct Header {
    pub name: String,
    pub header_type: String,
    pub metadata: bool,
}

#[derive(Deserialize)]
pub struct Parser {
    pub init_state: String,
    pub parse_states: Vec<State>,
}

#[derive(Deserialize)]
pub struct State {
    pub name: String,
    pub parser_ops: Vec<Call>,
    pub transition_key: Vec<Node>,
    pub transitions: Vec<Transition>,
}

#[derive(Deserialize)]
pub struct Transition {
    /// Nothing, or `default`, for the case that always matches.
    pub value: Option<String>,
    pub mask: Option<String>,
    pub next_state: Option<String>,
}

#[derive(Deserialize)]
pub struct Deparser {
    pub order: Vec<String>,
    #[serde(default)]
    pub primitives: Vec<Call>,
}

#[derive(Deserialize)]
pub struct Action {
    pub name: String,
    pub id: u32,
    pub runtime_data: Vec<Parameter>,
    pub primitives: Vec<Call>,
}

#[derive(Deserialize)]
pub struct Parameter {
    pub bitwidth: u32,
}

#[derive(Deserialize)]
pub struct Call {
    pub op: String,
    pub parameters: Vec<Node>,
}

#[derive(Deserialize)]
pub struct Control {
    pub name: String,
    pub init_table: Option<String>,
    pub tables: Vec<Table>,
    pub conditionals: Vec<Conditional>,
}

#[derive(Deserialize)]
pub struct Conditional {
    pub name: String,
    pub expression: Node,
    pub true_next: Option<String>,
    pub false_next: Option<String>,
}

#[derive(Deserialize)]
pub struct Table {
    pub name: String,
    #[serde(rename = "type")]
    pub kind: String,
    pub key: Vec<Key>,
    pub max_size: usize,
    #[serde(default)]
    pub support_timeout: bool,
    pub action_ids: Vec<u32>,
    /// By the action's name, or else by `__HIT__` and `__MISS__`.
    pub next_tables: HashMap<String, Option<String>>,
    pub default_entry: Option<ActionEntry>,
    #[serde(default)]
    pub entries: Vec<Entry>,
}

#[derive(Deserialize)]
pub struct Key {
    pub match_type: String,
    pub target: Content,
    pub mask: Option<String>,
}

#[derive(Deserialize)]
pub struct Entry {
    pub match_key: Vec<KeyValue>,
    pub action_entry: ActionEntry,
    /// The lower wins.
    #[serde(default)]
    pub priority: u16,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct KeyValue {
    pub key: String,
    pub mask: String,
    pub prefix_length: u32,
    pub start: String,
    pub end: String,
}

#[derive(Deserialize)]
pub struct ActionEntry {
    pub action_id: u32,
    #[serde(default)]
    pub action_data: Vec<String>,
    #[serde(default)]
    pub action_entry_const: bool,
}

#[derive(Deserialize)]
pub struct FieldList {
    pub id: u32,
    pub elements: Vec<Node>,
}

#[derive(Deserialize)]
pub struct Register {
    pub name: String,
    pub size: u32,
    pub bitwidth: u32,
}

#[derive(Deserialize)]
pub struct Meter {
    pub name: String,
    #[serde(default)]
    pub is_direct: bool,
    #[serde(default)]
    pub size: u32,
    #[serde(rename = "type")]
    pub unit: String,
}

#[derive(Deserialize)]
pub struct Counter {
    pub name: String,
    #[serde(default)]
    pub size: u32,
    /// The table of a direct counter.
    pub binding: Option<String>,
}

#[derive(Deserialize)]
pub struct Calculation {
    pub name: String,
    pub algo: String,
    pub input: Vec<Node>,
}

#[derive(Deserialize)]
pub struct Checksum {
    pub target: FieldName,
    pub calculation: String,
    pub verify: bool,
    pub update: bool,
    pub if_cond: Option<Node>,
}

/// An operand (`type` and `value`), an operation (`op` and its operands) or a call. The three nest
/// without tags, and one struct for all spares serde from buffering each level.
#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Node {
    #[serde(rename = "type")]
    pub kind: String,
    pub value: Content,
    pub bitwidth: u32,
    pub op: String,
    pub left: Option<Box<Node>>,
    pub right: Option<Box<Node>>,
    pub cond: Option<Box<Node>>,
    pub parameters: Vec<Node>,
}

#[derive(Default)]
pub enum Content {
    #[default]
    Nothing,
    /// Booleans too.
    Number(u64),
    Text(String),
    List(Vec<Content>),
    Node(Box<Node>),
}

impl<'de> Deserialize<'de> for Content {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(ContentVisitor)
    }
}

struct ContentVisitor;

impl<'de> Visitor<'de> for ContentVisitor {
    type Value = Content;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an operand's value")
    }

    fn visit_unit<E: de::Error>(self) -> Result<Content, E> {
        Ok(Content::Nothing)
    }

    fn visit_bool<E: de::Error>(self, value: bool) -> Result<Content, E> {
        Ok(Content::Number(value.into()))
    }

    fn visit_u64<E: de::Error>(self, value: u64) -> Result<Content, E> {
        Ok(Content::Number(value))
    }

    fn visit_str<E: de::Error>(self, value: &str) -> Result<Content, E> {
        Ok(Content::Text(value.into()))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, items: A) -> Result<Content, A::Error> {
        Vec::deserialize(SeqAccessDeserializer::new(items)).map(Content::List)
    }

    fn visit_map<A: MapAccess<'de>>(self, members: A) -> Result<Content, A::Error> {
        Box::deserialize(MapAccessDeserializer::new(members)).map(Content::Node)
    }
}
