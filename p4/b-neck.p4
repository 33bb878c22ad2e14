// B-Neck, after Mozo, López-Presa and Fernández Anta. Its link task needs ordered sets and timers,
// so it runs in the controller: the switch hands every control packet over, and sends on those
// that the controller gives it.

#include "include/prelude.p4"

const bit<8> PROTOCOL = 3;

const bit<8> OP_PACKET = 16;  // report: a control packet, taken off the wire

control OnForward(inout rm_t rm, inout metadata_t meta) {
    apply {
        report(meta, OP_PACKET, 0, 0, 0);
        meta.hand_over = true;
    }
}

control OnBackward(inout rm_t rm, inout metadata_t meta) {
    apply {
        OnForward.apply(rm, meta);
    }
}

// OP_SEND is all that the link task needs.
control OnCommand(in command_t command, inout rm_t rm, inout metadata_t meta) {
    apply {}
}

#include "include/switch.p4"
