//! The embedded switch: it runs what p4c compiles for BMv2, and behaves as BMv2 does.
//!
//! A [`Device`] is one loaded program with its tables, registers, meters and counters, and reads no clock.
//! A [`Switch`] puts one behind P4Runtime, and [`Interfaces`] connects that to Linux interfaces.
//! A [`Kernel`] makes a switch whose program is compiled to eBPF instead, and forwards in Linux.
//!
//! This crate is internal to Tidemark: its Rust interface may change in any release.

mod bits;
mod data_plane;
mod device;
#[cfg(target_os = "linux")]
mod ebpf;
#[cfg(target_os = "linux")]
mod interfaces;
mod json;
#[cfg(target_os = "linux")]
mod kernel;
mod lower;
mod machine;
mod memory;
mod meter;
mod program;
mod server;
mod table;

pub use device::Device;
#[cfg(target_os = "linux")]
pub use interfaces::Interfaces;
#[cfg(target_os = "linux")]
pub use kernel::{Kernel, KernelPort, check_for_kernel};
pub use server::{Output, Switch};
pub use tidemark_p4::CPU_PORT;

/// Where `mark_to_drop` sends a packet.
pub const DROP_PORT: u16 = 511;

/// Why a program cannot be loaded.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum LoadError {
    /// BMv2 could run it.
    #[error("the embedded switch does not support {0}; BMv2 does")]
    Unsupported(String),
    /// The interpreter could run it.
    #[error("the kernel switch does not support {0}; the embedded switch does")]
    NotInKernel(String),
    #[error("the program cannot be loaded into the kernel: {0}")]
    Kernel(String),
    #[error("not a valid BMv2 program: {0}")]
    Invalid(String),
    #[error("the P4Info is not this program's: {0}")]
    WrongP4Info(String),
}
