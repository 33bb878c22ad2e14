//! Tidemark's mininet.
