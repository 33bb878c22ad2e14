// Parsing, checksums and deparsing.

error { BadIpv4Header, BadIpv6Header }

const bit<3> MORE_FRAGMENTS = 1;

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
            ETHERTYPE_IPV6: ipv6;
            ETHERTYPE_ARP: arp;
            default: accept;
        }
    }

    state arp {
        packet.extract(hdr.arp);
        transition accept;
    }

    // Tidemark's own packets take the shortest way through these states.
    state ipv4 {
        packet.extract(hdr.ipv4);
        transition select(hdr.ipv4.version, hdr.ipv4.ihl, hdr.ipv4.flags, hdr.ipv4.fragment_offset,
                          hdr.ipv4.protocol) {
            (4, 5, 0 &&& MORE_FRAGMENTS, 0, PROTOCOL_UDP): udp;
            (4, 5, 0 &&& MORE_FRAGMENTS, 0, PROTOCOL_TCP): tcp;
            default: ipv4_options;
        }
    }

    state ipv4_options {
        verify(hdr.ipv4.version == 4 && hdr.ipv4.ihl >= 5, error.BadIpv4Header);
        packet.extract(hdr.options, ((bit<32>) hdr.ipv4.ihl - 5) * 32);
        meta.protocol = hdr.ipv4.protocol;
        transition select(hdr.ipv4.flags, hdr.ipv4.fragment_offset, hdr.ipv4.protocol) {
            (0 &&& MORE_FRAGMENTS, 0, PROTOCOL_UDP): udp;
            (0 &&& MORE_FRAGMENTS, 0, PROTOCOL_TCP): tcp;
            (_, 0, PROTOCOL_UDP): first_fragment;
            (_, 0, PROTOCOL_TCP): first_fragment;
            (_, _, PROTOCOL_UDP): fragment;
            (_, _, PROTOCOL_TCP): fragment;
            default: accept;
        }
    }

    // As in tcpdump, any other extension header counts as the packet's protocol.
    state ipv6 {
        packet.extract(hdr.ipv6);
        verify(hdr.ipv6.version == 6 && hdr.ipv6.hop_limit > 1, error.BadIpv6Header);
        meta.protocol = hdr.ipv6.next_header;
        transition select(hdr.ipv6.next_header) {
            PROTOCOL_TCP: ports;
            PROTOCOL_UDP: ports;
            PROTOCOL_FRAGMENT: ipv6_fragment;
            PROTOCOL_ICMPV6: icmpv6;
            default: accept;
        }
    }

    state ipv6_fragment {
        packet.extract(hdr.fragment);
        meta.protocol = hdr.fragment.next_header;
        transition select(hdr.fragment.offset, hdr.fragment.next_header) {
            (0, PROTOCOL_UDP): first_fragment;
            (0, PROTOCOL_TCP): first_fragment;
            (_, PROTOCOL_UDP): fragment;
            (_, PROTOCOL_TCP): fragment;
            default: accept;
        }
    }

    state icmpv6 {
        packet.extract(hdr.icmpv6);
        transition select(hdr.icmpv6.type) {
            SOLICITATION: discovery;
            ADVERTISEMENT: discovery;
            default: accept;
        }
    }

    state discovery {
        packet.extract(hdr.discovery);
        transition accept;
    }

    state first_fragment {
        meta.is_fragment = true;
        transition ports;
    }

    state fragment {
        meta.is_fragment = true;
        transition accept;
    }

    state tcp {
        meta.protocol = PROTOCOL_TCP;
        transition ports;
    }

    state ports {
        packet.extract(hdr.ports);
        transition note_ports;
    }

    state udp {
        packet.extract(hdr.ports);
        packet.extract(hdr.udp);
        transition select(hdr.ports.destination) {
            RM_PORT: rm;
            DATA_PORT: data;
            default: other_udp;
        }
    }

    state other_udp {
        meta.protocol = PROTOCOL_UDP;
        transition note_ports;
    }

    state note_ports {
        meta.source_port = hdr.ports.source;
        meta.destination_port = hdr.ports.destination;
        transition accept;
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
              hdr.ipv4.protocol, hdr.ipv4.source, hdr.ipv4.destination, hdr.options.options },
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
        packet.emit(hdr.options);
        packet.emit(hdr.ipv6);
        packet.emit(hdr.fragment);
        packet.emit(hdr.icmpv6);
        packet.emit(hdr.discovery);
        packet.emit(hdr.ports);
        packet.emit(hdr.udp);
        packet.emit(hdr.rm);
        packet.emit(hdr.data);
    }
}
