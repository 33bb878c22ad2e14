pub mod analyze;
pub mod compare;
pub mod dissector;
pub mod explain;
pub mod generate;
pub mod import;
pub mod reproduce;
pub mod solve;
