//! Tidemark's sim.
