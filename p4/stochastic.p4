// Stochastic approximation: the switch's half of Algorithm IV.1 of Abraham and Kumar. It adds up
// the flows' rates in each epoch; the controller then takes one step, and begins the next epoch.

#include "include/prelude.p4"

const bit<8> PROTOCOL = 4;

const bit<8> OP_TOTALS  = 16;  // report: every flow has been heard in this epoch
const bit<8> OP_STEP    = 17;  // command; a repeat is answered with the totals so far
const bit<8> OP_INSPECT = 18;  // command; it is answered, and changes nothing

struct step_t {
    level_t eta;
    bit<64> flows;
    bit<64> epoch;
}

step_t as_step(in bit<64> a, in bit<64> b, in bit<64> c) {
    return { a, b, c };
}

void report_totals(inout metadata_t meta, in bit<8> op, in rate_t sum, in bit<64> flows,
                   in bit<64> epoch) {
    report(meta, op, sum, flows, epoch);
}

void report_inspected(inout metadata_t meta, in level_t eta, in bit<64> epoch) {
    report(meta, OP_INSPECT, eta, 0, epoch);
}

register<level_t>(PORTS) link_parameter;  // η
register<bit<64>>(PORTS) link_epoch;
register<bit<64>>(PORTS) flows_expected;
register<bit<64>>(PORTS) flows_heard;
register<rate_t>(PORTS)  rate_sum;

register<flow_id_t>(SLOTS) owner;
register<bit<64>>(SLOTS)   counted_in;    // the epoch in whose sum the rate is
register<rate_t>(SLOTS)    virtual_rate;  // or the flow's minimum, if that is more

// ER = max(min(ER, weight × η), MR), with the weight and MR that were admitted.
control OnForward(inout rm_t rm, inout metadata_t meta) {
    apply {
        level_t eta;
        link_parameter.read(eta, meta.flow.link);
        rm.er = clamp(meta.flow, least(rm.er, share(meta.flow, eta)));
    }
}

// Puts the flow's latest rate in the sum, and reports when the last flow has been heard.
control Count(in rate_t rate, inout metadata_t meta) {
    apply {
        slot_t slot = meta.flow.slot;
        bit<32> link = meta.flow.link;
        bit<64> epoch;
        rate_t sum;
        flow_id_t old_owner;
        bit<64> old_epoch;
        link_epoch.read(epoch, link);
        rate_sum.read(sum, link);
        owner.read(old_owner, slot);
        counted_in.read(old_epoch, slot);
        sum = sum + rate;
        if (old_owner == meta.flow.id && old_epoch == epoch) {
            rate_t old_rate;
            virtual_rate.read(old_rate, slot);
            sum = sum - old_rate;
        } else {
            bit<64> count;
            bit<64> expected;
            flows_heard.read(count, link);
            flows_expected.read(expected, link);
            flows_heard.write(link, count + 1);
            if (count + 1 == expected) {
                report_totals(meta, OP_TOTALS, sum, expected, epoch);
            }
        }
        rate_sum.write(link, sum);
        owner.write(slot, meta.flow.id);
        counted_in.write(slot, epoch);
        virtual_rate.write(slot, rate);
    }
}

control OnBackward(inout rm_t rm, inout metadata_t meta) {
    apply {
        level_t eta;
        link_parameter.read(eta, meta.flow.link);
        rate_t offered = clamp(meta.flow, share(meta.flow, eta));
        rate_t rate = clamp(meta.flow, rm.er);
        if (rm.end == 1) {
            rate = 0;
        }
        // A higher rate was granted before η last fell. It must not count, or be believed.
        if (rate > offered) {
            rm.er = offered;
        } else {
            Count.apply(rate, meta);
        }
    }
}

control OnCommand(in command_t command, inout rm_t rm, inout metadata_t meta) {
    apply {
        bit<32> link = meta.flow.link;
        bit<64> epoch;
        link_epoch.read(epoch, link);
        if (command.op == OP_STEP) {
            step_t step = as_step(command.a, command.b, command.c);
            link_parameter.write(link, step.eta);
            flows_expected.write(link, step.flows);
            if (step.epoch == epoch) {
                rate_t sum;
                bit<64> count;
                rate_sum.read(sum, link);
                flows_heard.read(count, link);
                report_totals(meta, OP_STEP, sum, count, epoch);
            } else {
                link_epoch.write(link, step.epoch);
                flows_heard.write(link, 0);
                rate_sum.write(link, 0);
            }
        } else if (command.op == OP_INSPECT) {
            level_t eta;
            link_parameter.read(eta, link);
            report_inspected(meta, eta, epoch);
        }
    }
}

#include "include/switch.p4"
