// Where gmm departs from Algorithm 4. docs/protocols.md gives the evidence for each.
//
// The steps take an RM packet's fields, and not the packet: see the note in switch.p4.

#define LEAST_SHARE word0  // in a forward packet: the least share at the links so far

register<flow_id_t>(SLOTS) owner;
register<rate_t>(SLOTS)    upstream_er;    // the least share at earlier links; see also 6
register<rate_t>(SLOTS)    downstream_er;  // what later links allow, and the source asks for
register<rate_t>(SLOTS)    granted;        // the last backward ER, as it left
register<bit<1>>(SLOTS)    awaited;        // a packet will come back this way unasked

// The paper keeps a list of flows. Here a flow has a slot, which an earlier flow may have had.
action claim_slot(in flow_t flow) {
    flow_id_t earlier;
    owner.read(earlier, flow.slot);
    if (earlier != flow.id) {
        owner.write(flow.slot, flow.id);
        present.write(flow.slot, 0);
        marked.write(flow.slot, 0);
        confirmed.write(flow.slot, UNCONFIRMED);
        downstream_er.write(flow.slot, RATE_MAX);
        upstream_er.write(flow.slot, 0);
        granted.write(flow.slot, 0);
        awaited.write(flow.slot, 0);
        demand_floor.write(flow.slot, 0);
        last_demand.write(flow.slot, 0);
    }
}

bool is_last_link(in flow_t flow) {
    return flow.index + 1 == flow.hops;
}

// 1. Hosts are not believed. That goes for END too, since a host may say it and go on sending.

// The first switch knows what the source was granted, and what its meter still lets through.
void check_source(in flow_t flow, inout rate_t cr, inout rate_t er, inout rate_t least_share) {
    if (flow.index == 0) {
        rate_t floor;
        granted.read(cr, flow.slot);
        last_demand.write(flow.slot, er == 0 ? 1 : er);
        demand_floor.read(floor, flow.slot);
        if (er < floor) {
            er = floor;
        }
        least_share = flow.peak;
    }
    cr = clamp(flow, cr);
}

// Beyond the last link there is only the destination, so what the source asked for stands.
void check_destination(in flow_t flow, inout rate_t er) {
    if (is_last_link(flow)) {
        downstream_er.read(er, flow.slot);
    }
}

// A flow that the link does not count gets no more than its minimum.
void grant(in flow_t flow, in bit<1> is_present, inout rate_t er) {
    if (is_present == 0) {
        er = flow.min;
    }
    granted.write(flow.slot, er);
}

// 2. A link records the greater of CR and what the other links allow. With CR alone it would mark a
// flow that has yet to hear that this link's own φ has risen, and have to undo that.

void rate_to_record(in flow_t flow, in rate_t cr, in rate_t er, in rate_t least_share,
                    out rate_t rate) {
    rate = er;
    if (!is_last_link(flow)) {
        downstream_er.read(rate, flow.slot);
        rate = least(rate, er);
    }
    downstream_er.write(flow.slot, rate);
    upstream_er.write(flow.slot, least_share);
    awaited.write(flow.slot, 1);

    rate = least(least(rate, least_share), flow.peak);
    if (rate < cr) {
        rate = cr;
    }
}

// 3. A backward packet marks too. The links ahead have just said what they allow, so the mark need
// not wait for the source.

void mark_on_the_way_back(inout metadata_t meta, in bit<1> is_notice, inout rate_t er,
                          in rate_t its_share, out bit<1> is_present) {
    rate_t rate;
    upstream_er.read(rate, meta.flow.slot);
    if (meta.flow.cell == 0) {
        rate = clamp(meta.flow, least(rate, er));
    } else {
        er = least(er, rate);  // departure 6
    }
    downstream_er.write(meta.flow.slot, er);
    if (is_notice == 0) {
        awaited.write(meta.flow.slot, 0);
    }
    present.read(is_present, meta.flow.slot);
    if (is_present == 1) {
        table_update(meta, state_at(meta.flow, rate, its_share), rate);
    }
}

// 4. A link whose φ has moved sends a notice: the flow's last backward packet again, under the new
// φ. The source need not wait for its next packet.

bool is_spared_a_notice(in slot_t slot, in bool sparing) {
    bit<1> was_awaited;
    awaited.read(was_awaited, slot);
    awaited.write(slot, 1);
    return was_awaited == 1 && sparing;
}

void grant_again(in flow_t flow, in rate_t its_share, out rate_t er) {
    bit<1> is_present;
    present.read(is_present, flow.slot);
    downstream_er.read(er, flow.slot);
    er = clamp(flow, least(er, its_share));
    grant(flow, is_present, er);
}

// 5. A flow may lend its minimum. Nothing then raises its rate to that while it asks for less, but
// every link still offers it that much, so it has it back with its next packet.

// What φ offers the flow: weight × φ, where the paper has no weights.
rate_t share_of(in flow_t flow, in level_t phi) {
    rate_t rate = share(flow, phi);
    return rate < flow.lent ? flow.lent : rate;
}

// 6. The members of a group go by a φ of their own on each link, which the controller sets. They are
// never unmarked: a link records what each asks for, and grants it no more than that.

bit<32> phi_cell(in flow_t flow) {
    return flow.cell == 0 ? flow.link : PORTS + ((flow.cell - PORTS) & (SLOTS - 1));
}

action read_share(in flow_t flow, out rate_t its_share) {
    level_t phi;
    advertised_rate.read(phi, phi_cell(flow));
    its_share = share_of(flow, phi);
}

void record_what_a_member_asks(in flow_t flow, in rate_t cr, in rate_t er, inout rate_t rate) {
    if (flow.cell != 0) {
        rate = clamp(flow, er);
        upstream_er.write(flow.slot, rate);
        // Until this packet is back, the flow still has what it was granted.
        if (rate < cr) {
            rate = cr;
        }
    }
}
