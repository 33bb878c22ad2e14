//! Tidemark's agent.
