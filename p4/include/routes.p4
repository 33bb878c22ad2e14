// Which flow a packet belongs to, and the way for packets that belong to none.

// Counts the hop, and sets the packet's priority on the next link.
control PassOn(inout headers_t hdr, in bit<6> dscp) {
    apply {
        if (hdr.ipv4.isValid()) {
            hdr.ipv4.ttl = hdr.ipv4.ttl - 1;
            hdr.ipv4.dscp = dscp;
        } else {
            hdr.ipv6.hop_limit = hdr.ipv6.hop_limit - 1;
            hdr.ipv6.dscp = dscp;
        }
    }
}

control Classify(in headers_t hdr, inout metadata_t meta, in standard_metadata_t std) {
    // Ethernet, IPv6, and TCP with all of its options.
    const bit<32> LONGEST_ACK = 14 + 40 + 60;
    const bit<32> FILTERS = 4 * SLOTS;

    @name(".is_flow") action is_flow(flow_id_t flow_id) {
        meta.claimed = flow_id;
    }

    // TCP's acknowledgements are no flow's packets, but must not starve.
    @name(".is_reverse_of") action is_reverse_of(flow_id_t flow_id) {
        if (std.packet_length <= LONGEST_ACK) {
            meta.claimed = flow_id;
            meta.is_ack = true;
        }
    }

    // Users' own traffic.
    @name(".filters") table filters {
        key = {
            hdr.ipv4.source       : ternary @name("source");
            hdr.ipv4.destination  : ternary @name("destination");
            meta.protocol         : ternary @name("protocol");
            meta.source_port      : range   @name("source_port");
            meta.destination_port : range   @name("destination_port");
        }
        actions = { is_flow; is_reverse_of; @defaultonly NoAction; }
        size = FILTERS;
    }

    @name(".filters6") table filters6 {
        key = {
            hdr.ipv6.source       : ternary @name("source");
            hdr.ipv6.destination  : ternary @name("destination");
            meta.protocol         : ternary @name("protocol");
            meta.source_port      : range   @name("source_port");
            meta.destination_port : range   @name("destination_port");
        }
        actions = { is_flow; is_reverse_of; @defaultonly NoAction; }
        size = FILTERS;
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
        } else if (!hdr.data.isValid() && !hdr.rm.isValid()) {
            if (meta.is_fragment) {
                FindPorts.apply(hdr, meta);
            }
            if (hdr.ipv4.isValid()) {
                filters.apply();
            } else if (hdr.ipv6.isValid() && !hdr.discovery.isValid()) {
                filters6.apply();
            }
        }
        if (meta.claimed != 0) {
            flows.apply();
        }
    }
}

// ARP and neighbor solicitations go by the address that they ask about, so nothing is flooded.
control RouteOthers(inout headers_t hdr, inout standard_metadata_t std) {
    ipv4_addr_t address;
    ipv6_addr_t address6;

    @name(".send_to") action send_to(port_t port) {
        std.egress_spec = port;
    }

    // Hosts send to groups unasked, and nobody misses those packets.
    @name(".no_route") action no_route() {
        if (hdr.ethernet.destination[40:40] == 0) {
            drops_by_cause.count(DROP_NO_ROUTE);
        }
    }

    @name(".hosts") table hosts {
        key = { address : lpm @name("address"); }
        actions = { send_to; @defaultonly no_route; }
        const default_action = no_route;
        size = SLOTS;
    }

    @name(".hosts6") table hosts6 {
        key = { address6 : lpm @name("address"); }
        actions = { send_to; @defaultonly no_route; }
        const default_action = no_route;
        size = SLOTS;
    }

    apply {
        address = hdr.arp.isValid() ? hdr.arp.target_ip : hdr.ipv4.destination;
        address6 = hdr.ipv6.destination;
        if (hdr.discovery.isValid()) {
            // Hosts take these only if the hop limit is untouched.
            hdr.ipv6.dscp = DSCP_OTHER;
            if (hdr.icmpv6.type == SOLICITATION) {
                address6 = hdr.discovery.target;
            }
        } else {
            PassOn.apply(hdr, DSCP_OTHER);
        }
        if (hdr.ipv6.isValid()) {
            hosts6.apply();
        } else {
            hosts.apply();
        }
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
