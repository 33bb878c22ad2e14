//! Any JSON is refused, or is a program that takes any packet to an end.
//!
//! The input is the JSON and, after a zero byte, a frame.

#![no_main]

use std::time::Duration;

use libfuzzer_sys::{fuzz_mutator, fuzz_target, fuzzer_mutate};
use tidemark_protocols::frame::Datagram;
use tidemark_protocols::wire::{RM_PORT, Rm};
use tidemark_switch::{CPU_PORT, Device};

fuzz_target!(|input: &[u8]| {
    let mut parts = input.splitn(2, |&byte| byte == 0);
    let Ok(mut device) = Device::load(parts.next().unwrap_or_default(), &Default::default()) else {
        return;
    };
    device.set_clone_session(1, &[CPU_PORT, 1]);
    let (from, to) = ([10, 0, 0, 1].into(), [10, 0, 0, 2].into());
    let rm = Datagram { from, to, port: RM_PORT, payload: &Rm::default().emit(b"") }.emit();
    for frame in [parts.next().unwrap_or_default(), &rm, &[0; 160], &[1; 160], &[0xff; 160]] {
        for (port, now) in [(1, Duration::ZERO), (CPU_PORT, Duration::MAX)] {
            device.process(port, frame, now);
        }
    }
});

// Changed bytes seldom leave JSON well formed. So mostly, one value replaces another of its kind.
fuzz_mutator!(|data: &mut [u8], size: usize, max_size: usize, seed: u32| {
    let is_word = |byte: &u8| !b"\"{}[],: \n".contains(byte);
    let mut pieces: Vec<_> = data[..size].chunk_by(|a, b| is_word(a) == is_word(b)).collect();
    let is_value = |&index: &usize| {
        let is_key = pieces.get(index + 1).is_some_and(|after| after.starts_with(b"\":"));
        is_word(&pieces[index][0]) && !is_key
    };
    let mut values: Vec<_> = (1..pieces.len()).filter(is_value).collect();
    if seed.is_multiple_of(4) || values.is_empty() {
        return fuzzer_mutate(data, size, max_size);
    }
    let to = values[(seed >> 2) as usize % values.len()];
    values.retain(|&index| pieces[index - 1].last() == pieces[to - 1].last());
    pieces[to] = pieces[values[(seed >> 17) as usize % values.len()]];
    let mutated = pieces.concat();
    let size = mutated.len().min(max_size);
    data[..size].copy_from_slice(&mutated[..size]);
    size
});
