// The switch around a protocol's three controls:
//
//   OnForward(rm, meta)           an RM packet is about to cross the link meta.flow.link
//   OnBackward(rm, meta)          an RM packet has come back over that link
//   OnCommand(command, rm, meta)  a packet-out with one of the protocol's ops; rm is valid if it
//                                 carries a packet, and meta.flow.id is 0 if it names no flow
//
// Each may call report(), and the first two may set meta.hand_over as well.

#include "parser.p4"
#include "routes.p4"
#include "police.p4"
#include "measure.p4"

// Sends an RM packet on, in the direction that it says.
control SendRm(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    apply {
        hdr.ipv4.dscp = DSCP_CONTROL;
        if (hdr.rm.backward == 0) {
            hdr.rm.hop = meta.flow.index + 1;
            std.egress_spec = meta.flow.out_port;
        } else {
            hdr.rm.hop = meta.flow.index;
            std.egress_spec = meta.flow.in_port;
            if (meta.flow.index == 0 && hdr.rm.grant == 1) {
                RecordGrant.apply(hdr.rm, meta);
            }
        }
    }
}

control HandleCommand(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    apply {
        meta.port = hdr.command.port;
        meta.flow.link = (bit<32>) hdr.command.port & (PORTS - 1);
        if (hdr.command.op >= 16) {
            OnCommand.apply(hdr.command, hdr.rm, meta);
        } else if (hdr.command.op == OP_SAMPLE) {
            Sample.apply(hdr.command, meta, std);
        } else if (hdr.command.op == OP_SWEEP) {
            Sweep.apply(hdr.command, meta);
        } else if (hdr.command.op == OP_POLICE) {
            SetGrantRange.apply(hdr.command, meta);
        } else if (hdr.command.op == OP_PROBE) {
            std.egress_spec = (port_t) hdr.command.port;
        }
        if (hdr.rm.isValid() && meta.flow.id != 0) {
            SendRm.apply(hdr, meta, std);
        } else if (meta.op != 0) {
            meta.hand_over = true;
        }
    }
}

// An RM packet counts only if it comes by the flow's own port, and not too often. It goes before
// all data, so its size is bounded too.
control HandleRm(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    const bit<32> LONGEST_FRAME = 256;
    apply {
        bool backward = hdr.rm.backward == 1;
        bool is_last = meta.flow.index == meta.flow.hops;
        if (hdr.rm.version == VERSION && hdr.rm.protocol == PROTOCOL && meta.flow.background == 0
                && std.packet_length <= LONGEST_FRAME
                && std.ingress_port == (backward ? meta.flow.out_port : meta.flow.in_port)) {
            bit<2> color = GREEN;
            if (backward ? is_last : meta.flow.index == 0) {
                rm_meter.execute_meter(meta.flow.slot + (bit<32>) hdr.rm.backward * SLOTS, color);
            }
            if (color == GREEN) {
                if (!is_last && backward) {
                    OnBackward.apply(hdr.rm, meta);
                } else if (!is_last) {
                    NoteSource.apply(meta.flow);
                    OnForward.apply(hdr.rm, meta);
                }
                if (!meta.hand_over) {
                    SendRm.apply(hdr, meta, std);
                }
            }
        }
    }
}

control HandleData(inout headers_t hdr, in flow_t flow, inout standard_metadata_t std) {
    apply {
        bit<2> color = GREEN;
        if (flow.index == 0 && std.ingress_port == flow.in_port) {
            data_meter.execute_meter(flow.slot, color);
        }
        if (color == GREEN && std.ingress_port == flow.in_port) {
            CountBytes.apply(flow, std);
            hdr.ipv4.dscp = flow.background == 1 ? DSCP_BACKGROUND : DSCP_FLOW;
            std.egress_spec = flow.out_port;
        }
    }
}

control OnArrival(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    apply {
        // Whatever no control sends somewhere is dropped.
        mark_to_drop(std);
        if (std.parser_error != error.NoError || (hdr.ipv4.isValid() && hdr.ipv4.ttl <= 1)) {
            exit;
        }
        Classify.apply(hdr, meta.flow);
        meta.about = meta.flow.id;
        meta.port = (bit<16>) meta.flow.out_port;
        if (hdr.command.isValid()) {
            if (hdr.command.flow == meta.flow.id) {
                HandleCommand.apply(hdr, meta, std);
            }
        } else if (meta.flow.id != 0) {
            hdr.ipv4.ttl = hdr.ipv4.ttl - 1;
            if (hdr.rm.isValid()) {
                HandleRm.apply(hdr, meta, std);
            } else {
                HandleData.apply(hdr, meta.flow, std);
            }
        } else if (hdr.ethernet.ether_type == ETHERTYPE_PROBE) {
            ReceiveProbe.apply(meta, std);
        } else if (hdr.arp.isValid() || (hdr.ipv4.isValid() && !hdr.rm.isValid() && !hdr.data.isValid())) {
            hdr.ipv4.ttl = hdr.ipv4.ttl - 1;
            RouteOthers.apply(hdr, std);
        }
        if (meta.hand_over) {
            std.egress_spec = CPU_PORT;
        } else if (meta.op != 0) {
            clone_preserving_field_list(CloneType.I2E, CPU_SESSION, REPORT_FIELDS);
        }
    }
}

control OnDeparture(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    apply {
        if (std.egress_port == CPU_PORT) {
            hdr.report.setValid();
            hdr.report = { meta.op, meta.port, meta.about, meta.a, meta.b, meta.c };
        }
    }
}

V1Switch(Parse(), VerifyChecksums(), OnArrival(), OnDeparture(), UpdateChecksums(), Deparse()) main;
