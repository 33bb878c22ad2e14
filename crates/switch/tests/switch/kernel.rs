//! What only real interfaces show of the kernel switch: offloads, several cores, and the machine's
//! own traffic. The differential test has the rest.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream, UdpSocket};
use std::os::fd::AsRawFd;
use std::thread;
use std::time::Duration;

use nix::sys::socket::{ControlMessage, MsgFlags, SockaddrIn, sendmsg, setsockopt, sockopt};
use tidemark_proto::p4::v1::entity::Entity;
use tidemark_proto::p4::v1::update::Type;
use tidemark_proto::p4::v1::{self, CounterEntry, Index, MeterConfig, MeterEntry};
use tidemark_switch::{Device, Kernel, KernelPort, LoadError, check_for_kernel};
use tidemark_testbed::Namespace;

use crate::client::{PATIENCE, update};
use crate::script::{Step, script};
use crate::{gmm, skip, test_file, who_has};

/// Says that the test is skipped if this machine cannot run one.
pub fn without_ports() -> Option<Kernel> {
    tidemark_ebpf::lack().map(tidemark_skip::skip).is_none().then(|| Kernel::open(&[]).unwrap())
}

/// 10.0.0.1 and 10.0.0.2, and `offloads.p4` between them.
struct Bench {
    hosts: [Namespace; 2],
    machine: Namespace,
    kernel: Kernel,
    device: Device,
    ids: [u32; 2],
}

impl Bench {
    /// `before` is run on the switch's machine before the switch starts.
    fn new(before: &str) -> Option<Self> {
        without_ports()?;
        if std::process::Command::new("ethtool").arg("--version").output().is_err() {
            skip("ethtool");
            return None;
        }
        let [machine, hosts @ ..] = [(); 3].map(|()| Namespace::new().unwrap());
        for (number, host) in (1..).zip(&hosts) {
            machine.join(&format!("p{number}"), host, "eth0");
            host.shell(&format!(
                "ip address add 10.0.0.{number}/24 dev eth0; ip link set eth0 address 2:0:0:0:0:{number}
                 ip neighbour add 10.0.0.{other} lladdr 2:0:0:0:0:{other} dev eth0",
                other = 3 - number
            ));
        }
        machine.shell(before);
        let pipeline = tidemark_p4::load(test_file("data/offloads.json")).unwrap();
        let (kernel, device) = machine.run(|| {
            let port = |number| KernelPort { number, interface: format!("p{number}"), rate: None };
            let kernel = Kernel::open(&[1, 2].map(port)).unwrap();
            let mut device = kernel.device(&pipeline).unwrap();
            device.activate().unwrap();
            (kernel, device)
        });
        let info = &pipeline.p4info;
        let ids = [&info.counters[0].preamble, &info.meters[0].preamble];
        Some(Self { hosts, machine, kernel, device, ids: ids.map(|it| it.as_ref().unwrap().id) })
    }

    fn socket(&self, host: usize, port: u16) -> UdpSocket {
        let socket = self.hosts[host].run(|| UdpSocket::bind(("0.0.0.0", port))).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        setsockopt(&socket, sockopt::RcvBufForce, &(256 << 20)).unwrap();
        socket
    }

    /// The packets and bytes that have come by port 1.
    fn counted(&self) -> (i64, i64) {
        let cell =
            CounterEntry { counter_id: self.ids[0], index: Some(Index { index: 1 }), data: None };
        let read = self.device.read(&v1::Entity { entity: Some(Entity::CounterEntry(cell)) });
        let Some(Entity::CounterEntry(cell)) = read.unwrap().remove(0).entity else { panic!() };
        cell.data.map(|data| (data.packet_count, data.byte_count)).unwrap()
    }
}

/// Sends 10 datagrams of 1,000 bytes and one of 100 as one packet.
fn send_segments(socket: &UdpSocket) {
    let (to, size) = (SockaddrIn::new(10, 0, 0, 2, 7), [ControlMessage::UdpGsoSegments(&1000)]);
    let payload = [std::io::IoSlice::new(&[0; 10_100])];
    sendmsg(socket.as_raw_fd(), &payload, &size, MsgFlags::empty(), Some(&to)).unwrap();
}

#[test]
fn counters_registers_and_meters_allow_for_every_segment() {
    let Some(mut bench) = Bench::new("") else { return };
    let (sender, receiver) = (bench.socket(0, 0), bench.socket(1, 7));
    let on_the_wire = 10_100 + 11 * 42;
    // Two packets empty this bucket, but it would still let a frame through had they paid for less.
    let config = MeterConfig { cir: 0, cburst: 2 * on_the_wire + 500, pir: 0, pburst: 1 << 30 };
    let cell = MeterEntry {
        meter_id: bench.ids[1],
        index: Some(Index { index: 1 }),
        config: Some(config),
    };
    bench.device.write(&update(Type::Modify, Entity::MeterEntry(cell))).unwrap();
    (0..3).for_each(|_| send_segments(&sender));
    sender.send_to(b"end", "10.0.0.2:7").unwrap();
    let lengths = std::iter::repeat_with(|| receiver.recv(&mut [0; 2000]).unwrap());
    assert_eq!(lengths.take_while(|&length| length != 3).count(), 22);
    assert_eq!(bench.counted(), (34, 3 * on_the_wire + 45));
    assert_eq!(bench.device.register("total", 1), Some(3 * on_the_wire as u128 + 45));
}

#[test]
fn tcp_is_counted_as_the_frames_that_leave_and_takes_no_lock() {
    // Port 2 cuts packets into frames, and its far end counts those.
    let Some(bench) = Bench::new("ethtool -K p2 tx off") else { return };
    let listener = bench.hosts[1].run(|| TcpListener::bind("10.0.0.2:80")).unwrap();
    let mut client = bench.hosts[0].run(|| TcpStream::connect("10.0.0.2:80")).unwrap();
    let writing = thread::spawn(move || client.write_all(&vec![7; 2_000_000]).map(|()| client));
    let (mut server, mut received) = (listener.accept().unwrap().0, vec![0; 2_000_000]);
    server.read_exact(&mut received).unwrap();
    let _client = writing.join().unwrap().unwrap();
    let received_by = |namespace: &Namespace, interface: &str| {
        let table = namespace.shell(&format!("grep {interface}: /proc/net/dev"));
        let numbers: Vec<i64> = table.split_whitespace().flat_map(str::parse).collect();
        (numbers[1], numbers[0])
    };
    tidemark_testbed::eventually(|| {
        let (counted, arrived) = (bench.counted(), received_by(&bench.hosts[1], "eth0"));
        (counted == arrived).then_some(()).ok_or(format!("{counted:?} and {arrived:?}"))
    });
    assert!(received_by(&bench.machine, "p1").0 < bench.counted().0 / 2, "there was no offload");
    assert_eq!(bench.device.locks_taken(), Some(0));
}

#[test]
fn checksums_are_right_whether_or_not_the_sender_left_them_to_its_device() {
    // Port 2 finishes what is unfinished, and the receiver believes nothing.
    let Some(bench) = Bench::new("ethtool -K p2 tx off") else { return };
    bench.hosts[1].shell("ethtool -K eth0 rx off");
    let (sender, receiver) = (bench.socket(0, 0), bench.socket(1, 9000));
    for offload in ["on", "off"] {
        bench.hosts[0].shell(&format!("ethtool -K eth0 tx {offload}"));
        for length in [16, 17, 19, 1001] {
            sender.send_to(&vec![0xa5; length], "10.0.0.2:9000").unwrap();
            let (received, from) = receiver.recv_from(&mut [0; 2000]).expect(offload);
            assert_eq!((received, from.ip()), (length, [10, 0, 0, 77].into()));
        }
    }
}

#[test]
fn a_packets_register_updates_are_atomic_on_all_cores() {
    const EACH: u64 = 20_000;
    let Some(bench) = Bench::new("") else { return };
    let receiver = bench.socket(1, 9000);
    thread::scope(|scope| {
        for sender in [(); 4].map(|()| bench.socket(0, 0)) {
            scope.spawn(move || {
                (0..EACH).for_each(|_| _ = sender.send_to(&[0; 16], "10.0.0.2:9000"))
            });
        }
    });
    // A busy machine may lose some on the way, but no number may be given twice.
    receiver.set_read_timeout(Some(Duration::from_millis(200))).unwrap();
    let (mut numbers, mut datagram) = (Vec::new(), [[0; 8]; 2]);
    while receiver.recv(datagram.as_flattened_mut()).is_ok() {
        assert_eq!(datagram[0], datagram[1]);
        numbers.push(datagram[0]);
    }
    let received = numbers.len();
    numbers.sort();
    numbers.dedup();
    assert!(numbers.len() == received && received as u64 > EACH, "{} of {received}", numbers.len());
    let (packets, bytes) = bench.counted();
    assert_eq!(bench.device.register("total", 1), Some(bytes as u128));
    assert_eq!(bench.device.register("numbers", 0), bench.device.locks_taken().map(u128::from));
    assert!(packets >= received as i64);
}

#[test]
fn the_machine_keeps_its_own_traffic_and_its_own_settings() {
    let own = "ip address add 10.0.0.9/24 dev p1; ip link set p2 promisc on
        tc qdisc add dev p2 root handle 5: pfifo; tc qdisc add dev p2 clsact
        tc filter add dev p2 egress u32 match u32 0 0 flowid 1:1";
    let Some(bench) = Bench::new(own) else { return };
    let _listener = bench.machine.run(|| TcpListener::bind("10.0.0.9:22")).unwrap();
    // This takes ARP too, of which the program gets a copy.
    bench.hosts[0].run(|| TcpStream::connect("10.0.0.9:22")).unwrap();
    assert_eq!(bench.counted().0, 1);

    let settings = |port| {
        let show = format!(
            "ip link show {port}; tc qdisc show dev {port}; tc filter show dev {port} ingress"
        );
        let text = bench.machine.shell(&show);
        ["PROMISC", "pfifo_fast 7471:", "pfifo 5:", "clsact", "tidemark"]
            .map(|it| text.contains(it))
    };
    assert_eq!(settings("p1"), [true, true, false, true, true]);
    assert_eq!(settings("p2"), [true, false, true, true, true]);
    let second = [KernelPort { number: 1, interface: "p1".into(), rate: None }];
    let refusal = bench.machine.run(|| Kernel::open(&second)).err().unwrap();
    assert_eq!(refusal.to_string(), "port 1 on p1: another Tidemark switch is running on it");
    bench.machine.run(|| bench.kernel.close());
    assert_eq!(settings("p1"), [false; 5]);
    assert_eq!(settings("p2"), [true, false, true, true, false]);
}

#[test]
fn no_bundled_program_locks_for_data() {
    let Some(kernel) = without_ports() else { return };
    for pipeline in tidemark_p4::names().filter_map(tidemark_p4::bundled) {
        let (mut device, mut forwarded) = (kernel.device(&pipeline).unwrap(), 0);
        // All but commands and RM packets, so fragments too.
        let is_data = |(port, frame): &&(u16, Vec<u8>)| {
            *port < 100 && !frame.windows(2).any(|bytes| bytes == 7470_u16.to_be_bytes())
        };
        for step in script(&pipeline.p4info, 0, 6, 1000) {
            match step {
                Step::Write(updates) => updates.iter().for_each(|update| _ = device.write(update)),
                Step::Frames(frames) => frames.iter().filter(is_data).for_each(|(port, frame)| {
                    forwarded += device.process(*port, frame, Duration::ZERO).len();
                }),
                _ => {}
            }
        }
        assert!(forwarded > 10 && device.locks_taken() == Some(0), "{}", pipeline.name);
    }
}

#[test]
fn an_edit_to_the_program_changes_what_the_kernel_does() {
    let Some(kernel) = without_ports() else { return };
    let mut pipeline = tidemark_p4::load(test_file("data/offloads.json")).unwrap();
    let port_of = |pipeline: &_| {
        kernel.device(pipeline).unwrap().process(1, &who_has(1), Duration::ZERO)[0].0
    };
    assert_eq!(port_of(&pipeline), 2);
    // `std.ingress_port ^ 3`
    pipeline.json = pipeline.json.replace(r#""op":"^""#, r#""op":"+""#).into();
    assert_eq!(port_of(&pipeline), 4);
}

#[test]
fn what_cannot_be_compiled_is_refused_by_name() {
    let mut pipeline = tidemark_p4::load(test_file("data/matching.json")).unwrap();
    assert_eq!((check_for_kernel(&pipeline), check_for_kernel(&gmm())), (Ok(()), Ok(())));
    let mut program: serde_json::Value = serde_json::from_str(&pipeline.json).unwrap();
    let tables = program["pipelines"][0]["tables"].as_array_mut().unwrap();
    let rules = tables.iter_mut().find(|table| table["name"] == "OnArrival.rules").unwrap();
    rules["key"][0]["match_type"] = "range".into();
    pipeline.json = program.to_string().into();
    let what = "the `range` key of over 64 bits in the table `OnArrival.rules`";
    assert_eq!(check_for_kernel(&pipeline), Err(LoadError::NotInKernel(what.into())));
}
