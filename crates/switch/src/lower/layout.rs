//! Gives every field a slot: metadata first, then headers, then an action's arguments.

use std::collections::HashMap;

use super::code::slot_at;
use super::{Result, check_width, invalid, missing, unsupported};
use crate::json::{self, Content, Node};
use crate::program::{Field, Header, Slot, Standard, Varbit};

const STANDARD: &str = "standard_metadata";
const VALID: &str = "$valid$";
/// Standard metadata about BMv2's queues, which the embedded switch does not have.
const QUEUEING: [&str; 6] = [
    "enq_timestamp",
    "enq_qdepth",
    "deq_timedelta",
    "deq_qdepth",
    "egress_global_timestamp",
    "priority",
];

pub struct Layout<'a> {
    fields: HashMap<(&'a str, &'a str), Field>,
    header_indexes: HashMap<&'a str, usize>,
    /// The index of each varbit's header.
    varbits: HashMap<(&'a str, &'a str), usize>,
    /// Metadata is not among them.
    pub headers: Vec<Header>,
    pub standard: Standard,
    pub widths: Vec<u32>,
    pub metadata_end: usize,
    pub packet_end: usize,
    pub end: usize,
}

impl<'a> Layout<'a> {
    pub fn new(source: &'a json::Program) -> Result<Self> {
        let types: HashMap<_, _> = source.header_types.iter().map(|it| (&it.name, it)).collect();
        let (mut fields, mut header_indexes, mut varbits, mut headers) =
            (HashMap::new(), HashMap::new(), HashMap::new(), Vec::new());
        // The switch's own five slots come first.
        let [length, hit, exited, clone_session, clone_fields] = [0, 1, 2, 3, 4];
        let mut widths = vec![32, 1, 1, 32, 32];
        let mut metadata_end = widths.len();

        let (metadata, proper): (Vec<_>, Vec<_>) =
            source.headers.iter().partition(|it| it.metadata);
        for header in metadata.into_iter().chain(proper) {
            let mut add = |name: Option<&'a str>, width| {
                let field = Field { slot: slot_at(widths.len())?, width };
                widths.push(width);
                fields.extend(name.map(|name| ((header.name.as_str(), name), field)));
                Ok(field)
            };
            let of_type = types
                .get(&header.header_type)
                .ok_or_else(|| missing("header type", &header.header_type))?;
            let (fixed, variable) = match of_type.fields.split_last() {
                Some((json::Field(name, Content::Text(_), _), fixed)) if !header.metadata => {
                    (fixed, Some(name.as_str()))
                }
                _ => (of_type.fields.as_slice(), None),
            };
            let own = fixed
                .iter()
                .map(|field| add(Some(&field.0), width_of(&header.name, field)?))
                .collect::<Result<Vec<_>>>()?;
            if header.metadata {
                metadata_end = widths.len();
                continue;
            }
            let bits: usize = own.iter().map(|field| field.width as usize).sum();
            if !bits.is_multiple_of(8) {
                return invalid(format!("the header `{}` is not whole bytes", header.name));
            }
            header_indexes.insert(header.name.as_str(), headers.len());
            let (valid, bytes, mut varbit) = (add(Some(VALID), 1)?.slot, bits / 8, None);
            if let Some(name) = variable {
                let longest = (of_type.max_length as usize).saturating_sub(bytes);
                let words =
                    (0..longest.div_ceil(8)).map(|_| add(None, 64)).collect::<Result<_>>()?;
                varbit = Some(Varbit { length: add(None, 32)?, longest, words });
                varbits.insert((header.name.as_str(), name), headers.len());
            }
            headers.push(Header { valid, fields: own, bytes, varbit });
        }

        let field = |name| {
            let found = fields.get(&(STANDARD, name)).copied();
            found.ok_or_else(|| missing("v1model field", format_args!("{STANDARD}.{name}")))
        };
        let standard = Standard {
            ingress_port: field("ingress_port")?,
            egress_spec: field("egress_spec")?,
            egress_port: field("egress_port")?,
            instance_type: field("instance_type")?,
            packet_length: field("packet_length")?,
            timestamp: field("ingress_global_timestamp")?,
            multicast_group: field("mcast_grp")?,
            replica: field("egress_rid")?,
            parser_error: field("parser_error")?,
            checksum_error: field("checksum_error")?,
            length,
            hit,
            exited,
            clone_session,
            clone_fields,
        };
        let packet_end = widths.len();
        let end =
            packet_end + source.actions.iter().map(|it| it.runtime_data.len()).max().unwrap_or(0);
        slot_at(end)?;
        Ok(Self {
            fields,
            header_indexes,
            varbits,
            headers,
            standard,
            metadata_end,
            widths,
            packet_end,
            end,
        })
    }

    pub fn field(&self, header: &str, name: &str) -> Result<Field> {
        if header == STANDARD && QUEUEING.contains(&name) {
            return unsupported(format!("`{header}.{name}`"));
        } else if self.varbits.contains_key(&(header, name)) {
            return unsupported(format!("the varbit `{header}.{name}` as an operand"));
        }
        let found = self.fields.get(&(header, name)).copied();
        found.ok_or_else(|| missing("field", format_args!("{header}.{name}")))
    }

    /// The field that `["header", "field"]` names.
    pub fn named(&self, name: &Content) -> Result<Field> {
        let (header, name) = field_name(name)?;
        self.field(header, name)
    }

    /// An operand that has to be a field.
    pub fn operand(&self, node: &Node) -> Result<Field> {
        match node.kind.as_str() {
            "field" => self.named(&node.value),
            other => unsupported(format!("`{other}` in the place of a field")),
        }
    }

    /// The varbit that an operand names, if it names one.
    pub fn varbit(&self, node: &Node) -> Option<&Varbit> {
        self.headers[*self.varbits.get(&field_name(&node.value).ok()?)?].varbit.as_ref()
    }

    pub fn header_index(&self, name: &str) -> Result<usize> {
        self.header_indexes.get(name).copied().ok_or_else(|| missing("header", name))
    }

    /// The header that an operand names.
    pub fn header(&self, node: &Node) -> Result<Header> {
        Ok(self.headers[self.header_index(text(node)?)?].clone())
    }

    /// `None` for metadata, which is always valid.
    pub fn validity(&self, header: &str) -> Option<Slot> {
        self.fields.get(&(header, VALID)).map(|field| field.slot)
    }
}

fn width_of(header: &str, json::Field(name, width, signed): &json::Field) -> Result<u32> {
    match (width, signed) {
        (_, Content::Number(1)) => unsupported(format!("the signed field `{header}.{name}`")),
        (&Content::Number(width), _) => {
            check_width(width, format_args!("the field `{header}.{name}`"))
        }
        _ => unsupported(format!("the varbit `{header}.{name}`, which does not end a header")),
    }
}

pub fn field_name(name: &Content) -> Result<(&str, &str)> {
    if let Content::List(parts) = name
        && let [Content::Text(header), Content::Text(field)] = parts.as_slice()
    {
        return Ok((header, field));
    }
    invalid("a field must be named by its header and its own name")
}

/// The value of an operand that is a name or a constant.
pub fn text(node: &Node) -> Result<&str> {
    match &node.value {
        Content::Text(text) => Ok(text),
        _ => unsupported(format!("`{}` in the place of a name or a constant", node.kind)),
    }
}
