// Parsing, checksums and deparsing.

error { BadIpv4Header }

parser Parse(packet_in packet, out headers_t hdr, inout metadata_t meta,
             inout standard_metadata_t std) {
    state start {
        // Only the CPU port can carry a command, so no host can forge one.
        transition select(std.ingress_port) {
            CPU_PORT: command;
            default: ethernet;
        }
    }

    state command {
        packet.extract(hdr.command);
        transition ethernet;
    }

    state ethernet {
        packet.extract(hdr.ethernet);
        transition select(hdr.ethernet.ether_type) {
            ETHERTYPE_IPV4: ipv4;
            ETHERTYPE_ARP: arp;
            default: accept;
        }
    }

    state arp {
        packet.extract(hdr.arp);
        transition accept;
    }

    state ipv4 {
        packet.extract(hdr.ipv4);
        verify(hdr.ipv4.version == 4 && hdr.ipv4.ihl == 5, error.BadIpv4Header);
        transition select(hdr.ipv4.fragment_offset, hdr.ipv4.protocol) {
            (0, PROTOCOL_TCP): tcp;
            (0, PROTOCOL_UDP): udp;
            default: accept;
        }
    }

    state tcp {
        packet.extract(hdr.ports);
        transition accept;
    }

    state udp {
        packet.extract(hdr.ports);
        packet.extract(hdr.udp);
        transition select(hdr.ports.destination) {
            RM_PORT: rm;
            DATA_PORT: data;
            default: accept;
        }
    }

    state rm {
        packet.extract(hdr.rm);
        meta.claimed = hdr.rm.flow;
        transition accept;
    }

    state data {
        packet.extract(hdr.data);
        meta.claimed = hdr.data.flow;
        transition accept;
    }
}

// Hosts check the checksums.
control VerifyChecksums(inout headers_t hdr, inout metadata_t meta) {
    apply {}
}

control UpdateChecksums(inout headers_t hdr, inout metadata_t meta) {
    apply {
        update_checksum(hdr.ipv4.isValid(),
            { hdr.ipv4.version, hdr.ipv4.ihl, hdr.ipv4.dscp, hdr.ipv4.ecn, hdr.ipv4.total_length,
              hdr.ipv4.identification, hdr.ipv4.flags, hdr.ipv4.fragment_offset, hdr.ipv4.ttl,
              hdr.ipv4.protocol, hdr.ipv4.source, hdr.ipv4.destination },
            hdr.ipv4.checksum, HashAlgorithm.csum16);
        update_checksum_with_payload(hdr.rm.isValid(),
            { hdr.ipv4.source, hdr.ipv4.destination, 8w0, hdr.ipv4.protocol, hdr.udp.length,
              hdr.ports.source, hdr.ports.destination, hdr.udp.length,
              hdr.rm.version, hdr.rm.protocol, hdr.rm.reserved, hdr.rm.notice, hdr.rm.grant,
              hdr.rm.change, hdr.rm.end, hdr.rm.start, hdr.rm.backward, hdr.rm.hop, hdr.rm.flow,
              hdr.rm.sequence, hdr.rm.cr, hdr.rm.mr, hdr.rm.er,
              hdr.rm.word0, hdr.rm.word1, hdr.rm.word2, hdr.rm.word3 },
            hdr.udp.checksum, HashAlgorithm.csum16);
    }
}

control Deparse(packet_out packet, in headers_t hdr) {
    apply {
        packet.emit(hdr.report);
        packet.emit(hdr.ethernet);
        packet.emit(hdr.arp);
        packet.emit(hdr.ipv4);
        packet.emit(hdr.ports);
        packet.emit(hdr.udp);
        packet.emit(hdr.rm);
        packet.emit(hdr.data);
    }
}
