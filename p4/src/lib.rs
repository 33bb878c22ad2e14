//! The P4 programs.
