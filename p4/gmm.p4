// Generalized max-min: the switch's half of Algorithm 4 of Hou, Panwar and Tzeng.
// The controller runs table_update, and writes φ and its verdict on each mark back.

#include "include/prelude.p4"

const bit<8> PROTOCOL = 1;

const bit<8> OP_CHANGED = 16;  // report:  a = state, b = the recorded rate
const bit<8> OP_CONFIRM = 17;  // command: a = φ, b = the flow's state as the controller has it,
                               //          c = 1 to send no notice if a packet is awaited
const bit<8> OP_INSPECT = 18;  // command, answered by a = φ, b = state, c = confirmed state

// A flow's state is all that φ depends on: whether it is here and, if it is marked, its rate.
typedef bit<64> state_t;
const state_t ABSENT      = 0;
const state_t UNMARKED    = 1;
const state_t MARKED_AT   = 2;  // plus the rate
const state_t UNCONFIRMED = 0xffffffffffffffff;

register<level_t>(PORTS) advertised_rate;  // φ

register<flow_id_t>(SLOTS) owner;
register<bit<1>>(SLOTS)    present;
register<bit<1>>(SLOTS)    marked;
register<rate_t>(SLOTS)    recorded_rate;
register<state_t>(SLOTS)   confirmed;
register<bit<1>>(SLOTS)    awaited;        // a packet will come back this way unasked
register<rate_t>(SLOTS)    upstream_er;    // the least share at the links before this one
register<rate_t>(SLOTS)    downstream_er;  // the last backward ER, as it arrived
register<rate_t>(SLOTS)    granted;        // the last backward ER, as it left

// Clears what an earlier flow left in the slot.
control Claim(in flow_t flow) {
    apply {
        flow_id_t id;
        owner.read(id, flow.slot);
        if (id != flow.id) {
            owner.write(flow.slot, flow.id);
            present.write(flow.slot, 0);
            marked.write(flow.slot, 0);
            awaited.write(flow.slot, 0);
            confirmed.write(flow.slot, UNCONFIRMED);
            downstream_er.write(flow.slot, RATE_MAX);
            granted.write(flow.slot, 0);
        }
    }
}

// ER = max(min(ER, weight × φ), MR), with the weight and MR that were admitted.
control Grant(inout rm_t rm, in flow_t flow) {
    apply {
        level_t phi;
        advertised_rate.read(phi, flow.link);
        rm.er = clamp(flow, least(rm.er, share(flow, phi)));
        rm.grant = 1;
        granted.write(flow.slot, rm.er);
    }
}

// Marks a flow whose rate is below its share: it is limited elsewhere.
control Record(in bit<1> is_present, in rate_t rate, inout metadata_t meta) {
    apply {
        slot_t slot = meta.flow.slot;
        level_t phi;
        advertised_rate.read(phi, meta.flow.link);
        state_t now = ABSENT;
        if (is_present == 1) {
            now = rate < share(meta.flow, phi) ? MARKED_AT + rate : UNMARKED;
        }
        present.write(slot, is_present);
        marked.write(slot, (bit<1>) (now >= MARKED_AT));
        recorded_rate.write(slot, rate);

        // Only changes go to the controller, but they go until it confirms them.
        state_t known;
        confirmed.read(known, slot);
        if (known != now) {
            confirmed.write(slot, UNCONFIRMED);
            report(meta, OP_CHANGED, now, rate, 0);
        }
    }
}

control OnForward(inout rm_t rm, inout metadata_t meta) {
    apply {
        slot_t slot = meta.flow.slot;
        Claim.apply(meta.flow);

        // The first switch knows what the source was granted, and so need not believe its CR.
        // word0 gathers the least share on the way.
        if (meta.flow.index == 0) {
            granted.read(rm.cr, slot);
            rm.word0 = meta.flow.peak;
        }
        rm.cr = clamp(meta.flow, rm.cr);
        level_t phi;
        rate_t upstream = rm.word0;
        advertised_rate.read(phi, meta.flow.link);
        rm.word0 = least(upstream, share(meta.flow, phi));
        upstream_er.write(slot, upstream);
        awaited.write(slot, 1);

        // No notice may offer more than the source asks for.
        rate_t downstream;
        downstream_er.read(downstream, slot);
        downstream = least(downstream, rm.er);
        downstream_er.write(slot, downstream);

        // CR alone would mark a flow that has yet to hear that this link's own φ has risen.
        rate_t elsewhere = clamp(meta.flow, least(upstream, downstream));
        Record.apply(~rm.end, rm.cr > elsewhere ? rm.cr : elsewhere, meta);
    }
}

control OnBackward(inout rm_t rm, inout metadata_t meta) {
    apply {
        slot_t slot = meta.flow.slot;
        Claim.apply(meta.flow);
        downstream_er.write(slot, rm.er);
        if (rm.notice == 0) {
            awaited.write(slot, 0);
        }

        // The links ahead have just said what they allow, so the mark need not wait for the source.
        bit<1> is_present;
        present.read(is_present, slot);
        if (is_present == 1) {
            rate_t upstream;
            upstream_er.read(upstream, slot);
            Record.apply(1, clamp(meta.flow, least(upstream, rm.er)), meta);
        }
        Grant.apply(rm, meta.flow);
    }
}

control OnCommand(in command_t command, inout rm_t rm, inout metadata_t meta) {
    apply {
        slot_t slot = meta.flow.slot;
        if (meta.flow.id != 0) {
            Claim.apply(meta.flow);
        }
        if (command.op == OP_CONFIRM) {
            advertised_rate.write(meta.flow.link, command.a);
            if (meta.flow.id != 0) {
                confirmed.write(slot, command.b);
                // Only the flow's own packet sets a mark; the controller can only take it away.
                if (command.b < MARKED_AT) {
                    marked.write(slot, 0);
                }
                if (command.b == ABSENT) {
                    present.write(slot, 0);
                }
                // A notice replays the flow's last backward packet under the new φ.
                if (rm.isValid()) {
                    bit<1> was_awaited;
                    awaited.read(was_awaited, slot);
                    awaited.write(slot, 1);
                    if (was_awaited == 1 && command.c == 1) {
                        rm.setInvalid();
                    }
                }
                if (rm.isValid()) {
                    downstream_er.read(rm.er, slot);
                    Grant.apply(rm, meta.flow);
                }
            }
        } else if (command.op == OP_INSPECT) {
            level_t phi;
            advertised_rate.read(phi, meta.flow.link);
            report(meta, OP_INSPECT, phi, 0, 0);
            if (meta.flow.id != 0) {
                bit<1> is_present;
                bit<1> is_marked;
                rate_t rate;
                present.read(is_present, slot);
                marked.read(is_marked, slot);
                recorded_rate.read(rate, slot);
                meta.b = is_marked == 1 ? MARKED_AT + rate : (state_t) is_present;
                confirmed.read(meta.c, slot);
            }
        }
    }
}

#include "include/switch.p4"
