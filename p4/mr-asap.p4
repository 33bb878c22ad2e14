// MR-ASAP, after Kim, Tsai, Iyer and Ros, wholly in registers. A link keeps sums and no rate for
// any flow: each RM packet brings the rate that it replaces. docs/mr-asap.md has the repairs.

#include "include/prelude.p4"
#include "include/divide.p4"
#include "include/rounds.p4"

const bit<8> PROTOCOL = 2;

// Command: a = C, b = the most flows that can be alive, c = a serial number. It is answered by
// a = what fixed rates leave of C, b = the weight that shares it, c = serial << 32 | built.
const bit<8> OP_CONFIGURE = 16;
const bit<8> OP_RETURNED  = 17;  // report: a flow that the sums had lost or dropped has spoken again

// An offer within 2^-16 of MaxE is sound, so that rounding cannot unsettle two links that tie.
const bit<8> SLACK_SHIFT = 16;

// How a link counts a flow.
typedef bit<2> standing_t;
const standing_t ABSENT        = 0;
const standing_t UNCONSTRAINED = 1;  // this link is its bottleneck
const standing_t CONSTRAINED   = 2;  // at its ACR, which another link or its source has set
const standing_t AT_MINIMUM    = 3;

// The words of an RM packet. A BID is a link's place on the path, from 1, or 0 for the source.
struct cell_t {
    rate_t acr;
    rate_t old_acr;
    rate_t next_acr;  // the limit that this packet has met so far
    bit<8> bid;
    bit<1> phase;     // flips when the ACR changes
}

register<flow_id_t>(SLOTS)  owner;
register<bit<32>>(SLOTS)    last_round;
register<standing_t>(SLOTS) last_standing;
register<bit<1>>(SLOTS)     last_phase;

// What a flow adds to the sums, but for MaxE.
sums_t part_of(in standing_t standing, in flow_t flow, in rate_t acr) {
    sums_t part = NO_FLOWS;
    if (standing == UNCONSTRAINED) {
        part = { 1, flow.base, flow.weight, 0 };
    } else if (standing == CONSTRAINED) {
        part = { 1, acr, 0, 0 };
    } else if (standing == AT_MINIMUM) {
        part = { 1, flow.min, 0, 0 };
    }
    return part;
}

// Takes the flow out of the sums, and says how they counted it.
control Withdraw(in flow_t flow, in cell_t cell, inout link_t link, out standing_t was) {
    apply {
        flow_id_t id;
        bit<32> round;
        bit<1> phase;
        owner.read(id, flow.slot);
        last_round.read(round, flow.slot);
        last_standing.read(was, flow.slot);
        last_phase.read(phase, flow.slot);
        if (id != flow.id || link.round - round > link.round - link.built) {
            was = ABSENT;
        }
        sums_t part = part_of(was, flow, phase == cell.phase ? cell.acr : cell.old_acr);
        take(link.live, part);
        if (round == link.round) {
            take(link.shadow, part);
        }
    }
}

// Offers the flow what it would get if this link were its bottleneck, which is the paper's
// re-marking rate, and decides how to count it.
control Offer(in flow_t flow, in link_t link, in standing_t was, in cell_t cell, inout rm_t rm,
              out standing_t standing) {
    apply {
        bit<8> here = flow.index + 1;
        level_t level;
        Divide.apply(monus(link.capacity, link.live.rate + flow.base),
                     link.live.weight + flow.weight, level);
        rate_t fair = share(flow, level);
        rate_t offer = clamp(flow, fair);
        rm.er = least(rm.er, offer);

        // While some constrained flow is counted at a higher level, the offer is too low. The
        // source obeys it, but no link may build on it.
        bool sound = level + (level >> SLACK_SHIFT) >= link.live.highest;
        if (sound && offer < cell.next_acr) {
            rm.word2 = offer;
            rm.word3[15:8] = here;
        }

        if (cell.bid != here && cell.acr <= flow.min) {
            standing = AT_MINIMUM;
        } else if (cell.bid != here && cell.acr < fair) {
            standing = CONSTRAINED;
        } else if (fair < flow.min && (sound || was == AT_MINIMUM)) {
            standing = AT_MINIMUM;
        } else {
            standing = UNCONSTRAINED;
        }
    }
}

control OnForward(inout rm_t rm, inout metadata_t meta) {
    apply {
        cell_t cell = { least(rm.word0, RATE_MAX), least(rm.word1, RATE_MAX),
                        least(rm.word2, RATE_MAX), rm.word3[7:0], rm.word3[16:16] };
        link_t link;
        standing_t was;
        standing_t standing = ABSENT;
        LoadLink.apply(meta.flow.link, link);
        Withdraw.apply(meta.flow, cell, link, was);
        if (rm.end == 0) {
            Offer.apply(meta.flow, link, was, cell, rm, standing);
            if (was == ABSENT && rm.start == 0) {
                report(meta, OP_RETURNED, 0, 0, 0);
            }
        }

        sums_t part = part_of(standing, meta.flow, cell.acr);
        // The shadow's MaxE is never above the live one. Most flows raise neither, and are spared
        // a second division.
        if (standing == CONSTRAINED && cell.acr > share(meta.flow, link.shadow.highest)) {
            Divide.apply(cell.acr - meta.flow.base, meta.flow.weight, part.highest);
        }
        add(link.live, part);
        add(link.shadow, part);
        owner.write(meta.flow.slot, meta.flow.id);
        last_round.write(meta.flow.slot, link.round);
        last_standing.write(meta.flow.slot, standing);
        last_phase.write(meta.flow.slot, cell.phase);
        StoreLink.apply(meta.flow.link, link);
    }
}

// Offers are made on the way forward, as the paper's proof assumes.
control OnBackward(inout rm_t rm, inout metadata_t meta) {
    apply {}
}

control OnCommand(in command_t command, inout rm_t rm, inout metadata_t meta) {
    apply {
        if (command.op == OP_CONFIGURE) {
            link_t link;
            LoadLink.apply(meta.flow.link, link);
            link.capacity = least(command.a, RATE_MAX);
            bit<64> excused = monus(link.live.flows, command.b);
            // A flow that has just died may have been heard in this round.
            if (excused > link.excused) {
                start_round(link);
            }
            link.excused = excused;
            StoreLink.apply(meta.flow.link, link);
            report(meta, OP_CONFIGURE, monus(link.capacity, link.live.rate), link.live.weight,
                   command.c << 32 | (bit<64>) link.built);
        }
    }
}

#include "include/switch.p4"
