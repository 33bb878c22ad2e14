// Only a datagram's first fragment has its ports. They are remembered for the later ones, so that all
// of a datagram belongs to one flow. A fragment that overtakes the first has the ports 0.

const bit<32> DATAGRAMS = 16384;

// A hash of the datagram's identity, then its source port and its destination port.
register<bit<64>>(DATAGRAMS) datagram_ports;

control FindPorts(in headers_t hdr, inout metadata_t meta) {
    bit<32> datagram;

    apply {
        if (hdr.ipv4.isValid()) {
            hash(datagram, HashAlgorithm.crc32, 32w0,
                 { hdr.ipv4.source, hdr.ipv4.destination, meta.protocol, hdr.ipv4.identification },
                 32w0xffffffff);
        } else {
            hash(datagram, HashAlgorithm.crc32, 32w0,
                 { hdr.ipv6.source, hdr.ipv6.destination, meta.protocol,
                   hdr.fragment.identification },
                 32w0xffffffff);
        }
        if (hdr.ports.isValid()) {
            datagram_ports.write(datagram & (DATAGRAMS - 1),
                                 datagram ++ meta.source_port ++ meta.destination_port);
        } else {
            bit<64> known;
            datagram_ports.read(known, datagram & (DATAGRAMS - 1));
            if (known[63:32] == datagram) {
                meta.source_port = known[31:16];
                meta.destination_port = known[15:0];
            }
        }
        // Our own packets are never fragmented, and no other may use their ports.
        if (hdr.ipv4.isValid() && meta.protocol == PROTOCOL_UDP
                && (meta.destination_port == RM_PORT || meta.destination_port == DATA_PORT)) {
            drops_by_cause.count(DROP_INVALID);
            exit;
        }
    }
}
