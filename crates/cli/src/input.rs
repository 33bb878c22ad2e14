//! Finding and reading the scenario that a command names.
