//! The async runtime, and the signals that end a command.

use tokio::signal::unix::{SignalKind, signal};

/// Runs on this thread alone. Child processes are tied to the thread that starts them, and the
/// controller counts on reading a burst of reports before it answers.
pub fn block_on<T>(work: impl Future<Output = anyhow::Result<T>>) -> anyhow::Result<T> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(work)
}

/// Catches Ctrl-C, a polite kill and a closed terminal from now on. The future ends at the first.
pub fn interruption() -> anyhow::Result<impl Future<Output = ()>> {
    let [mut interrupt, mut terminate, mut hangup] = [
        signal(SignalKind::interrupt())?,
        signal(SignalKind::terminate())?,
        signal(SignalKind::hangup())?,
    ];
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
            _ = hangup.recv() => {}
        }
    })
}

/// Runs `work` until it ends or is interrupted, which counts as success.
pub fn serve(
    work: impl Future<Output = anyhow::Result<()>>,
) -> anyhow::Result<std::process::ExitCode> {
    block_on(async {
        let interrupted = interruption()?;
        tokio::select! {
            outcome = work => outcome?,
            () = interrupted => {}
        }
        Ok(std::process::ExitCode::SUCCESS)
    })
}
