//! Tidemark's controller.
