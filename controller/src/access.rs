//! Who may do what, by the names in their certificates.
//!
//! A connection without TLS has no certificate, and may do everything that its address serves: it
//! comes through the owner's own socket, or the user has turned TLS off.

use tidemark_rpc::Caller;
use tonic::{Request, Status};

use crate::layout::{Layout, PlacedHost};

/// The name in the certificates of controllers, and of the people who may change contracts.
const OPERATOR: &str = "operator.tidemark";

/// An interceptor for the services that agents may not use.
pub(crate) fn operators_only(request: Request<()>) -> Result<Request<()>, Status> {
    match Caller::of(&request) {
        Some(caller) if !caller.is_called(OPERATOR) => Err(Status::permission_denied(format!(
            "only a certificate with DNS:{OPERATOR} in its subjectAltName may see or change contracts"
        ))),
        _ => Ok(request),
    }
}

/// Refuses a caller who may not speak for `host`. A certificate that names no host at all may speak
/// for any, unless we are `strict`: releases without etcd never asked for a name.
pub(crate) fn check_agent(
    caller: Option<Caller>,
    host: &PlacedHost,
    layout: &Layout,
    strict: bool,
) -> Result<(), Status> {
    let Some(caller) = caller else { return Ok(()) };
    let names =
        |host: &PlacedHost| caller.is_called(&host.name) || caller.is_called(&host.ip.to_string());
    if names(host) || caller.is_called(OPERATOR) || !(strict || layout.hosts().iter().any(names)) {
        return Ok(());
    }
    Err(Status::failed_precondition(format!(
        "the agent's certificate does not name host {0}; its subjectAltName needs DNS:{0} or IP:{1}",
        host.name, host.ip
    )))
}
