//! Table entries.

use tidemark_proto::bytestring::encode;
use tidemark_proto::p4::config::v1::action_ref::Scope;
use tidemark_proto::p4::config::v1::{self as info, P4Info};
use tidemark_proto::p4::v1::entity::Entity;
use tidemark_proto::p4::v1::field_match::{Exact, FieldMatchType};
use tidemark_proto::p4::v1::update::Type;
use tidemark_proto::p4::v1::{Action, FieldMatch, TableAction, TableEntry, action, table_action};
use tonic::{Code, Status};

use super::{Device, Member, Result, id_and_name, is_called};
use crate::LoadError;
use crate::program::{Entry, Memory, Table};

/// A table as P4Info names and numbers it.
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

struct ActionBinding {
    id: u32,
    name: String,
    scope: Scope,
    parameters: Vec<Member>,
}

pub fn bind(p4info: &P4Info, memory: &Memory) -> Result<Vec<Binding>, LoadError> {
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
    fn new(described: &info::Table, p4info: &P4Info, memory: &Memory) -> Result<Self, String> {
        let (id, name) = id_and_name(&described.preamble);
        let index = memory.tables.iter().position(|table| table.name == name);
        let index = index.ok_or_else(|| format!("the program has no table `{name}`"))?;
        let table = &memory.tables[index];
        let key: Vec<_> = described
            .match_fields
            .iter()
            .map(|it| Member::new(it.id, &it.name, it.bitwidth))
            .collect();
        if !widths(&key).eq(table.key.iter().map(|field| field.width)) {
            return Err(format!("the key of `{name}` differs"));
        }
        let bind_action = |action: &crate::program::Action| {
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

    fn decode_key(&self, entry: &TableEntry) -> Result<Box<[u128]>> {
        if entry.priority > 0 {
            return Err(Status::invalid_argument(format!(
                "entries of `{}` have no priority",
                self.name
            )));
        }
        decode(&self.name, &self.key, entry.r#match.len(), |id| {
            let field = entry.r#match.iter().find(|field| field.field_id == id)?;
            let FieldMatchType::Exact(exact) = field.field_match_type.as_ref()?;
            Some(&exact.value)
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
        let ActionBinding { name, scope, parameters, .. } = &self.actions[action];
        match (scope, entry.is_default_action) {
            (Scope::TableOnly, true) => {
                Err(Status::permission_denied(format!("`{name}` cannot be the default")))
            }
            (Scope::DefaultOnly, false) => {
                Err(Status::permission_denied(format!("`{name}` can only be the default")))
            }
            _ => {
                let arguments = decode(name, parameters, call.params.len(), |id| {
                    call.params.iter().find(|param| param.param_id == id).map(|param| &param.value)
                })?;
                Ok(Entry { action, arguments, note: entry.metadata.clone() })
            }
        }
    }

    /// Without a key, it is the default entry.
    fn encode(&self, key: Option<&[u128]>, entry: &Entry) -> TableEntry {
        let field = |(member, &value): (&Member, _)| FieldMatch {
            field_id: member.id,
            field_match_type: Some(FieldMatchType::Exact(Exact { value: encode(value) })),
        };
        let param = |(member, &value): (&Member, _)| action::Param {
            param_id: member.id,
            value: encode(value),
        };
        let action = &self.actions[entry.action];
        let params = action.parameters.iter().zip(&entry.arguments).map(param).collect();
        let call = table_action::Type::Action(Action { action_id: action.id, params });
        TableEntry {
            table_id: self.id,
            r#match: self.key.iter().zip(key.unwrap_or_default()).map(field).collect(),
            action: Some(TableAction { r#type: Some(call) }),
            priority: 0,
            is_default_action: key.is_none(),
            metadata: entry.note.clone(),
        }
    }

    fn write_default(&self, table: &mut Table, kind: Type, entry: &TableEntry) -> Result<()> {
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
        table.default = match entry.action {
            Some(_) => self.decode_action(entry)?,
            None => self.initial_default.clone(),
        };
        Ok(())
    }
}

/// The values of `owner`'s members, of which exactly `given` must have been sent.
fn decode<'a>(
    owner: &str,
    members: &[Member],
    given: usize,
    find: impl Fn(u32) -> Option<&'a Vec<u8>>,
) -> Result<Box<[u128]>> {
    if given > members.len() {
        return Err(Status::invalid_argument(format!(
            "`{owner}` takes {} values, not {given}",
            members.len()
        )));
    }
    let value = |member: &Member| match find(member.id) {
        Some(bytes) => member.decode(bytes),
        None => Err(Status::invalid_argument(format!(
            "`{owner}` needs an exact value for `{}`",
            member.name
        ))),
    };
    members.iter().map(value).collect()
}

impl Device {
    /// Inserts an entry by P4 names. The key is in the table's order.
    pub fn insert(
        &mut self,
        table: &str,
        key: &[u128],
        action: &str,
        arguments: &[(&str, u128)],
    ) -> Result<()> {
        self.write_table(Type::Insert, &self.entry(table, key, action, arguments)?)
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
        Ok(binding.encode(Some(key), &Entry { action: index, arguments, note: Vec::new() }))
    }

    pub(super) fn write_table(&mut self, kind: Type, entry: &TableEntry) -> Result<()> {
        let binding = find(&self.tables, entry.table_id)?;
        let (name, table) = (&binding.name, &mut self.machine.memory.tables[binding.index]);
        if entry.is_default_action {
            return binding.write_default(table, kind, entry);
        }
        let key = binding.decode_key(entry)?;
        let new = (kind != Type::Delete).then(|| binding.decode_action(entry)).transpose()?;
        // UNKNOWN is what BMv2 says whenever its tables, rather than its server, refuse.
        match (kind, table.entries.contains_key(&key)) {
            _ if binding.has_const_entries || key.is_empty() => {
                let code = if kind == Type::Insert { Code::Unknown } else { Code::NotFound };
                Err(Status::new(code, format!("the entries of `{name}` cannot be changed")))
            }
            (Type::Insert, true) => {
                Err(Status::already_exists(format!("`{name}` has an entry with this key")))
            }
            (Type::Insert, false) if table.entries.len() >= table.capacity => {
                Err(Status::unknown(format!("`{name}` is full, with {} entries", table.capacity)))
            }
            (Type::Modify | Type::Delete, false) => {
                Err(Status::not_found(format!("`{name}` has no entry with this key")))
            }
            _ => {
                match new {
                    Some(new) => table.entries.insert(key, new),
                    None => table.entries.remove(&key),
                };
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
            let table = &self.machine.memory.tables[binding.index];
            if filter.is_default_action {
                found.push(binding.encode(None, &table.default));
                continue;
            }
            let mut entries: Vec<_> = if filter.r#match.is_empty() {
                table.entries.iter().collect()
            } else {
                table.entries.get_key_value(&binding.decode_key(filter)?).into_iter().collect()
            };
            entries.sort_by_key(|&(key, _)| key);
            found.extend(entries.into_iter().map(|(key, entry)| binding.encode(Some(key), entry)));
        }
        Ok(found.into_iter().map(Entity::TableEntry).collect())
    }
}

fn find(tables: &[Binding], id: u32) -> Result<&Binding> {
    let found = tables.iter().find(|table| table.id == id);
    found.ok_or_else(|| Status::invalid_argument(format!("no table has the id {id}")))
}
