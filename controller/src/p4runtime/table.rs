//! Finding things by name in a P4Info.

use anyhow::Context;
use tidemark_proto::p4::config::v1::{P4Info, Preamble};

use super::rows::{Action, Match, Row, RowKey, sorted};

/// A table with `K` key fields and an action with `P` parameters.
pub(super) struct Table<const K: usize, const P: usize> {
    pub id: u32,
    fields: [u32; K],
    action: u32,
    params: [u32; P],
}

impl<const K: usize, const P: usize> Table<K, P> {
    pub fn find(
        info: &P4Info,
        name: &str,
        fields: [&str; K],
        action: &str,
        params: [&str; P],
    ) -> anyhow::Result<Self> {
        let (id, table) = named(&info.tables, |table| &table.preamble, "table", name)?;
        let (action_id, found) = named(&info.actions, |action| &action.preamble, "action", action)?;
        Ok(Self {
            id,
            fields: ids(
                name,
                fields,
                table.match_fields.iter().map(|field| (&field.name, field.id)),
            )?,
            action: action_id,
            params: ids(action, params, found.params.iter().map(|param| (&param.name, param.id)))?,
        })
    }

    pub fn row(&self, fields: [u64; K], params: [u64; P]) -> Row {
        self.row_matching(fields.map(|value| Some(Match::Exact(value))), 0, params)
    }

    /// A field that is `None` matches everything.
    pub fn row_matching(&self, fields: [Option<Match>; K], priority: i32, params: [u64; P]) -> Row {
        let fields =
            self.fields.into_iter().zip(fields).filter_map(|(id, field)| Some((id, field?)));
        let key = RowKey { table: self.id, fields: sorted(fields), priority };
        (key, Action { id: self.action, params: sorted(self.params.into_iter().zip(params)) })
    }
}

pub(super) fn named<'a, T>(
    all: &'a [T],
    preamble: fn(&T) -> &Option<Preamble>,
    kind: &str,
    name: &str,
) -> anyhow::Result<(u32, &'a T)> {
    let found = all.iter().find_map(|item| {
        preamble(item).as_ref().filter(|it| it.name == name).map(|it| (it.id, item))
    });
    found.with_context(|| format!("it has no {kind} called {name}"))
}

pub(super) fn ids<'a, const N: usize>(
    owner: &str,
    names: [&str; N],
    all: impl Iterator<Item = (&'a String, u32)>,
) -> anyhow::Result<[u32; N]> {
    let all: Vec<_> = all.collect();
    let found = names.map(|name| all.iter().find(|(it, _)| *it == name).map(|&(_, id)| id));
    anyhow::ensure!(
        all.len() == N && !found.contains(&None),
        "{owner} must have exactly these fields: {}",
        names.join(", ")
    );
    Ok(found.map(Option::unwrap_or_default))
}
