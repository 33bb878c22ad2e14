//! Tidemark's solver.
