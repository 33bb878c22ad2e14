//! The state in a redb file. redb locks the file, so at most one controller leads at a time.

use std::path::Path;
use std::sync::mpsc;

use anyhow::{Context, ensure};
use redb::{Database, DatabaseError, ReadableTable, TableDefinition};
use tidemark_core::{Decision, Saved, StoreError};
use tidemark_model::Scenario;

use super::rows::{Row, Rows, format_row, rows_of};
use super::writer::{Done, Store};

const FILE_NAME: &str = "controller.redb";
const RECORDS: TableDefinition<&str, &str> = TableDefinition::new("records");
const CACHE_BYTES: usize = 4 << 20;

/// Opens or creates the state in `folder`. Gives `None` while another process has it.
pub(crate) fn open(folder: &Path, scenario: &Scenario) -> anyhow::Result<Option<(Store, Saved)>> {
    let Some((database, saved)) = load(folder, scenario)? else { return Ok(None) };
    let (decisions, queue) = mpsc::channel::<(Decision, Done)>();
    std::thread::Builder::new().name("store".into()).spawn(move || {
        for (decision, done) in queue {
            let outcome = commit(&database, rows_of(&decision));
            done(outcome.map_err(|error| StoreError::Unsure(format!("{error:#}"))));
        }
    })?;
    let write = move |decision, done| {
        if let Err(mpsc::SendError((_, done))) = decisions.send((decision, done)) {
            done(Err(StoreError::Unsure("the store's thread has ended".into())));
        }
    };
    Ok(Some((Box::new(write), saved)))
}

/// Refuses a folder whose state a controller of `scenario` could not use. Returns whether another
/// controller is using it.
pub fn check_state(folder: &Path, scenario: &Scenario) -> anyhow::Result<bool> {
    Ok(load(folder, scenario)?.is_none())
}

/// The state, which no controller may be using.
pub(super) fn read_at_rest(folder: &Path) -> anyhow::Result<Rows> {
    ensure!(folder.join(FILE_NAME).exists(), "{} has no {FILE_NAME}", folder.display());
    let (_, rows) = lock(folder)?.with_context(|| in_use(folder))?;
    rows.check_format().with_context(|| unusable(folder))?;
    Ok(rows)
}

/// Makes a state of `rows` in a folder that has none.
pub(super) fn create(folder: &Path, rows: &Rows) -> anyhow::Result<()> {
    let (database, old) = lock(folder)?.with_context(|| in_use(folder))?;
    ensure!(old.0.is_empty(), "{} has a state already; choose another folder", folder.display());
    commit(&database, rows.to_rows())
}

fn in_use(folder: &Path) -> String {
    format!("a controller is using the state in {}; end it first", folder.display())
}

fn unusable(folder: &Path) -> String {
    format!("cannot use the controller's state in {}", folder.join(FILE_NAME).display())
}

/// Gives `None` while another process has the file.
fn lock(folder: &Path) -> anyhow::Result<Option<(Database, Rows)>> {
    let read = || {
        std::fs::create_dir_all(folder)?;
        let opened = Database::builder().set_cache_size(CACHE_BYTES).create(folder.join(FILE_NAME));
        let database = match opened {
            Err(DatabaseError::DatabaseAlreadyOpen) => return Ok(None),
            opened => opened?,
        };
        let mut rows = Rows::default();
        for row in database.begin_write()?.open_table(RECORDS)?.iter()? {
            let (key, value) = row?;
            rows.0.insert(key.value().to_owned(), value.value().to_owned());
        }
        anyhow::Ok(Some((database, rows)))
    };
    read().with_context(|| unusable(folder))
}

fn load(folder: &Path, scenario: &Scenario) -> anyhow::Result<Option<(Database, Saved)>> {
    let Some((database, rows)) = lock(folder)? else { return Ok(None) };
    let prepare = || {
        if rows.0.is_empty() {
            return commit(&database, Rows::new(scenario).to_rows()).map(|()| Saved::default());
        }
        let saved = rows.read(scenario)?;
        commit(&database, [format_row()]).map(|()| saved)
    };
    let saved = prepare().with_context(|| unusable(folder))?;
    Ok(Some((database, saved)))
}

fn commit(database: &Database, rows: impl IntoIterator<Item = Row>) -> anyhow::Result<()> {
    let transaction = database.begin_write()?;
    let mut records = transaction.open_table(RECORDS)?;
    for (key, value) in rows {
        match value {
            Some(value) => records.insert(key.as_str(), value.as_str())?,
            None => records.remove(key.as_str())?,
        };
    }
    drop(records);
    Ok(transaction.commit()?)
}

#[cfg(test)]
mod tests {
    use super::*;

    const SCENARIO: &str = "[[link]]\nbetween = ['a', 'b']\ncapacity = '10Mbps'\n";

    fn open(folder: &Path, scenario: &str) -> anyhow::Result<Option<(Store, Saved)>> {
        super::open(folder, &Scenario::parse(scenario).unwrap())
    }

    fn folder_with(records: &[(&str, &str)]) -> tempfile::TempDir {
        let folder = tempfile::tempdir().unwrap();
        let rows = records.iter().map(|&(key, value)| (key.into(), Some(value.into())));
        commit(&Database::create(folder.path().join(FILE_NAME)).unwrap(), rows).unwrap();
        folder
    }

    #[test]
    fn a_second_controller_finds_the_store_taken() {
        let folder = tempfile::tempdir().unwrap();
        let _first = open(folder.path(), SCENARIO).unwrap().unwrap();
        assert!(open(folder.path(), SCENARIO).unwrap().is_none());
    }

    #[test]
    fn a_newer_format_is_refused_by_number() {
        let error = open(folder_with(&[("format", "7")]).path(), SCENARIO).err().unwrap();
        assert!(format!("{error:#}").contains("format 7"));
    }

    #[test]
    fn state_of_another_scenario_is_refused() {
        let folder = folder_with(&[("format", "1"), ("scenario", SCENARIO)]);
        let error = open(folder.path(), &SCENARIO.replace("10M", "20M")).err().unwrap();
        assert!(format!("{error:#}").contains("other links or flows"));
    }
}
