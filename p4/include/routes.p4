// Which flow a packet belongs to, and the way for packets that belong to none.

control Classify(in headers_t hdr, inout metadata_t meta) {
    @name(".is_flow") action is_flow(flow_id_t flow_id) {
        meta.claimed = flow_id;
    }

    // Users' own traffic.
    @name(".matches") table matches {
        key = {
            hdr.ipv4.source       : exact @name("source");
            hdr.ipv4.destination  : exact @name("destination");
            hdr.ipv4.protocol     : exact @name("protocol");
            hdr.ports.destination : exact @name("port");
        }
        actions = { is_flow; @defaultonly NoAction; }
        size = SLOTS;
    }

    @name(".admitted") action admitted(port_t in_port, port_t out_port, bit<8> index, bit<8> hops,
                                       bit<1> background, rate_t base, rate_t min, rate_t peak,
                                       weight_t weight, slot_t slot, rate_t lent, bit<32> cell) {
        meta.flow = { meta.claimed, slot & (SLOTS - 1), in_port, out_port,
                      (bit<32>) out_port, index, hops, background, base, min, peak, weight,
                      lent, cell };
    }

    @name(".flows") table flows {
        key = { meta.claimed : exact @name("flow"); }
        actions = { admitted; @defaultonly NoAction; }
        size = SLOTS;
    }

    apply {
        if (hdr.command.isValid()) {
            meta.claimed = hdr.command.flow;
        } else if (hdr.ports.isValid() && !hdr.data.isValid() && !hdr.rm.isValid()) {
            matches.apply();
        }
        if (meta.claimed != 0) {
            flows.apply();
        }
    }
}

// ARP goes by the address that it asks about, so nothing is flooded and loops do no harm.
control RouteOthers(inout headers_t hdr, inout standard_metadata_t std) {
    // Acknowledgements of flows' TCP traffic are no flow's packets, but must not starve.
    const bit<16> ACK_LENGTH = 100;
    ipv4_addr_t address;

    @name(".send_to") action send_to(port_t port) {
        std.egress_spec = port;
    }

    @name(".hosts") table hosts {
        key = { address : exact @name("address"); }
        actions = { send_to; @defaultonly NoAction; }
        size = SLOTS;
    }

    apply {
        if (hdr.arp.isValid()) {
            address = hdr.arp.target_ip;
        } else {
            address = hdr.ipv4.destination;
            bool is_ack = hdr.ipv4.protocol == PROTOCOL_TCP && hdr.ipv4.total_length <= ACK_LENGTH;
            hdr.ipv4.dscp = is_ack ? DSCP_ACK : DSCP_OTHER;
        }
        hosts.apply();
    }
}

// The controller sends probes over links between switches, to learn whether they work.
control ReceiveProbe(inout metadata_t meta, in standard_metadata_t std) {
    @name(".is_trunk") action is_trunk() {
        meta.op = OP_PROBE;
        meta.port = (bit<16>) std.ingress_port;
        meta.hand_over = true;
    }

    @name(".trunks") table trunks {
        key = { std.ingress_port : exact @name("port"); }
        actions = { is_trunk; @defaultonly NoAction; }
        size = PORTS;
    }

    apply {
        trunks.apply();
    }
}
