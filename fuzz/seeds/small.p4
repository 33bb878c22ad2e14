// The source of pipeline/small.json: one of everything, in few bytes, which fuzzes far faster than
// the bundled programs do.

#include <core.p4>
#include <v1model.p4>

header h_t { bit<4> a; bit<12> b; bit<16> sum; bit<128> c; }
struct headers_t { h_t h; h_t g; }
struct meta_t { @field_list(1) bit<16> m; }

parser P(packet_in p, out headers_t hdr, inout meta_t meta, inout standard_metadata_t std) {
    state start {
        p.extract(hdr.h);
        verify(hdr.h.a != 15, error.NoMatch);
        transition select(hdr.h.a, hdr.h.b) { (0, 1 &&& 1): g; default: accept; }
    }
    state g { p.extract(hdr.g); transition accept; }
}

control V(inout headers_t hdr, inout meta_t meta) {
    apply { verify_checksum(hdr.h.isValid(), { hdr.h.c }, hdr.h.sum, HashAlgorithm.csum16); }
}

control I(inout headers_t hdr, inout meta_t meta, inout standard_metadata_t std) {
    register<bit<16>>(4) r;
    meter(4, MeterType.bytes) k;
    action go(bit<9> port) { if (port > 1) { std.egress_spec = port; } }
    action stop() { mark_to_drop(std); exit; }
    table t {
        key = { hdr.h.a : exact; }
        actions = { go; stop; }
        const entries = { 0 : go(2); 1 : stop(); }
    }
    apply {
        if (t.apply().hit && hdr.h.b < 300) {
            r.read(meta.m, (bit<32>) hdr.h.a);
            r.write(1, meta.m |+| ~hdr.h.sum >> 2);
            clone_preserving_field_list(CloneType.I2E, 1, 1);
        } else {
            k.execute_meter(2, hdr.h.a);
            hdr.g = hdr.h;
        }
    }
}

control E(inout headers_t hdr, inout meta_t meta, inout standard_metadata_t std) {
    apply { hdr.g.setValid(); hdr.g.c = hdr.h.c * 3 - 1 << hdr.h.a; }
}

control U(inout headers_t hdr, inout meta_t meta) {
    apply { update_checksum_with_payload(true, { 8w1, hdr.g.c }, hdr.h.sum, HashAlgorithm.csum16); }
}

control D(packet_out p, in headers_t hdr) {
    apply { p.emit(hdr); }
}

V1Switch(P(), V(), I(), E(), U(), D()) main;
