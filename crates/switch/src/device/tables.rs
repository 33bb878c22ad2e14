//! Table entries.

use tidemark_proto::bytestring::encode;
use tidemark_proto::p4::config::v1::action_ref::Scope;
use tidemark_proto::p4::config::v1::match_field::{Match, MatchType};
use tidemark_proto::p4::config::v1::{self as info, P4Info};
use tidemark_proto::p4::v1::entity::Entity;
use tidemark_proto::p4::v1::update::Type;
use tidemark_proto::p4::v1::{Action, TableAction, TableEntry, action, table_action};
use tonic::{Code, Status};

use super::keys::{decode_key, encode_key};
use super::{Device, Member, Result, id_and_name, is_called};
use crate::LoadError;
use crate::bits::ones;
use crate::data_plane::Change;
use crate::memory::Memory;
use crate::table::{Entry, Key, MatchKind, Pattern, Row, Table};

/// A table as P4Info names and numbers it.
#[derive(Clone)]
pub struct Binding {
    id: u32,
    name: String,
    /// Into [`Memory::tables`].
    index: usize,
    key: Vec<Member>,
    /// In the order of [`Table::actions`].
    actions: Vec<ActionBinding>,
    has_const_entries: bool,
    has_const_default: bool,
    initial_default: Entry,
}

#[derive(Clone)]
struct ActionBinding {
    id: u32,
    name: String,
    scope: Scope,
    parameters: Vec<Member>,
}

pub fn bind(p4info: &P4Info, memory: &mut Memory) -> Result<Vec<Binding>, LoadError> {
    p4info
        .tables
        .iter()
        .map(|table| Binding::new(table, p4info, memory).map_err(LoadError::WrongP4Info))
        .collect()
}

fn widths(members: &[Member]) -> impl Iterator<Item = u32> {
    members.iter().map(|member| member.width)
}

impl Binding {
    fn new(described: &info::Table, p4info: &P4Info, memory: &mut Memory) -> Result<Self, String> {
        let (id, name) = id_and_name(&described.preamble);
        let index = memory.tables.iter().position(|table| table.name == name);
        let index = index.ok_or_else(|| format!("the program has no table `{name}`"))?;
        let table = &mut memory.tables[index];
        let key: Vec<_> = described
            .match_fields
            .iter()
            .map(|it| Member::new(it.id, &it.name, it.bitwidth))
            .collect();
        if !widths(&key).eq(table.key.iter().map(|it| it.field.width)) {
            return Err(format!("the key of `{name}` differs"));
        }
        // Only P4Info tells an optional field from a ternary one.
        for (field, described) in table.key.iter_mut().zip(&described.match_fields) {
            let optional = Some(Match::MatchType(MatchType::Optional.into()));
            if field.kind == MatchKind::Ternary && described.r#match == optional {
                field.kind = MatchKind::Optional;
            }
        }
        let bind_action = |action: &crate::table::Action| {
            let found =
                p4info.actions.iter().find(|it| id_and_name(&it.preamble).1 == action.name)?;
            let id = id_and_name(&found.preamble).0;
            let scope = described.action_refs.iter().find(|it| it.id == id)?.scope();
            let parameters: Vec<_> =
                found.params.iter().map(|it| Member::new(it.id, &it.name, it.bitwidth)).collect();
            let agree = widths(&parameters).eq(action.widths.iter().copied());
            agree.then(|| ActionBinding { id, name: action.name.clone(), scope, parameters })
        };
        let actions = table.actions.iter().map(bind_action).collect::<Option<_>>();
        Ok(Self {
            id,
            name: name.into(),
            index,
            key,
            actions: actions.ok_or_else(|| format!("the actions of `{name}` differ"))?,
            has_const_entries: described.is_const_table,
            has_const_default: described.const_default_action_id != 0,
            initial_default: table.default.clone(),
        })
    }

    fn decode_action(&self, entry: &TableEntry) -> Result<Entry> {
        let Some(TableAction { r#type: Some(table_action::Type::Action(call)) }) = &entry.action
        else {
            return Err(Status::invalid_argument(format!(
                "an entry of `{}` needs an action",
                self.name
            )));
        };
        let Some(action) = self.actions.iter().position(|action| action.id == call.action_id)
        else {
            let message = format!("`{}` has no action with the id {}", self.name, call.action_id);
            return Err(Status::invalid_argument(message));
        };
        let ActionBinding { name, scope, .. } = &self.actions[action];
        match (scope, entry.is_default_action) {
            (Scope::TableOnly, true) => {
                Err(Status::permission_denied(format!("`{name}` cannot be the default")))
            }
            (Scope::DefaultOnly, false) => {
                Err(Status::permission_denied(format!("`{name}` can only be the default")))
            }
            _ => {
                let arguments = decode_arguments(&self.actions[action], &call.params)?;
                Ok(Entry { action, arguments, note: entry.metadata.clone() })
            }
        }
    }

    /// Without a key, it is the default entry.
    fn encode(&self, table: &Table, key: Option<&Key>, entry: &Entry) -> TableEntry {
        let param = |(member, &value): (&Member, _)| action::Param {
            param_id: member.id,
            value: encode(value),
        };
        let action = &self.actions[entry.action];
        let params = action.parameters.iter().zip(&entry.arguments).map(param).collect();
        let call = table_action::Type::Action(Action { action_id: action.id, params });
        TableEntry {
            table_id: self.id,
            r#match: key.map(|key| encode_key(table, &self.key, key)).unwrap_or_default(),
            action: Some(TableAction { r#type: Some(call) }),
            priority: key.map_or(0, |key| key.priority),
            counter_data: None,
            is_default_action: key.is_none(),
            metadata: entry.note.clone(),
        }
    }

    fn decode_default(&self, kind: Type, entry: &TableEntry) -> Result<Entry> {
        if kind != Type::Modify || !entry.r#match.is_empty() || entry.priority != 0 {
            return Err(Status::invalid_argument(
                "a default entry has no key, and can only be modified",
            ));
        } else if self.has_const_default {
            return Err(Status::permission_denied(format!(
                "the default action of `{}` is const",
                self.name
            )));
        }
        match entry.action {
            Some(_) => self.decode_action(entry),
            None => Ok(self.initial_default.clone()),
        }
    }
}

fn decode_arguments(action: &ActionBinding, given: &[action::Param]) -> Result<Box<[u128]>> {
    let ActionBinding { name, parameters, .. } = action;
    if given.len() > parameters.len() {
        let message = format!("`{name}` takes {} values, not {}", parameters.len(), given.len());
        return Err(Status::invalid_argument(message));
    }
    let value = |member: &Member| match given.iter().find(|it| it.param_id == member.id) {
        Some(param) => member.decode(&param.value),
        None => {
            Err(Status::invalid_argument(format!("`{name}` needs a value for `{}`", member.name)))
        }
    };
    parameters.iter().map(value).collect()
}

impl Device {
    /// Inserts an entry by P4 names. The key is in the table's order, and matches only itself.
    pub fn insert(
        &mut self,
        table: &str,
        key: &[u128],
        action: &str,
        arguments: &[(&str, u128)],
    ) -> Result<()> {
        self.write_table(Type::Insert, &self.entry(table, key, action, arguments)?, None)
    }

    /// The P4Runtime form of what [`Self::insert`] would insert.
    pub fn entry(
        &self,
        table: &str,
        key: &[u128],
        action: &str,
        arguments: &[(&str, u128)],
    ) -> Result<TableEntry> {
        let unknown = |kind, name: &str| Status::not_found(format!("found no {kind} `{name}`"));
        let binding = self.tables.iter().find(|it| is_called(&it.name, table));
        let binding = binding.ok_or_else(|| unknown("table", table))?;
        let index = binding.actions.iter().position(|it| is_called(&it.name, action));
        let index = index.ok_or_else(|| unknown("action", action))?;
        let parameters = &binding.actions[index].parameters;
        if key.len() != binding.key.len() || arguments.len() > parameters.len() {
            return Err(Status::invalid_argument(format!(
                "`{table}` or `{action}` takes another number of values"
            )));
        }
        let argument = |parameter: &Member| {
            let given = arguments.iter().find(|(name, _)| *name == parameter.name);
            given.map(|&(_, value)| value).ok_or_else(|| unknown("argument", &parameter.name))
        };
        let arguments = parameters.iter().map(argument).collect::<Result<_>>()?;
        let table = &self.memory().tables[binding.index];
        let only = |(&low, it): (_, &Member)| Pattern { low, high: low, mask: ones(it.width) };
        let patterns = key.iter().zip(&binding.key).map(only);
        let key = Key { patterns: patterns.collect(), priority: table.has_priorities().into() };
        Ok(binding.encode(table, Some(&key), &Entry { action: index, arguments, note: Vec::new() }))
    }

    /// A new entry goes in `row` if that is given.
    pub(super) fn write_table(
        &mut self,
        kind: Type,
        entry: &TableEntry,
        row: Option<Row>,
    ) -> Result<()> {
        let written = || Some(Entity::TableEntry(entry.clone()));
        let counter = self.direct_counter(entry.table_id);
        let binding = find(&self.tables, entry.table_id)?;
        let (name, index) = (&binding.name, binding.index);
        let table = &mut self.machine.memory.tables[index];
        if entry.is_default_action {
            let entry = binding.decode_default(kind, entry)?;
            self.plane.follow(Change::Default { index, table, entry: &entry }, written)?;
            table.default = entry;
            return Ok(());
        }
        let key = decode_key(table, &binding.key, entry)?;
        let new = (kind != Type::Delete).then(|| binding.decode_action(entry)).transpose()?;
        if new.is_some() && entry.counter_data.is_some() {
            counter.clone()?;
        }
        // UNKNOWN is what BMv2 says whenever its tables, rather than its server, refuse.
        match (kind, table.row_of(&key), new) {
            _ if binding.has_const_entries || key.patterns.is_empty() => {
                let code = if kind == Type::Insert { Code::Unknown } else { Code::NotFound };
                Err(Status::new(code, format!("the entries of `{name}` cannot be changed")))
            }
            (Type::Insert, Some(_), _) => {
                Err(Status::already_exists(format!("`{name}` has an entry with this key")))
            }
            (Type::Insert, None, _) if table.is_full() => {
                Err(Status::unknown(format!("`{name}` is full, with {} entries", table.capacity)))
            }
            (Type::Modify | Type::Delete, None, _) => {
                Err(Status::not_found(format!("`{name}` has no entry with this key")))
            }
            (_, _, None) => {
                let row = table.row_for(&key);
                self.plane
                    .follow(Change::Entry { index, table, row, key: &key, entry: None }, || None)?;
                table.remove(&key);
                Ok(())
            }
            (_, _, Some(new)) => {
                let row = row.unwrap_or_else(|| table.row_for(&key));
                self.plane.follow(
                    Change::Entry { index, table, row, key: &key, entry: Some(&new) },
                    written,
                )?;
                table.set(row, key, new);
                let data = entry.counter_data.or((kind == Type::Insert).then(Default::default));
                if let (Ok(counter), Some(data)) = (counter, data) {
                    self.set_data(counter, row, data, Default::default());
                }
                Ok(())
            }
        }
    }

    pub(super) fn read_tables(&self, filter: &TableEntry) -> Result<Vec<Entity>> {
        let bindings = match filter.table_id {
            0 => &self.tables,
            id => std::slice::from_ref(find(&self.tables, id)?),
        };
        let mut found = Vec::new();
        for binding in bindings {
            let table = &self.memory().tables[binding.index];
            if filter.is_default_action {
                found.push(binding.encode(table, None, &table.default));
                continue;
            }
            let rows: Vec<_> = if filter.r#match.is_empty() {
                table.rows().collect()
            } else {
                table.row_of(&decode_key(table, &binding.key, filter)?).into_iter().collect()
            };
            let counter = filter.counter_data.and_then(|_| self.direct_counter(binding.id).ok());
            found.extend(rows.into_iter().map(|row| {
                let (key, entry) = table.at(row);
                let counter_data = counter.map(|counter| self.data(counter, row));
                TableEntry { counter_data, ..binding.encode(table, Some(key), entry) }
            }));
        }
        Ok(found.into_iter().map(Entity::TableEntry).collect())
    }

    /// The row of the entry with this key. A default entry has none, and so is not counted.
    pub(super) fn row_of(&self, entry: &TableEntry) -> Result<Row> {
        let binding = find(&self.tables, entry.table_id)?;
        let table = &self.memory().tables[binding.index];
        if entry.is_default_action {
            return Err(Status::unimplemented("a table's misses are not counted"));
        }
        table.row_of(&decode_key(table, &binding.key, entry)?).ok_or_else(|| {
            Status::invalid_argument(format!("`{}` has no entry with this key", table.name))
        })
    }

    /// Each of a table's entries, without its action.
    pub(super) fn keys_of(&self, table_id: u32) -> Result<Vec<(Row, TableEntry)>> {
        let binding = find(&self.tables, table_id)?;
        let table = &self.memory().tables[binding.index];
        let entry = |row| {
            let key = &table.at(row).0;
            let (r#match, priority) = (encode_key(table, &binding.key, key), key.priority);
            (row, TableEntry { table_id, r#match, priority, ..Default::default() })
        };
        Ok(table.rows().map(entry).collect())
    }
}

fn find(tables: &[Binding], id: u32) -> Result<&Binding> {
    let found = tables.iter().find(|table| table.id == id);
    found.ok_or_else(|| Status::invalid_argument(format!("no table has the id {id}")))
}
