//! A store, as the driver sees it.

use tidemark_core::{Decision, StoreError};

pub(crate) type Done = Box<dyn FnOnce(Result<(), StoreError>) + Send>;

/// Starts to write all of a decision or none. It says how that ended from another thread.
pub(crate) type Store = Box<dyn Fn(Decision, Done) + Send>;
