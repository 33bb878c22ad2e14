//! Waiting as a backup until the leading controller is gone.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use tidemark_core::Saved;
use tidemark_model::Scenario;
use tokio::sync::Notify;
use tokio::task::JoinSet;

use crate::p4runtime::{Target, wait_for_vacancy};
use crate::store::{Store, file};

/// A dying leader's streams may close a moment before its lock on the store is released.
const LOCK_RETRY: Duration = Duration::from_millis(20);

/// Takes the store. While another controller has it, this one stays connected to the switches with
/// a low election id, and tries again when one of them says that its primary has gone.
pub(crate) async fn wait_for_store(
    folder: &Path,
    scenario: &Scenario,
    targets: &[Target],
) -> anyhow::Result<(Store, Saved)> {
    if let Some(opened) = file::open(folder, scenario)? {
        return Ok(opened);
    }
    tracing::info!("another controller leads; standing by");
    let vacancy = Arc::new(Notify::new());
    let mut watchers = JoinSet::new();
    for target in targets {
        let (target, vacancy) = (target.clone(), vacancy.clone());
        watchers.spawn(async move {
            loop {
                // A switch that cannot be reached says nothing, so the store must decide.
                _ = wait_for_vacancy(&target).await;
                vacancy.notify_one();
                tokio::time::sleep(LOCK_RETRY).await;
            }
        });
    }
    loop {
        vacancy.notified().await;
        if let Some(opened) = file::open(folder, scenario)? {
            tracing::info!("taking over");
            return Ok(opened);
        }
    }
}
