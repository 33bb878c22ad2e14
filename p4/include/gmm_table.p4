// gmm's table of flows at each link, and the messages that keep it in step with the controller's.

// A flow's state is all that φ depends on: whether it is here and, if it is marked, its rate.
typedef bit<64> state_t;
const state_t ABSENT      = 0;
const state_t UNMARKED    = 1;
const state_t MARKED_AT   = 2;  // plus the rate
const state_t UNCONFIRMED = 0xffffffffffffffff;

register<level_t>(PORTS + SLOTS) advertised_rate;  // φ: of each link, then of each group on a link

register<bit<1>>(SLOTS)  present;          // whether the flow is in the paper's set S
register<bit<1>>(SLOTS)  marked;           // b
register<rate_t>(SLOTS)  recorded_rate;    // r
register<state_t>(SLOTS) confirmed;        // the state as the controller has it

const bit<8> OP_CHANGED = 16;
const bit<8> OP_CONFIRM = 17;
const bit<8> OP_INSPECT = 18;

// The flow's state differs from the one that the controller confirmed.
void report_changed(inout metadata_t meta, in state_t state, in rate_t rate) {
    report(meta, OP_CHANGED, state, rate, 0);
}

// OP_CONFIRM brings the outcome of table_update.
struct confirm_t {
    level_t phi;
    state_t state;    // of the flow that the command names, if it names one
    bool    sparing;  // send no notice if one of the flow's own packets is on its way back
}

confirm_t as_confirm(in bit<64> a, in bit<64> b, in bit<64> c) {
    return { a, b, c == 1 };
}

// OP_INSPECT asks for this, and changes nothing.
void report_inspected(inout metadata_t meta, in level_t phi, in state_t state, in state_t known) {
    report(meta, OP_INSPECT, phi, state, known);
}

// The switch's half of table_update: it stores the flow's record, and has the controller compute φ
// again. Only changes go to the controller, but they go until it confirms them, which heals a loss.
void table_update(inout metadata_t meta, in state_t state, in rate_t rate) {
    present.write(meta.flow.slot, 1);
    marked.write(meta.flow.slot, (bit<1>) (state >= MARKED_AT));
    recorded_rate.write(meta.flow.slot, rate);

    state_t known;
    confirmed.read(known, meta.flow.slot);
    if (known != state) {
        confirmed.write(meta.flow.slot, UNCONFIRMED);
        report_changed(meta, state, rate);
    }
}

// Only the flow's own packet sets a mark; the controller can only take it away.
action take_verdict(in slot_t slot, in state_t state) {
    confirmed.write(slot, state);
    if (state < MARKED_AT) {
        marked.write(slot, 0);
    }
    if (state == ABSENT) {
        present.write(slot, 0);
    }
}

action read_state(in slot_t slot, out state_t state) {
    bit<1> is_present;
    bit<1> is_marked;
    rate_t rate;
    present.read(is_present, slot);
    marked.read(is_marked, slot);
    recorded_rate.read(rate, slot);
    state = is_marked == 1 ? MARKED_AT + rate : (state_t) is_present;
}

// A flow is marked if its rate is below its share, which means that it is limited elsewhere. So is
// any member of a group.
state_t state_at(in flow_t flow, in rate_t rate, in rate_t its_share) {
    return rate < its_share || flow.cell != 0 ? MARKED_AT + rate : UNMARKED;
}
