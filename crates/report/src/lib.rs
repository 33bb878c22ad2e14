//! Tidemark's report.
