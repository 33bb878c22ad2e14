// Every kind of key, counter and hash, and a varbit. The results go into the packet, to be compared
// with BMv2's. It stands alone, and answers each command as the bundled programs answer a sweep.

#include <core.p4>
#include <v1model.p4>

const bit<9> CPU_PORT = 510;

@controller_header("packet_out")
header command_t { bit<8> op; bit<16> port; bit<32> flow; bit<64> a; bit<64> b; bit<64> c; }
@controller_header("packet_in")
header report_t { bit<8> op; bit<16> port; bit<32> flow; bit<64> a; bit<64> b; bit<64> c; }

header ethernet_t { bit<48> destination; bit<48> source; bit<16> ether_type; }
header ipv4_t {
    bit<4> version; bit<4> ihl; bit<8> tos; bit<16> length; bit<32> fragment; bit<8> ttl;
    bit<8> protocol; bit<16> checksum; bit<32> source; bit<32> destination;
}
header options_t { varbit<256> options; }
header ipv6_t {
    bit<32> first; bit<16> length; bit<8> protocol; bit<8> hops; bit<128> source;
    bit<128> destination;
}
header ports_t { bit<16> source; bit<16> destination; }
header results_t {
    bit<32> rule; bit<32> route; bit<8> fixed; bit<8> error_code; bit<32> crc32; bit<16> crc16;
    bit<16> csum16; bit<64> identity;
}

struct headers_t {
    command_t command; report_t report; ethernet_t ethernet; results_t results; ipv4_t ipv4;
    options_t options; ipv6_t ipv6; ports_t ports;
}
struct metadata_t { bit<128> source; bit<128> destination; bit<8> protocol; }

parser Parse(packet_in packet, out headers_t hdr, inout metadata_t meta,
             inout standard_metadata_t std) {
    state start {
        transition select(std.ingress_port) { CPU_PORT: command; default: ethernet; }
    }
    state command {
        packet.extract(hdr.command);
        transition accept;
    }
    state ethernet {
        packet.extract(hdr.ethernet);
        transition select(hdr.ethernet.ether_type) { 0x0800: ipv4; 0x86dd: ipv6; default: accept; }
    }
    state ipv4 {
        packet.extract(hdr.ipv4);
        verify(hdr.ipv4.ihl >= 5, error.NoMatch);
        meta = { (bit<128>) hdr.ipv4.source, (bit<128>) hdr.ipv4.destination, hdr.ipv4.protocol };
        packet.extract(hdr.options, ((bit<32>) hdr.ipv4.ihl - 5) * 32);
        transition ports;
    }
    state ipv6 {
        packet.extract(hdr.ipv6);
        meta = { hdr.ipv6.source, hdr.ipv6.destination, hdr.ipv6.protocol };
        transition ports;
    }
    state ports {
        packet.extract(hdr.ports);
        transition accept;
    }
}

control OnArrival(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    counter(8, CounterType.packets_and_bytes) by_hash;
    counter(4, CounterType.packets) by_port;
    direct_counter(CounterType.packets_and_bytes) rule_hits;
    direct_counter(CounterType.bytes) route_hits;
    meter(8, MeterType.bytes) limit;

    action rule(bit<32> tag) { hdr.results.rule = tag; }
    action route(bit<32> tag, bit<9> port) { hdr.results.route = tag; std.egress_spec = port; }
    action note(bit<8> bits) { hdr.results.fixed = hdr.results.fixed | bits; }

    table rules {
        key = {
            meta.source           : ternary  @name("source");
            meta.destination      : lpm      @name("destination");
            meta.protocol         : optional @name("protocol");
            hdr.ports.destination : range    @name("port");
        }
        actions = { rule; @defaultonly NoAction; }
        counters = rule_hits;
        size = 24;
    }

    table routes {
        key = { std.ingress_port : exact @name("in_port"); meta.destination : lpm @name("address"); }
        actions = { route; @defaultonly NoAction; }
        counters = route_hits;
    }

    table fixed_ranges {
        key = { hdr.ports.source : range @name("port"); meta.protocol : ternary @name("protocol"); }
        actions = { note; }
        const entries = {
            (1000..30000, 6) : note(1);
            (20000..50000, 0x10 &&& 0xf0) : note(2);
            (40000..65535, _) : note(3);
        }
        const default_action = note(4);
    }

    table fixed_prefixes {
        key = { hdr.ports.source : lpm @name("port"); }
        actions = { note; }
        const entries = { 0x8000 &&& 0x8000 : note(16); 0xc000 &&& 0xe000 : note(32); }
        const default_action = note(0);
    }

    apply {
        if (hdr.command.isValid()) {
            hdr.report = { 2, 0, 0, hdr.command.a, 0, 0 };
            std.egress_spec = CPU_PORT;
            exit;
        }
        std.egress_spec = 1;
        hdr.results = { 0, 0, 0, 0, 0, 0, 0, 0 };
        if (std.parser_error == error.PacketTooShort) {
            hdr.results.error_code = 1;
        } else if (std.parser_error == error.HeaderTooShort) {
            hdr.results.error_code = 2;
        }
        if (hdr.ports.isValid()) {
            bit<32> cell;
            rules.apply();
            routes.apply();
            fixed_ranges.apply();
            fixed_prefixes.apply();
            hash(hdr.results.crc32, HashAlgorithm.crc32, 32w7,
                 { meta.source, meta.destination, hdr.ports.source }, 64w0x100000000);
            hash(hdr.results.crc16, HashAlgorithm.crc16, 16w0,
                 { meta.source[12:0], meta.protocol[2:0], 8w5, hdr.ports.source },
                 hdr.ports.destination);
            hash(hdr.results.csum16, HashAlgorithm.csum16, 16w0,
                 { meta.protocol[4:0], meta.source, hdr.ports.source }, 32w0x10000);
            hash(hdr.results.identity, HashAlgorithm.identity, 64w1,
                 { hdr.ports.source, meta.source[47:0], meta.protocol }, 64w0xffffffffffffffff);
            hash(cell, HashAlgorithm.crc32, 32w0, { hdr.ports.source }, 32w8);
            by_hash.count(cell);
            by_port.count((bit<32>) std.ingress_port & 3);
            limit.execute_meter(cell, hdr.results.error_code);
            if (hdr.ports.source[0:0] == 1) {
                hdr.options.setInvalid();
            }
        }
        // Only answers to commands have the header that the CPU port needs.
        if (std.egress_spec == CPU_PORT) {
            mark_to_drop(std);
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
            { hdr.ipv4.version, hdr.ipv4.ihl, hdr.ipv4.tos, hdr.ipv4.length, hdr.ipv4.fragment,
              hdr.ipv4.ttl, hdr.ipv4.protocol, hdr.ipv4.source, hdr.ipv4.destination,
              hdr.options.options },
            hdr.ipv4.checksum, HashAlgorithm.csum16);
    }
}

control Deparse(packet_out packet, in headers_t hdr) {
    apply {
        packet.emit(hdr.report);
        packet.emit(hdr.ethernet);
        packet.emit(hdr.results);
        packet.emit(hdr.ipv4);
        packet.emit(hdr.options);
        packet.emit(hdr.ipv6);
        packet.emit(hdr.ports);
    }
}

V1Switch(Parse(), VerifyChecksums(), OnArrival(), OnDeparture(), UpdateChecksums(), Deparse()) main;
