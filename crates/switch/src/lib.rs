//! Tidemark's switch.
