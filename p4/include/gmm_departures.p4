// Where gmm departs from Algorithm 4. docs/protocols.md gives the evidence for each.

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
action check_source(inout rm_t rm, in flow_t flow) {
    if (flow.index == 0) {
        rate_t floor;
        granted.read(rm.cr, flow.slot);
        last_demand.write(flow.slot, rm.er == 0 ? 1 : rm.er);
        demand_floor.read(floor, flow.slot);
        if (rm.er < floor) {
            rm.er = floor;
        }
        rm.LEAST_SHARE = flow.peak;
    }
    rm.cr = clamp(flow, rm.cr);
}

// Beyond the last link there is only the destination, so what the source asked for stands.
action check_destination(inout rm_t rm, in flow_t flow) {
    if (is_last_link(flow)) {
        downstream_er.read(rm.er, flow.slot);
    }
}

// A flow that the link does not count gets no more than its minimum.
action grant(inout rm_t rm, in flow_t flow, in bit<1> is_present) {
    if (is_present == 0) {
        rm.er = flow.min;
    }
    rm.grant = 1;
    granted.write(flow.slot, rm.er);
}

// 2. A link records the greater of CR and what the other links allow. With CR alone it would mark a
// flow that has yet to hear that this link's own φ has risen, and have to undo that.

action rate_to_record(inout rm_t rm, in flow_t flow, in rate_t its_share, out rate_t rate) {
    rate = rm.er;
    if (!is_last_link(flow)) {
        downstream_er.read(rate, flow.slot);
        rate = least(rate, rm.er);
    }
    downstream_er.write(flow.slot, rate);
    upstream_er.write(flow.slot, rm.LEAST_SHARE);
    awaited.write(flow.slot, 1);

    rate = least(least(rate, rm.LEAST_SHARE), flow.peak);
    if (rate < rm.cr) {
        rate = rm.cr;
    }
    rm.LEAST_SHARE = least(rm.LEAST_SHARE, its_share);
}

// 3. A backward packet marks too. The links ahead have just said what they allow, so the mark need
// not wait for the source.

action mark_on_the_way_back(inout rm_t rm, inout metadata_t meta, in rate_t its_share,
                            out bit<1> is_present) {
    rate_t rate;
    upstream_er.read(rate, meta.flow.slot);
    if (meta.flow.cell == 0) {
        rate = clamp(meta.flow, least(rate, rm.er));
    } else {
        rm.er = least(rm.er, rate);  // departure 6
    }
    downstream_er.write(meta.flow.slot, rm.er);
    if (rm.notice == 0) {
        awaited.write(meta.flow.slot, 0);
    }
    present.read(is_present, meta.flow.slot);
    if (is_present == 1) {
        table_update(meta, state_at(meta.flow, rate, its_share), rate);
    }
}

// 4. A link whose φ has moved sends a notice: the flow's last backward packet again, under the new
// φ. The source need not wait for its next packet.

action send_notice(inout rm_t rm, in flow_t flow, in rate_t its_share, in bool sparing) {
    bit<1> was_awaited;
    awaited.read(was_awaited, flow.slot);
    awaited.write(flow.slot, 1);
    if (was_awaited == 1 && sparing) {
        rm.setInvalid();
    } else {
        bit<1> is_present;
        present.read(is_present, flow.slot);
        downstream_er.read(rm.er, flow.slot);
        rm.er = clamp(flow, least(rm.er, its_share));
        grant(rm, flow, is_present);
    }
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

action record_what_a_member_asks(in rm_t rm, in flow_t flow, inout rate_t rate) {
    if (flow.cell != 0) {
        rate = clamp(flow, rm.er);
        upstream_er.write(flow.slot, rate);
        // Until this packet is back, the flow still has what it was granted.
        if (rate < rm.cr) {
            rate = rm.cr;
        }
    }
}
