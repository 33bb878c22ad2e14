//! The state in etcd: a snapshot of the rows, and a log of the decisions since.

use std::time::Instant;

use anyhow::{Context, ensure};
use tidemark_core::{Decision, Saved, StoreError};
use tidemark_etcd::{Error, Etcd, LEASE, Loaded};
use tidemark_model::Scenario;

use super::rows::{Rows, format_row, rows_of};
use super::writer::{Done, Store};

/// How many decisions the log may grow by before they are summed up in a snapshot.
const SNAPSHOT_EVERY: u64 = 1000;
const UNUSABLE: &str = "cannot use the controller's state under this --etcd-prefix";

/// Opens or creates the state. The store does its work on the present runtime.
pub(crate) async fn open(
    etcd: &Etcd,
    scenario: &Scenario,
) -> anyhow::Result<(Store, Saved, Loaded)> {
    let loaded = match etcd.load().await? {
        Some(loaded) => loaded,
        None => {
            // Whoever is first makes it.
            create(etcd, Rows::new(scenario)).await?;
            etcd.load().await?.context("the state has vanished from etcd")?
        }
    };
    let saved = sum_of(&loaded).and_then(|rows| rows.read(scenario)).context(UNUSABLE)?;
    let (etcd, runtime) = (etcd.clone(), tokio::runtime::Handle::current());
    let write = move |decision, done| drop(runtime.spawn(append(etcd.clone(), decision, done)));
    Ok((Box::new(write), saved, loaded))
}

/// Refuses a state that a new network for `scenario` could not use, or that another is using.
pub async fn check_etcd(etcd: &Etcd, scenario: &Scenario) -> anyhow::Result<()> {
    let Some(loaded) = load_at_rest(etcd).await? else { return Ok(()) };
    sum_of(&loaded).and_then(|rows| rows.read(scenario)).map(drop).context(UNUSABLE)
}

async fn append(etcd: Etcd, decision: Decision, done: Done) {
    let (number, entry) = (decision.number(), serde_json::to_vec(&decision));
    let outcome = match etcd.append(number, &entry.expect("a decision is plain data")).await {
        Ok(Some(true)) => Ok(()),
        Ok(Some(false)) => Err(StoreError::Overtaken),
        Ok(None) => Err(StoreError::Unsure("etcd has moved on too far to say".into())),
        Err(error @ Error::Away { reached: true, .. }) => {
            Err(StoreError::Unsure(error.to_string()))
        }
        Err(error) => Err(StoreError::Refused(error.to_string())),
    };
    let is_our_turn = outcome.is_ok() && number.is_multiple_of(SNAPSHOT_EVERY);
    done(outcome);
    if is_our_turn && let Err(error) = shorten(&etcd).await {
        tracing::warn!("cannot shorten the log in etcd: {error:#}");
    }
}

async fn shorten(etcd: &Etcd) -> anyhow::Result<()> {
    let Some(loaded) = etcd.load().await? else { return Ok(()) };
    let sum = tokio::task::spawn_blocking(move || snapshot(sum_of(&loaded)?));
    let (number, snapshot) = sum.await??;
    Ok(etcd.shorten(number, &snapshot).await?)
}

/// How many decisions the rows are the sum of, and their bytes.
fn snapshot(mut rows: Rows) -> anyhow::Result<(u64, Vec<u8>)> {
    rows.apply([format_row()]);
    Ok((rows.progress()?.decisions, serde_json::to_vec(&rows)?))
}

fn sum_of(loaded: &Loaded) -> anyhow::Result<Rows> {
    sum(&loaded.snapshot, &loaded.entries)
}

fn sum(snapshot: &[u8], entries: &[Vec<u8>]) -> anyhow::Result<Rows> {
    let mut rows: Rows = serde_json::from_slice(snapshot).context("etcd's snapshot is damaged")?;
    rows.check_format()?;
    for entry in entries {
        rows.apply(rows_of(&serde_json::from_slice(entry).context("etcd's log is damaged")?));
    }
    Ok(rows)
}

/// Returns false if etcd has a state already.
pub(super) async fn create(etcd: &Etcd, rows: Rows) -> anyhow::Result<bool> {
    let (number, snapshot) = snapshot(rows)?;
    Ok(etcd.create(number, &snapshot).await?)
}

/// The state, which no controller may be using.
pub(super) async fn read_at_rest(etcd: &Etcd) -> anyhow::Result<Rows> {
    sum_of(&load_at_rest(etcd).await?.context("etcd has no state under this --etcd-prefix")?)
}

/// Controllers that have just ended stay on the list until their leases run out.
async fn load_at_rest(etcd: &Etcd) -> anyhow::Result<Option<Loaded>> {
    let give_up = Instant::now() + LEASE * 3;
    loop {
        let members = etcd.members().await?;
        if members.is_empty() {
            return Ok(etcd.load().await?);
        }
        ensure!(
            Instant::now() < give_up,
            "controllers are using the state under this --etcd-prefix, at {}",
            members.join(", ")
        );
        tokio::time::sleep(LEASE / 20).await;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_snapshot_and_log_of_format_2_open() {
        let lines = Vec::from_iter(include_str!("etcd-format-2.jsonl").lines().map(Vec::from));
        let rows = sum(&lines[0], &lines[1..]).unwrap();
        let saved = rows.read(&Scenario::parse(&rows.0["scenario"]).unwrap()).unwrap();
        assert!(saved.flows.keys().eq(["added", "free", "pinned", "side"]));
        assert_eq!((saved.progress.decisions, saved.groups.len(), saved.links.len()), (6, 1, 1));
        assert!(saved.flows["added"].sharing.lend);
    }
}
