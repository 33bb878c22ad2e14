//! Tidemark's import.
