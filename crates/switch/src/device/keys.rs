//! Between a key's P4Runtime form and its patterns.

use tidemark_proto::bytestring::encode;
use tidemark_proto::p4::v1::field_match::{Exact, FieldMatchType, Lpm, Optional, Range, Ternary};
use tidemark_proto::p4::v1::{FieldMatch, TableEntry};
use tonic::Status;

use super::{Member, Result};
use crate::table::{Key, MatchKind, Pattern, Table};

pub fn decode_key(table: &Table, members: &[Member], entry: &TableEntry) -> Result<Key> {
    let refuse = |why: &str| Err(Status::invalid_argument(format!("`{}` {why}", table.name)));
    let given = |member: &Member| entry.r#match.iter().find(|it| it.field_id == member.id);
    if members.iter().filter_map(given).count() != entry.r#match.len() {
        return refuse("was given a field twice, or one that is not in its key");
    }
    let pattern = |(member, kind)| decode_field(member, kind, given(member));
    let kinds = table.key.iter().map(|field| field.kind);
    let patterns = members.iter().zip(kinds).map(pattern).collect::<Result<_>>()?;
    match (table.has_priorities(), entry.priority) {
        (true, ..=0) => refuse("needs a priority of at least 1 for each entry"),
        (false, 1..) => refuse("has no priorities"),
        (_, priority) => Ok(Key { patterns, priority: priority.max(0) }),
    }
}

fn decode_field(member: &Member, kind: MatchKind, given: Option<&FieldMatch>) -> Result<Pattern> {
    let refuse = |why: &str| Err(Status::invalid_argument(format!("`{}` {why}", member.name)));
    let width = member.width;
    let (pattern, value) = match (kind, given.map(|it| it.field_match_type.as_ref())) {
        (MatchKind::Exact, None) => return refuse("needs an exact value"),
        (_, None) => return Ok(Pattern::ANY),
        (MatchKind::Exact, Some(Some(FieldMatchType::Exact(Exact { value }))))
        | (MatchKind::Optional, Some(Some(FieldMatchType::Optional(Optional { value })))) => {
            return Ok(Pattern::exact(member.decode(value)?, width));
        }
        (MatchKind::Lpm, Some(Some(FieldMatchType::Lpm(Lpm { value, prefix_len })))) => {
            let Some(length) = u32::try_from(*prefix_len).ok().filter(|&it| it <= width) else {
                return refuse(&format!("cannot have a prefix of {prefix_len} bits"));
            };
            let value = member.decode(value)?;
            (Pattern::prefix(value, length, width), value)
        }
        (MatchKind::Ternary, Some(Some(FieldMatchType::Ternary(Ternary { value, mask })))) => {
            let value = member.decode(value)?;
            (Pattern::masked(value, member.decode(mask)?), value)
        }
        (MatchKind::Range, Some(Some(FieldMatchType::Range(Range { low, high })))) => {
            let pattern = Pattern::range(member.decode(low)?, member.decode(high)?, width);
            // BMv2 sees that a range is the whole field only if both ends have all their bytes.
            if pattern == Pattern::ANY && (low.len() != high.len() || !width.is_multiple_of(8)) {
                return Ok(pattern);
            }
            (pattern, pattern.low)
        }
        _ => return refuse("has another kind of match"),
    };
    if pattern == Pattern::ANY {
        refuse("would match everything, and must be left out instead")
    } else if pattern.low != value {
        refuse("has bits set outside its mask or prefix")
    } else if pattern.low > pattern.high {
        refuse("has a range that ends before it starts")
    } else {
        Ok(pattern)
    }
}

/// A field that matches everything is left out.
pub fn encode_key(table: &Table, members: &[Member], key: &Key) -> Vec<FieldMatch> {
    let fields = members.iter().zip(&table.key).zip(&key.patterns);
    let field = |((member, field), pattern): ((&Member, &crate::table::KeyField), &Pattern)| {
        let value = encode(pattern.low);
        let kind = match field.kind {
            MatchKind::Exact => FieldMatchType::Exact(Exact { value }),
            _ if *pattern == Pattern::ANY => return None,
            MatchKind::Optional => FieldMatchType::Optional(Optional { value }),
            MatchKind::Lpm => {
                FieldMatchType::Lpm(Lpm { value, prefix_len: pattern.mask.count_ones() as i32 })
            }
            MatchKind::Ternary => {
                FieldMatchType::Ternary(Ternary { value, mask: encode(pattern.mask) })
            }
            MatchKind::Range => {
                FieldMatchType::Range(Range { low: value, high: encode(pattern.high) })
            }
        };
        Some(FieldMatch { field_id: member.id, field_match_type: Some(kind) })
    };
    fields.filter_map(field).collect()
}
