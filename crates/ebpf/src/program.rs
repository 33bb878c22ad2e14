//! A program that the kernel has checked and holds.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, RawFd};

use aya::programs::tc::{NlOptions, SchedClassifierLink, TcAttachOptions};
use aya::programs::{ProgramError, SchedClassifier, TcAttachType};
use aya::{Ebpf, EbpfLoader, TestRun, TestRunOptions};

use crate::asm::Asm;
use crate::{elf, plain};

/// The size of `struct __sk_buff`.
pub const CONTEXT_BYTES: usize = 192;

pub struct Program(Ebpf);

impl Program {
    /// The last function is the program, and each comes after the loop bodies that it uses.
    /// `descriptor` gives each map's. `name` is what `tc filter show` prints.
    pub fn load<M: Copy>(
        name: &str,
        functions: &[Asm<M>],
        descriptor: impl Fn(M) -> RawFd,
    ) -> io::Result<Self> {
        let object = elf::wrap(name, functions, descriptor);
        let mut program = Self(EbpfLoader::new().btf(None).load(&object).map_err(plain)?);
        match program.classifier_mut().load() {
            Err(ProgramError::LoadError { io_error, verifier_log })
                if !verifier_log.to_string().is_empty() =>
            {
                // The reason comes just before the statistics.
                let log = verifier_log.to_string();
                let lines = log.lines().take_while(|it| {
                    !it.starts_with("verification time") && !it.starts_with("processed ")
                });
                let lines: Vec<_> = lines.collect();
                let reason = lines[lines.len().saturating_sub(3)..].join("; ");
                Err(io::Error::other(format!(
                    "the kernel's verifier refuses it ({io_error}): {reason}"
                )))
            }
            outcome => outcome.map(|()| program).map_err(plain),
        }
    }

    fn classifier(&self) -> &SchedClassifier {
        let program = self.0.programs().find_map(|(_, program)| program.try_into().ok());
        program.expect("the object holds one classifier")
    }

    fn classifier_mut(&mut self) -> &mut SchedClassifier {
        let program = self.0.programs_mut().find_map(|(_, program)| program.try_into().ok());
        program.expect("the object holds one classifier")
    }

    /// Makes it a filter on what arrives at an interface, which must have a `clsact`. A filter that
    /// `replaces` another takes over between two packets. It stays when this process has gone.
    pub fn attach(
        &mut self,
        interface: &str,
        priority: u16,
        handle: u32,
        replaces: bool,
    ) -> io::Result<()> {
        let (program, handle, hook) = (self.classifier_mut(), handle.into(), TcAttachType::Ingress);
        let link = if replaces {
            program.attach_to_link(SchedClassifierLink::attached(
                interface, hook, priority, handle, None,
            )?)
        } else {
            let options = TcAttachOptions::Netlink(NlOptions { priority, handle, classid: None });
            program.attach_with_options(interface, hook, options)
        };
        // To drop the link would remove the filter.
        link.and_then(|link| program.take_link(link)).map(std::mem::forget).map_err(plain)
    }

    /// Runs it on a frame of 14 bytes or more that has come by no interface. The context is changed
    /// in place, and the new frame is put in `output`. Returns the verdict.
    pub fn run(
        &self,
        frame: &[u8],
        context: &mut [u8; CONTEXT_BYTES],
        output: &mut [u8],
    ) -> io::Result<u32> {
        let given = *context;
        let options = TestRunOptions {
            data_in: Some(frame),
            data_out: Some(output),
            ctx_in: Some(&given),
            ctx_out: Some(context),
            ..TestRunOptions::default()
        };
        Ok(self.classifier().test_run(options).map_err(plain)?.return_value)
    }
}

impl AsFd for Program {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.classifier().fd().expect("it is loaded").as_fd()
    }
}
