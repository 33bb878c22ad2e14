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
action claim(in flow_id_t id, in slot_t slot) {
    flow_id_t earlier;
    owner.read(earlier, slot);
    if (earlier != id) {
        owner.write(slot, id);
        present.write(slot, 0);
        marked.write(slot, 0);
        awaited.write(slot, 0);
        confirmed.write(slot, UNCONFIRMED);
        downstream_er.write(slot, RATE_MAX);
        granted.write(slot, 0);
    }
}

// Marks a flow whose rate is below its share: it is limited elsewhere. Only changes go to the
// controller, but they go until it confirms them.
action mark(in slot_t slot, in bit<1> is_present, in rate_t rate, in rate_t its_share,
            out state_t now, out bool is_news) {
    now = is_present == 0 ? ABSENT : (rate < its_share ? MARKED_AT + rate : UNMARKED);
    present.write(slot, is_present);
    marked.write(slot, (bit<1>) (now >= MARKED_AT));
    recorded_rate.write(slot, rate);

    state_t known;
    confirmed.read(known, slot);
    is_news = known != now;
    if (is_news) {
        confirmed.write(slot, UNCONFIRMED);
    }
}

// ER = max(min(ER, weight × φ), MR), with the weight and MR that were admitted.
action offer(inout rate_t er, in rate_t its_share, in flow_t flow) {
    er = clamp(flow, least(er, its_share));
    granted.write(flow.slot, er);
}

control OnForward(inout rm_t rm, inout metadata_t meta) {
    action forward() {
        claim(meta.flow.id, meta.flow.slot);
        level_t phi;
        advertised_rate.read(phi, meta.flow.link);
        rate_t its_share = share(meta.flow, phi);

        // The first switch knows what the source was granted, and so need not believe its CR.
        // word0 gathers the least share on the way.
        if (meta.flow.index == 0) {
            granted.read(rm.cr, meta.flow.slot);
            rm.word0 = meta.flow.peak;
        }
        rm.cr = clamp(meta.flow, rm.cr);
        upstream_er.write(meta.flow.slot, rm.word0);
        awaited.write(meta.flow.slot, 1);

        // No notice may offer more than the source asks for.
        rate_t elsewhere;
        downstream_er.read(elsewhere, meta.flow.slot);
        elsewhere = least(elsewhere, rm.er);
        downstream_er.write(meta.flow.slot, elsewhere);

        // CR alone would mark a flow that has yet to hear that this link's own φ has risen.
        elsewhere = least(least(elsewhere, rm.word0), meta.flow.peak);
        if (elsewhere < rm.cr) {
            elsewhere = rm.cr;
        }
        state_t now;
        bool is_news;
        mark(meta.flow.slot, ~rm.end, elsewhere, its_share, now, is_news);
        if (is_news) {
            report(meta, OP_CHANGED, now, elsewhere, 0);
        }
        rm.word0 = least(rm.word0, its_share);
    }

    apply {
        forward();
    }
}

control OnBackward(inout rm_t rm, inout metadata_t meta) {
    action backward() {
        claim(meta.flow.id, meta.flow.slot);
        level_t phi;
        advertised_rate.read(phi, meta.flow.link);
        rate_t its_share = share(meta.flow, phi);
        downstream_er.write(meta.flow.slot, rm.er);
        if (rm.notice == 0) {
            awaited.write(meta.flow.slot, 0);
        }

        // The links ahead have just said what they allow, so the mark need not wait for the source.
        bit<1> is_present;
        present.read(is_present, meta.flow.slot);
        if (is_present == 1) {
            rate_t elsewhere;
            state_t now;
            bool is_news;
            upstream_er.read(elsewhere, meta.flow.slot);
            elsewhere = clamp(meta.flow, least(elsewhere, rm.er));
            mark(meta.flow.slot, 1, elsewhere, its_share, now, is_news);
            if (is_news) {
                report(meta, OP_CHANGED, now, elsewhere, 0);
            }
        }
        offer(rm.er, its_share, meta.flow);
        rm.grant = 1;
    }

    apply {
        backward();
    }
}

control OnCommand(in command_t command, inout rm_t rm, inout metadata_t meta) {
    action confirm() {
        claim(meta.flow.id, meta.flow.slot);
        confirmed.write(meta.flow.slot, command.b);
        // Only the flow's own packet sets a mark; the controller can only take it away.
        if (command.b < MARKED_AT) {
            marked.write(meta.flow.slot, 0);
        }
        if (command.b == ABSENT) {
            present.write(meta.flow.slot, 0);
        }
        // A notice replays the flow's last backward packet under the new φ.
        if (rm.isValid()) {
            bit<1> was_awaited;
            awaited.read(was_awaited, meta.flow.slot);
            awaited.write(meta.flow.slot, 1);
            if (was_awaited == 1 && command.c == 1) {
                rm.setInvalid();
            } else {
                downstream_er.read(rm.er, meta.flow.slot);
                offer(rm.er, share(meta.flow, command.a), meta.flow);
                rm.grant = 1;
            }
        }
    }

    action inspect() {
        meta.op = OP_INSPECT;
        advertised_rate.read(meta.a, meta.flow.link);
        if (meta.flow.id != 0) {
            bit<1> is_present;
            bit<1> is_marked;
            claim(meta.flow.id, meta.flow.slot);
            present.read(is_present, meta.flow.slot);
            marked.read(is_marked, meta.flow.slot);
            recorded_rate.read(meta.b, meta.flow.slot);
            meta.b = is_marked == 1 ? MARKED_AT + meta.b : (state_t) is_present;
            confirmed.read(meta.c, meta.flow.slot);
        }
    }

    apply {
        if (command.op == OP_CONFIRM) {
            advertised_rate.write(meta.flow.link, command.a);
            if (meta.flow.id != 0) {
                confirm();
            }
        } else if (command.op == OP_INSPECT) {
            inspect();
        }
    }
}

#include "include/switch.p4"
