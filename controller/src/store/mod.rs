//! The controller's durable state, in a file or in etcd. Both hold the same rows.

pub(crate) mod etcd;
pub(crate) mod file;
mod rows;
mod writer;

use std::path::Path;

use anyhow::ensure;
use tidemark_etcd::Etcd;

pub(crate) use writer::Store;

/// Copies the state in `folder` to etcd, which must have none.
pub async fn copy_to_etcd(folder: &Path, etcd: &Etcd) -> anyhow::Result<()> {
    let is_new = etcd::create(etcd, file::read_at_rest(folder)?).await?;
    ensure!(is_new, "etcd has a state under this prefix already; choose another --etcd-prefix");
    Ok(())
}

/// Copies the state in etcd to `folder`, which must have none.
pub async fn copy_from_etcd(etcd: &Etcd, folder: &Path) -> anyhow::Result<()> {
    file::create(folder, &etcd::read_at_rest(etcd).await?)
}
