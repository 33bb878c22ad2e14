//! Tidemark's own services.

/// The control API.
pub mod v1 {
    tonic::include_proto!("tidemark.v1");
}

/// How Tidemark's own processes talk.
pub mod internal {
    tonic::include_proto!("tidemark.internal");
}
