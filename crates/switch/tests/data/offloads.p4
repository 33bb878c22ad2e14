// Joins ports 1 and 2. It counts what it forwards, and numbers the UDP datagrams for port 9000,
// which it also moves from the source address 10.0.0.1 to 10.0.0.77.

#include <core.p4>
#include <v1model.p4>

header ethernet_t { bit<96> addresses; bit<16> ether_type; }
header ipv4_t {
    bit<72> first; bit<8> protocol; bit<16> checksum; bit<32> source; bit<32> destination;
}
header udp_t { bit<16> source; bit<16> destination; bit<16> length; bit<16> checksum; }
header number_t { bit<64> number; bit<64> twin; }

struct headers_t { ethernet_t ethernet; ipv4_t ipv4; udp_t udp; number_t number; }
struct metadata_t {}

parser Parse(packet_in packet, out headers_t hdr, inout metadata_t meta,
             inout standard_metadata_t std) {
    state start {
        packet.extract(hdr.ethernet);
        transition select(hdr.ethernet.ether_type) { 0x0800: ipv4; default: accept; }
    }
    state ipv4 {
        packet.extract(hdr.ipv4);
        transition select(hdr.ipv4.protocol) { 17: udp; default: accept; }
    }
    state udp {
        packet.extract(hdr.udp);
        transition select(hdr.udp.destination) { 9000: number; default: accept; }
    }
    state number {
        packet.extract(hdr.number);
        transition accept;
    }
}

control OnArrival(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    counter(4, CounterType.packets_and_bytes) arrived;
    meter(4, MeterType.bytes) limit;
    register<bit<64>>(4) total;
    register<bit<64>>(1) numbers;
    register<bit<64>>(1) twins;

    apply {
        bit<32> port = (bit<32>) std.ingress_port & 3;
        bit<64> bytes;
        bit<2> color;
        std.egress_spec = std.ingress_port ^ 3;
        arrived.count(port);
        total.read(bytes, port);
        total.write(port, bytes + (bit<64>) std.packet_length);
        limit.execute_meter(port, color);
        if (color != 0) {
            mark_to_drop(std);
        } else if (hdr.number.isValid()) {
            numbers.read(hdr.number.number, 0);
            twins.read(hdr.number.twin, 0);
            numbers.write(0, hdr.number.number + 1);
            twins.write(0, hdr.number.twin + 1);
            hdr.ipv4.source = 0x0a00004d;
        }
    }
}

control OnDeparture(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    apply {}
}

control VerifyChecksums(inout headers_t hdr, inout metadata_t meta) { apply {} }

control UpdateChecksums(inout headers_t hdr, inout metadata_t meta) {
    apply {
        update_checksum(hdr.ipv4.isValid(),
            { hdr.ipv4.first, hdr.ipv4.protocol, hdr.ipv4.source, hdr.ipv4.destination },
            hdr.ipv4.checksum, HashAlgorithm.csum16);
        update_checksum_with_payload(hdr.number.isValid(),
            { hdr.ipv4.source, hdr.ipv4.destination, 8w0, hdr.ipv4.protocol, hdr.udp.length,
              hdr.udp.source, hdr.udp.destination, hdr.udp.length, hdr.number.number,
              hdr.number.twin },
            hdr.udp.checksum, HashAlgorithm.csum16);
    }
}

control Deparse(packet_out packet, in headers_t hdr) {
    apply {
        packet.emit(hdr);
    }
}

V1Switch(Parse(), VerifyChecksums(), OnArrival(), OnDeparture(), UpdateChecksums(), Deparse()) main;
