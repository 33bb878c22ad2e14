// Rate control from a link's aggregate flow, after Lee and de Veciana. The controller reads the
// byte counts that every program keeps, and writes the explicit rate e back.

#include "include/prelude.p4"

const bit<8> PROTOCOL = 5;

// OP_SET sets e, and OP_INSPECT changes nothing. Both are answered with e.
const bit<8> OP_SET     = 16;
const bit<8> OP_INSPECT = 17;

struct set_t {
    level_t e;
}

set_t as_set(in bit<64> a) {
    return { a };
}

void report_rate(inout metadata_t meta, in bit<8> op, in level_t e) {
    report(meta, op, e, 0, 0);
}

register<level_t>(PORTS) explicit_rate;  // e

control OnForward(inout rm_t rm, inout metadata_t meta) {
    apply {}
}

// ER = max(min(ER, weight × e), MR), with the weight and MR that were admitted.
control OnBackward(inout rm_t rm, inout metadata_t meta) {
    apply {
        level_t e;
        explicit_rate.read(e, meta.flow.link);
        rm.er = clamp(meta.flow, least(rm.er, share(meta.flow, e)));
    }
}

control OnCommand(in command_t command, inout rm_t rm, inout metadata_t meta) {
    apply {
        if (command.op == OP_SET) {
            set_t set = as_set(command.a);
            explicit_rate.write(meta.flow.link, set.e);
        }
        if (command.op == OP_SET || command.op == OP_INSPECT) {
            level_t e;
            explicit_rate.read(e, meta.flow.link);
            report_rate(meta, command.op, e);
        }
    }
}

#include "include/switch.p4"
