//! Programs on the hosts of a Mininet network.

use std::io::{BufRead, BufReader};
use std::process::{Child, Stdio};

use crate::{Namespace, Testbed};

/// Runs `work` in the network namespace of the process `pid`. Sockets that it opens stay there.
pub fn in_network_of<T: Send>(pid: u32, work: impl FnOnce() -> T + Send) -> T {
    Namespace::of(pid).run(work)
}

/// An iperf3 server and its client. Both end when this is dropped.
pub struct Iperf {
    server: Child,
    client: Child,
}

impl Iperf {
    /// `options` go to the client, and must bound its time.
    pub fn start(testbed: &Testbed, [from, to]: [&str; 2], port: u16, options: &str) -> Self {
        let spawn = |line: String| {
            testbed
                .command(&line)
                .stdout(Stdio::piped())
                .stderr(Stdio::null())
                .spawn()
                .expect("tidemark starts")
        };
        let mut server =
            spawn(format!("exec {to} -- iperf3 -s -1 -i 0.1 -f k --forceflush -p {port}"));
        let mut lines = BufReader::new(server.stdout.as_mut().expect("it is piped")).lines();
        assert!(
            lines.any(|line| line.is_ok_and(|line| line.contains("listening"))),
            "iperf3 does not listen"
        );
        Self {
            server,
            client: spawn(format!(
                "exec {from} -- iperf3 -i 0 -c {} -p {port} {options}",
                testbed.ip(to)
            )),
        }
    }

    /// Waits for the end. Returns the payload that the server got in each 0.1 s, in bit/s.
    pub fn received(mut self) -> Vec<f64> {
        let lines = BufReader::new(self.server.stdout.take().expect("it is piped"))
            .lines()
            .map_while(Result::ok);
        let rate = |line: String| {
            Some(line.split_once(" Kbits/sec")?.0.rsplit(' ').next()?.parse::<f64>().ok()? * 1e3)
        };
        lines.take_while(|line| !line.starts_with("- - -")).filter_map(rate).collect()
    }
}

impl Drop for Iperf {
    fn drop(&mut self) {
        for child in [&mut self.client, &mut self.server] {
            _ = child.kill();
            _ = child.wait();
        }
    }
}
