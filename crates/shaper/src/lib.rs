//! Tidemark's shaper.
