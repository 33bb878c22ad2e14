//! The BMv2 on PATH. What it can do depends on its version, and on how it was built.

use crate::version::{Version, said_by};

pub const BMV2: &str = "simple_switch_grpc";

#[derive(Clone, Debug)]
pub struct Bmv2 {
    /// `None` for a build that does not say.
    pub version: Option<Version>,
    usage: String,
}

impl Bmv2 {
    /// `Err` with what it printed, if it cannot be started or is not BMv2.
    pub fn find() -> Result<Self, String> {
        let usage = said_by(BMV2, &["--help"]).unwrap_or_default();
        if !usage.contains("--device-id") {
            return Err(usage.lines().next().unwrap_or("it prints nothing").to_owned());
        }
        Ok(Self { version: Version::of(BMV2), usage })
    }

    /// Builds with Thrift have `--thrift-port`, and those with nanomsg `--notifications-addr`.
    pub fn has_option(&self, option: &str) -> bool {
        self.usage.contains(option)
    }

    pub fn is_before(&self, version: &[u32]) -> bool {
        self.version.as_ref().is_some_and(|own| own.is_before(version))
    }

    /// Reports are clones to the CPU port, so that port may be no higher than this.
    pub fn highest_clone_port(&self) -> u16 {
        if self.is_before(&[1, 15, 1]) { 255 } else { 511 }
    }

    /// Whether it prepares log messages for every packet, which slows it.
    pub fn was_built_with_logging(&self) -> bool {
        // A build without logging objects to the first option. TLS without a certificate then
        // ends it, before it has opened anything.
        let said = said_by(BMV2, &["--log-console", "--no-p4", "--", "--grpc-server-ssl"]);
        said.is_some_and(|said| !said.contains("disabled logging macros"))
    }
}
