// MR-ASAP, after Kim, Tsai, Iyer and Ros, wholly in registers. A link keeps sums and no rate for
// any flow: each RM packet brings the rate that it replaces. docs/mr-asap.md has the repairs.

#include "include/prelude.p4"
#include "include/divide.p4"
#include "include/rounds.p4"

const bit<8> PROTOCOL = 2;

const bit<8> OP_CONFIGURE = 16;  // command, which is answered
const bit<8> OP_RETURNED  = 17;  // report: a flow that the sums had lost or dropped has spoken again

struct configure_t {
    rate_t  capacity;
    bit<64> alive;  // the most flows that can be
    bit<64> serial;
}

configure_t as_configure(in bit<64> a, in bit<64> b, in bit<64> c) {
    return { a, b, c };
}

// `room` is what fixed rates leave of the capacity, and `weight` shares it.
void report_configured(inout metadata_t meta, in rate_t room, in weight_t weight,
                       in bit<64> serial, in bit<32> built) {
    report(meta, OP_CONFIGURE, room, weight, serial << 32 | (bit<64>) built);
}

// An offer within 2^-16 of MaxE is sound, so that rounding cannot unsettle two links that tie.
const bit<8> SLACK_SHIFT = 16;

// How a link counts a flow.
typedef bit<2> standing_t;
const standing_t ABSENT        = 0;
const standing_t UNCONSTRAINED = 1;  // this link is its bottleneck
const standing_t CONSTRAINED   = 2;  // at its ACR, which another link or its source has set
const standing_t AT_MINIMUM    = 3;

register<flow_id_t>(SLOTS)  owner;
register<bit<32>>(SLOTS)    last_round;
register<standing_t>(SLOTS) last_standing;
register<bit<2>>(SLOTS)     last_version;

// The words of an RM packet. A BID is a link's place on the path, from 1, or 0 for the source.
#define ACR         word0
#define OLD_ACR     word1
#define OLDER_ACR   word3[63:24]
#define ACR_VERSION word3[17:16]  // counts the changes of the ACR
#define BID         word3[7:0]
#define NEXT_ACR    word2         // the limit that this packet has met so far
#define NEXT_BID    word3[15:8]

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

// How the sums count the flow, and in which round it was last heard.
control Recall(in flow_t flow, in link_t link, out standing_t standing, out bit<32> round) {
    apply {
        flow_id_t id;
        owner.read(id, flow.slot);
        last_round.read(round, flow.slot);
        last_standing.read(standing, flow.slot);
        if (id != flow.id || link.round - round > link.round - link.built) {
            standing = ABSENT;
        }
    }
}

// Takes the flow out of the sums, and says how they counted it.
control Withdraw(in flow_t flow, in rm_t rm, inout link_t link, out standing_t was) {
    apply {
        bit<32> round;
        bit<2> version;
        Recall.apply(flow, link, was, round);
        last_version.read(version, flow.slot);
        bit<2> changes = rm.ACR_VERSION - version;
        rate_t acr = changes == 0 ? rm.ACR : (changes == 1 ? rm.OLD_ACR : (rate_t) rm.OLDER_ACR);
        sums_t part = part_of(was, flow, least(acr, RATE_MAX));
        take(link.live, part);
        if (round == link.round) {
            take(link.shadow, part);
        }
    }
}

// Offers a flow that is not in the live sums what it would get if this link were its bottleneck,
// which is the paper's re-marking rate. `fair` is that before its minimum and peak apply.
control Offer(in flow_t flow, in link_t link, inout rm_t rm, out rate_t fair, out bool sound) {
    apply {
        level_t level;
        Divide.apply(monus(link.capacity, link.live.rate + flow.base),
                     link.live.weight + flow.weight, level);
        fair = share(flow, level);
        rate_t offer = clamp(flow, fair);
        rm.er = least(rm.er, offer);

        // While some constrained flow is counted at a higher level, the offer is too low. The
        // source obeys it, but no link may build on it.
        sound = level + (level >> SLACK_SHIFT) >= link.live.highest;
        if (sound && offer < least(rm.NEXT_ACR, RATE_MAX)) {
            rm.NEXT_ACR = offer;
            rm.NEXT_BID = flow.index + 1;
        }
    }
}

control OnForward(inout rm_t rm, inout metadata_t meta) {
    apply {
        link_t link;
        standing_t was;
        LoadLink.apply(meta.flow.link, link);
        Withdraw.apply(meta.flow, rm, link, was);

        rate_t acr = least(rm.ACR, RATE_MAX);
        standing_t standing = ABSENT;
        if (rm.end == 0) {
            rate_t fair;
            bool sound;
            Offer.apply(meta.flow, link, rm, fair, sound);
            bool elsewhere = rm.BID != meta.flow.index + 1;
            if (elsewhere && acr <= meta.flow.min) {
                standing = AT_MINIMUM;
            } else if (elsewhere && acr < fair) {
                standing = CONSTRAINED;
            } else if (fair < meta.flow.min && (sound || was == AT_MINIMUM)) {
                standing = AT_MINIMUM;
            } else {
                standing = UNCONSTRAINED;
            }
            if (was == ABSENT && rm.start == 0) {
                report(meta, OP_RETURNED, 0, 0, 0);
            }
        }

        sums_t part = part_of(standing, meta.flow, acr);
        // The shadow's MaxE is never above the live one. Most flows raise neither, and are spared
        // a second division.
        if (standing == CONSTRAINED && acr > share(meta.flow, link.shadow.highest)) {
            Divide.apply(acr - meta.flow.base, meta.flow.weight, part.highest);
        }
        add(link.live, part);
        add(link.shadow, part);
        owner.write(meta.flow.slot, meta.flow.id);
        last_round.write(meta.flow.slot, link.round);
        last_standing.write(meta.flow.slot, standing);
        last_version.write(meta.flow.slot, rm.ACR_VERSION);
        StoreLink.apply(meta.flow.link, link);
    }
}

// Makes a fresher offer, and changes no register. A constrained flow gets none, since this packet
// may be older than the ACR that is counted.
control OnBackward(inout rm_t rm, inout metadata_t meta) {
    apply {
        link_t link;
        standing_t standing;
        bit<32> round;
        LoadLink.apply(meta.flow.link, link);
        Recall.apply(meta.flow, link, standing, round);
        if (standing == UNCONSTRAINED || standing == AT_MINIMUM) {
            rate_t fair;
            bool sound;
            take(link.live, part_of(standing, meta.flow, 0));
            Offer.apply(meta.flow, link, rm, fair, sound);
        }
    }
}

control OnCommand(in command_t command, inout rm_t rm, inout metadata_t meta) {
    apply {
        if (command.op == OP_CONFIGURE) {
            link_t link;
            LoadLink.apply(meta.flow.link, link);
            configure_t configure = as_configure(command.a, command.b, command.c);
            link.capacity = least(configure.capacity, RATE_MAX);
            bit<64> excused = monus(link.live.flows, configure.alive);
            // A flow that has just died may have been heard in this round.
            if (excused > link.excused) {
                start_round(link);
            }
            link.excused = excused;
            StoreLink.apply(meta.flow.link, link);
            report_configured(meta, monus(link.capacity, link.live.rate), link.live.weight,
                              configure.serial, link.built);
        }
    }
}

#include "include/switch.p4"
