//! The part of P4Runtime that Tidemark uses, and its own control API.
//!
//! This crate is internal to Tidemark: its Rust interface may change in any release.

pub mod bytestring;
pub mod control;

/// An encoded `FileDescriptorSet` of every message here.
pub const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/descriptors.bin"));

pub mod p4 {
    /// P4Runtime.
    pub mod v1 {
        tonic::include_proto!("p4.v1");
    }

    pub mod config {
        /// P4Info.
        pub mod v1 {
            tonic::include_proto!("p4.config.v1");
        }
    }
}

/// The part of etcd's API that Tidemark uses.
pub mod etcd {
    tonic::include_proto!("etcdserverpb");
}

pub mod google {
    pub mod rpc {
        tonic::include_proto!("google.rpc");
    }
}
