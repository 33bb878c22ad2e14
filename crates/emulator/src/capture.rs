//! A capture of what each host sends and receives. It is taken at the host, after the wires, so it
//! proves delivery.

use std::collections::HashSet;
use std::path::Path;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, Mutex, PoisonError};
use std::thread::JoinHandle;
use std::time::Duration;

use anyhow::Context;
use tidemark_controller::Layout;
use tidemark_report::CaptureWriter;

use crate::sniffer::Sniffer;

/// How often the kernel's buffers are emptied, and the files brought up to date.
pub(crate) const DRAIN_INTERVAL: Duration = Duration::from_millis(250);

/// One host's file. It does nothing when there is none, or after an error.
#[derive(Clone, Default)]
pub(crate) struct Capture(Arc<Mutex<Option<CaptureWriter>>>);

impl Capture {
    fn with(&self, action: impl FnOnce(&mut CaptureWriter) -> std::io::Result<()>) {
        let mut writer = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(Err(error)) = writer.as_mut().map(action) {
            tracing::warn!("cannot write a capture, so it lacks the rest of the run: {error}");
            *writer = None;
        }
    }

    pub fn write(&self, at: Duration, frame: &[u8], original_len: usize) {
        self.with(|writer| writer.write(at, frame, original_len));
    }
}

/// A thread that does a job every so often, and once more when this is dropped.
pub(crate) struct Chore {
    stop: Option<mpsc::Sender<()>>,
    thread: Option<JoinHandle<()>>,
}

impl Chore {
    pub fn start(
        interval: Duration,
        mut job: impl FnMut() + Send + 'static,
    ) -> std::io::Result<Self> {
        let (stop, stopped) = mpsc::channel();
        let thread = std::thread::Builder::new().name("captures".into()).spawn(move || {
            while stopped.recv_timeout(interval) == Err(RecvTimeoutError::Timeout) {
                job();
            }
            job();
        })?;
        Ok(Self { stop: Some(stop), thread: Some(thread) })
    }
}

impl Drop for Chore {
    fn drop(&mut self) {
        self.stop = None;
        self.thread.take().map(JoinHandle::join);
    }
}

#[derive(Default)]
pub(crate) struct Captures {
    /// By host. Empty when nothing is captured.
    files: Vec<Capture>,
    flusher: Option<Chore>,
}

impl Captures {
    pub fn create(folder: &Path, layout: &Layout) -> anyhow::Result<Self> {
        let (mut files, mut taken) = (Vec::new(), HashSet::new());
        for host in layout.hosts() {
            let mut stem: String = host
                .name
                .chars()
                .map(|c| if c.is_alphanumeric() || c == '-' { c } else { '_' })
                .collect();
            while !taken.insert(stem.to_lowercase()) {
                stem.push('_');
            }
            let path = folder.join(stem + ".pcap");
            let writer = CaptureWriter::create(&path)
                .with_context(|| format!("cannot write {}", path.display()))?;
            files.push(Capture(Arc::new(Mutex::new(Some(writer)))));
        }
        let flushed = files.clone();
        let flusher = Chore::start(DRAIN_INTERVAL, move || {
            flushed.iter().for_each(|file| file.with(CaptureWriter::flush))
        })?;
        Ok(Self { files, flusher: Some(flusher) })
    }

    pub fn of(&self, host: usize) -> Capture {
        self.files.get(host).cloned().unwrap_or_default()
    }

    /// Fills the files from the switches' ends of the hosts' links. The kernel notes the times, so
    /// reading them late costs no accuracy.
    pub fn sniff<'a>(
        &self,
        interfaces: impl Iterator<Item = &'a String>,
        interval: Duration,
    ) -> anyhow::Result<Option<Chore>> {
        let open = |(file, name): (&Capture, &String)| {
            anyhow::Ok((
                Sniffer::open(name).with_context(|| format!("cannot capture on {name}"))?,
                file.clone(),
            ))
        };
        let sockets: Vec<(Sniffer, Capture)> =
            self.files.iter().zip(interfaces).map(open).collect::<Result<_, _>>()?;
        if sockets.is_empty() {
            return Ok(None);
        }
        Ok(Some(Chore::start(interval, move || {
            sockets.iter().for_each(|(socket, file)| {
                socket.drain(|at, frame, bytes| file.write(at, frame, bytes))
            })
        })?))
    }

    pub fn finish(&mut self) {
        self.flusher = None;
        for file in &self.files {
            file.with(|writer| {
                writer.warning().inspect(|warning| tracing::warn!("{warning}"));
                writer.flush()
            });
            *file.0.lock().unwrap_or_else(PoisonError::into_inner) = None;
        }
    }
}
