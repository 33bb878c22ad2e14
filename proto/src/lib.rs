//! The part of P4Runtime that Tidemark uses, and its own control API.
