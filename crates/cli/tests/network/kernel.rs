//! Whole networks of kernel switches.

use std::net::UdpSocket;
use std::process::Command;
use std::time::Duration;

use serde_json::Value;
use tidemark_testbed::{Iperf, Namespace, Place, error, eventually, items};

use crate::{THREE_NODE, testbed};

/// One link without delay, which is a veth pair on any kernel.
const FAST: &str = "link = [{between = ['a', 'b'], capacity = '1Gbps', delay = '0s'}]
    flow = [{name = 'f', path = ['a', 'b'], min = '100Mbps', match = 'udp:5201'},
            {name = 'g', path = ['a', 'b'], min = '100Mbps', peak = '100Mbps', match = 'tcp:5201'}]";

#[test]
fn a_killed_switch_forwards_on_and_its_successor_takes_over() {
    if !Place::Kernel.is_available(&[]) {
        return;
    }
    let (_turn, mut net) = testbed();
    net.write("fast.toml", FAST);
    net.up(Place::Kernel, "fast.toml").settles(0.01);
    let address = (net.ip("f-dst"), 5201);
    let receiver = Namespace::of(net.pid("f-dst")).run(|| UdpSocket::bind(&address)).unwrap();
    let sender = Namespace::of(net.pid("f-src")).run(|| UdpSocket::bind("0.0.0.0:0")).unwrap();
    receiver.set_read_timeout(Some(Duration::from_secs(30))).unwrap();
    // Each datagram is awaited before the next is sent, so no queue can be to blame for a loss.
    std::thread::scope(|scope| {
        let restarting = scope.spawn(|| {
            for (switch, min) in [("a", 200.0), ("b", 300.0)] {
                net.kill(switch);
                // Only a switch that the controller can write to again grants the new minimum.
                net.ok(&format!("flow set g --min {min}Mbps --peak {min}Mbps"));
                eventually(|| {
                    let flow = net.flow("g");
                    (error(&flow, "rate_bps", min * 1e6) < 0.001)
                        .then_some(())
                        .ok_or(flow.to_string())
                });
            }
        });
        while !restarting.is_finished() {
            sender.send_to(b"there", &address).unwrap();
            receiver.recv(&mut [0; 8]).expect("no datagram is lost");
            std::thread::sleep(Duration::from_micros(50));
        }
    });
}

#[test]
fn links_without_delay_are_shaped_in_the_kernel_and_their_captures_count_every_frame() {
    if !Place::Kernel.is_available(&["iperf3", "tc"]) {
        return;
    }
    let (_turn, mut net) = testbed();
    net.write("fast.toml", FAST);
    net.up(Place::Kernel, "fast.toml --out out").settles(0.01);
    let trunk = format!("tm{:x}-1-1", net.supervisor.as_ref().unwrap().id() % 0x10_0000);
    let is_shaped_to = |rate: &str| {
        let shown = Command::new("tc").args(["class", "show", "dev", &trunk]).output().unwrap();
        let shown = String::from_utf8(shown.stdout).unwrap();
        shown.contains(&format!("7471:1 root rate {rate}")).then_some(()).ok_or(shown)
    };
    eventually(|| is_shaped_to("1050Mbit"));
    net.ok("link set a b --capacity 2Gbps");
    eventually(|| is_shaped_to("2100Mbit"));
    Iperf::start(&net, ["g-src", "g-dst"], 5201, "-n 10M").received();
    net.down();

    let mut capture =
        pcap_file::pcap::PcapReader::new(std::fs::File::open(net.path("out/g-dst.pcap")).unwrap())
            .unwrap();
    let lengths: Vec<_> =
        std::iter::from_fn(|| Some(capture.next_packet()?.unwrap().orig_len())).collect();
    // A packet of several full frames is a multiple of 1,514 bytes only with all of their headers.
    assert!(lengths.iter().any(|&length| length > 1514 && length % 1514 == 0), "{lengths:?}");
    assert!(net.path("out/report.html").exists());
}

/// What the guest does. It has this machine's files, read-only, and no network.
const INIT: &str = r#"#!/busybox sh
/busybox mkdir -p /bin /host; /busybox --install -s /bin
# One that needs a later one loads in the next round.
for module in /modules/* /modules/* /modules/*; do insmod $module 2> /errors; done
mount -t 9p -o ro,trans=virtio,version=9p2000.L,cache=loose,msize=512000 host /host
for kind in proc:proc sysfs:sys devtmpfs:dev tmpfs:run tmpfs:tmp; do
    mount -t ${kind%:*} none /host/${kind#*:}
done
mkdir /host/dev/pts; mount -t devpts none /host/dev/pts
cp /tidemark /guest.sh /host/tmp; ip link set lo up
PATH=/usr/sbin:/usr/bin:/sbin:/bin exec switch_root /host /bin/sh /tmp/guest.sh
"#;

const GUEST: &str = r#"cd /tmp
say() { echo "RESULT $1 $(tr -d '\n' < said)"; }
uname -r > said; say kernel
(until tc qdisc | grep netem > netem; do sleep 3; done) &
./tidemark run three-node --on mininet --switch kernel --scale 0.1 --duration 6s --json > said; say gmm
cp netem said; say netem
printf "link = [{between = ['a', 'b'], capacity = '1Mbps'}]\nflow = [{name = 'f', path = ['a', 'b']}]" > one.toml
for protocol in mr-asap b-neck stochastic aggregate; do
    ./tidemark run one.toml --on mininet --switch kernel --protocol $protocol --duration 2s --json > said
    say $protocol
done
echo o > /proc/sysrq-trigger; sleep 60
"#;

/// A kernel may have some of them built in.
const MODULES: &str = "virtio virtio_ring virtio_pci_legacy_dev virtio_pci_modern_dev virtio_pci netfs \
    fscache 9pnet 9pnet_virtio 9p veth tun sch_ingress cls_bpf sch_htb sch_tbf sch_netem";

#[test]
#[ignore = "boots another kernel under QEMU, which takes minutes"]
fn every_program_loads_and_three_node_converges_on_another_kernel() {
    let Some(package) = std::env::var_os("TIDEMARK_KERNEL") else {
        return tidemark_skip::skip("needs TIDEMARK_KERNEL, the .deb of a Linux image");
    };
    if !Place::Mininet.is_available(&["qemu-system-x86_64", "busybox", "cpio", "dpkg"]) {
        return;
    }
    let (_turn, net) = testbed();
    net.write("init", INIT).write("guest.sh", GUEST);
    let boot = format!(
        r#"dpkg -x "$0" image; mkdir -p root/modules
        for module in {MODULES}; do
            find image -name "$module.ko*" -exec cp {{}} root/modules \;
        done
        chmod +x init; cp init guest.sh "$(command -v busybox)" "$1" root
        (cd root; find . | cpio --quiet -o -H newc) > initrd
        timeout 1200 qemu-system-x86_64 -m 2G -nographic -no-reboot -nic none -initrd initrd \
            -kernel image/boot/vmlinuz-* -append 'console=ttyS0 quiet panic=-1' \
            -virtfs local,path=/,mount_tag=host,security_model=none,readonly=on,multidevs=remap"#
    );
    let mut shell = Command::new("sh");
    shell.args(["-ec", &boot]).arg(std::fs::canonicalize(package).unwrap());
    let output =
        shell.arg(env!("CARGO_BIN_EXE_tidemark")).current_dir(net.path("")).output().unwrap();
    let console = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    println!("{console}");
    let said = |what: &str| {
        let line = console.lines().find_map(|line| line.split_once(&format!("RESULT {what} ")));
        line.unwrap_or_else(|| panic!("the guest did not get to {what}")).1
    };
    let result = |protocol| serde_json::from_str::<Value>(said(protocol)).expect(protocol);
    for protocol in ["mr-asap", "b-neck", "stochastic", "aggregate"] {
        assert!(result(protocol)["flows"][0]["delivered_bps"].as_u64() > Some(0), "{protocol}");
    }
    let gmm = result("gmm");
    assert_eq!((&gmm["converged"], items(&gmm, "flows").len()), (&true.into(), 4));
    for (flow, mbps) in items(&gmm, "flows").iter().zip(THREE_NODE) {
        assert!(error(flow, "rate_bps", mbps * 1e5) < 0.001, "{flow}");
    }
    assert!(said("netem").contains("delay 5ms"));
}

#[test]
#[ignore = "takes minutes"]
fn every_protocol_settles_on_the_papers_networks_in_the_kernel() {
    if !Place::Kernel.is_available(&[]) {
        return;
    }
    for scenario in ["peer-to-peer", "three-node", "chain", "mesh", "unmarking-cycle", "weights"] {
        for protocol in ["gmm", "mr-asap", "b-neck", "stochastic", "aggregate"] {
            let (_turn, mut net) = testbed();
            let tolerance =
                if ["stochastic", "aggregate"].contains(&protocol) { 0.05 } else { 0.001 };
            let took = net
                .up(Place::Kernel, &format!("{scenario} --protocol {protocol}"))
                .settles(tolerance);
            println!("{scenario} under {protocol}: {took:.1?}");
        }
    }
}
