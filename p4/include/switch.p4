// The switch around a protocol's three controls:
//
//   OnForward(rm, meta)           an RM packet is about to cross the link meta.flow.link
//   OnBackward(rm, meta)          an RM packet has come back over that link
//   OnCommand(command, rm, meta)  a packet-out with one of the protocol's ops; rm is valid if it
//                                 carries a packet, and meta.flow.id is 0 if it names no flow
//
// Each may call report(), and the first two may set meta.hand_over as well.
//
// Work that most packets do is written as actions. Outside one, p4c makes a table of every run of
// statements between two branches, and BMv2 pays for each table. Actions and functions take a
// header's fields rather than the header, which p4c would copy; BMv2 pays for each copy with every
// packet, whether or not it is used.

#include "parser.p4"
#include "drops.p4"
#include "fragments.p4"
#include "routes.p4"
#include "measure.p4"
#include "police.p4"

// Says whether there is an RM packet to send on.
control HandleCommand(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std,
                      inout bool send) {
    apply {
        meta.flow.link = (bit<32>) hdr.command.port & (PORTS - 1);
        if (hdr.command.op >= 16) {
            OnCommand.apply(hdr.command, hdr.rm, meta);
        } else if (hdr.command.op == OP_SAMPLE) {
            Sample.apply(hdr.command, meta, std);
        } else if (hdr.command.op == OP_SWEEP) {
            Sweep.apply(as_sweep_command(hdr.command.a), meta);
        } else if (hdr.command.op == OP_POLICE) {
            SetGrantRange.apply(as_police_command(hdr.command.a, hdr.command.b, hdr.command.c),
                                meta);
        } else if (hdr.command.op == OP_PROBE) {
            std.egress_spec = (port_t) hdr.command.port;
        }
        send = hdr.rm.isValid() && meta.flow.id != 0;
        meta.hand_over = !send && meta.op != 0;
    }
}

// An RM packet counts only if it comes by the flow's own port, and not too often. It goes before
// all data, so its size is bounded too.
control HandleRm(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std,
                 inout bool send) {
    const bit<32> LONGEST_FRAME = 256;

    action admit() {
        bit<2> color = GREEN;
        hdr.ipv4.ttl = hdr.ipv4.ttl - 1;
        if (hdr.rm.backward == 0) {
            send = std.ingress_port == meta.flow.in_port;
            if (send && meta.flow.index == 0) {
                rm_meter.execute_meter(meta.flow.slot, color);
            }
        } else {
            send = std.ingress_port == meta.flow.out_port;
            if (send && meta.flow.index == meta.flow.hops) {
                rm_meter.execute_meter(meta.flow.slot + SLOTS, color);
            }
        }
        if (!send || color != GREEN) {
            drops_by_cause.count(send ? DROP_RM_POLICED : DROP_WRONG_PORT);
            send = false;
        } else if (hdr.rm.backward == 0) {
            note_source(meta.flow.slot);
        }
    }

    apply {
        if (hdr.rm.version == VERSION && hdr.rm.protocol == PROTOCOL && meta.flow.background == 0
                && std.packet_length <= LONGEST_FRAME) {
            admit();
            if (send && meta.flow.index != meta.flow.hops) {
                if (hdr.rm.backward == 1) {
                    OnBackward.apply(hdr.rm, meta);
                } else {
                    OnForward.apply(hdr.rm, meta);
                }
            }
        } else {
            drops_by_cause.count(DROP_INVALID);
        }
    }
}

// Sends an RM packet on, in the direction that it says.
control SendRm(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    action send() {
        hdr.ipv4.dscp = DSCP_CONTROL;
        if (hdr.rm.backward == 0) {
            hdr.rm.hop = meta.flow.index + 1;
            std.egress_spec = meta.flow.out_port;
        } else {
            hdr.rm.hop = meta.flow.index;
            std.egress_spec = meta.flow.in_port;
        }
    }

    apply {
        send();
        if (hdr.rm.backward == 1 && meta.flow.index == 0 && hdr.rm.grant == 1) {
            RecordGrant.apply(hdr.rm, meta);
        }
    }
}

// An application may run ahead of its grant while it asks for more. Its meter then says yellow, and
// those packets have the lowest priority all the way.
control HandleData(inout headers_t hdr, in metadata_t meta, inout standard_metadata_t std) {
    const bit<2> YELLOW = 1;
    const bit<2> RED    = 2;
    bit<6> dscp;

    action count_policed() {
        drops_by_cause.count(DROP_POLICED);
        policed_by_slot.count(meta.flow.slot);
    }

    action count_sent() {
        bit<32> cell = meta.flow.link + (bit<32>) meta.flow.background * PORTS;
        if (meta.flow.index == meta.flow.hops) {
            cell = 2 * PORTS + meta.flow.slot;
        }
        count_bytes(cell, std.packet_length);
    }

    action send_test_traffic() {
        bit<2> color = GREEN;
        if (meta.flow.index == 0) {
            data_meter.execute_meter(meta.flow.slot, color);
        }
        if (color == GREEN) {
            count_sent();
            hdr.ipv4.ttl = hdr.ipv4.ttl - 1;
            hdr.ipv4.dscp = meta.flow.background == 1 ? DSCP_BACKGROUND : DSCP_FLOW;
            std.egress_spec = meta.flow.out_port;
        } else {
            count_policed();
        }
    }

    action send_application() {
        bit<2> color = GREEN;
        if (meta.flow.index == 0) {
            data_meter.execute_meter(meta.flow.slot, color);
        } else if ((hdr.ipv4.isValid() ? hdr.ipv4.dscp : hdr.ipv6.dscp) == DSCP_OTHER) {
            color = YELLOW;
        }
        dscp = color == GREEN ? DSCP_FLOW : DSCP_OTHER;
        if (color != RED) {
            count_sent();
            std.egress_spec = meta.flow.out_port;
        } else {
            count_policed();
        }
    }

    apply {
        if (std.ingress_port == meta.flow.in_port && hdr.data.isValid()) {
            send_test_traffic();
        } else if (std.ingress_port == meta.flow.in_port && !meta.is_ack) {
            send_application();
            PassOn.apply(hdr, dscp);
        } else if (std.ingress_port == meta.flow.out_port && meta.is_ack) {
            std.egress_spec = meta.flow.in_port;
            PassOn.apply(hdr, DSCP_ACK);
        } else {
            drops_by_cause.count(DROP_WRONG_PORT);
        }
    }
}

control OnArrival(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    action tell_controller() {
        meta.about = meta.flow.id;
        if (hdr.command.isValid()) {
            meta.port = hdr.command.port;
        } else if (meta.flow.id != 0) {
            meta.port = (bit<16>) meta.flow.out_port;
        }
        if (meta.hand_over) {
            std.egress_spec = CPU_PORT;
        } else {
            clone_preserving_field_list(CloneType.I2E, CPU_SESSION, REPORT_FIELDS);
        }
    }

    apply {
        // Whatever no control sends somewhere is dropped.
        bool send_rm = false;
        mark_to_drop(std);
        if (std.parser_error != error.NoError || (hdr.ipv4.isValid() && hdr.ipv4.ttl <= 1)) {
            drops_by_cause.count(DROP_INVALID);
            exit;
        }
        Classify.apply(hdr, meta, std);
        if (hdr.command.isValid()) {
            if (hdr.command.flow == meta.flow.id) {
                HandleCommand.apply(hdr, meta, std, send_rm);
            }
        } else if (meta.flow.id != 0) {
            if (hdr.rm.isValid()) {
                HandleRm.apply(hdr, meta, std, send_rm);
            } else {
                HandleData.apply(hdr, meta, std);
            }
        } else if (hdr.ethernet.ether_type == ETHERTYPE_PROBE) {
            ReceiveProbe.apply(meta, std);
        } else if (hdr.rm.isValid() || hdr.data.isValid()) {
            drops_by_cause.count(DROP_NO_ROUTE);
        } else if (hdr.arp.isValid() || hdr.ipv4.isValid() || hdr.ipv6.isValid()) {
            RouteOthers.apply(hdr, std);
        } else {
            drops_by_cause.count(DROP_INVALID);
        }
        if (send_rm && !meta.hand_over) {
            SendRm.apply(hdr, meta, std);
        }
        if (meta.hand_over || meta.op != 0) {
            tell_controller();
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
