// The commands and reports that every program has. Each is an op and three words, a, b and c, of
// command_t or report_t; a struct or a function here gives those words their names. Op 0 only sends
// the packet that comes with it, and those from 16 up belong to the protocol.

const bit<8> OP_SAMPLE = 1;
const bit<8> OP_SWEEP  = 2;
const bit<8> OP_POLICE = 3;
const bit<8> OP_PROBE  = 4;

// Tells the controller. A packet causes at most one report.
void report(inout metadata_t meta, in bit<8> op, in bit<64> a, in bit<64> b, in bit<64> c) {
    meta.op = op;
    meta.a = a;
    meta.b = b;
    meta.c = c;
}

// OP_SAMPLE asks for these. If it names a flow, `data` is what that flow has delivered.
void report_byte_counts(inout metadata_t meta, in bit<64> data, in bit<64> background,
                        in bit<64> microseconds) {
    report(meta, OP_SAMPLE, data, background, microseconds);
}

// OP_SWEEP asks which of the 64 flows from slot 64 × word have sent RM packets since the last sweep.
struct sweep_command_t {
    bit<64> word;
}

sweep_command_t as_sweep_command(in bit<64> a) {
    return { a };
}

void report_swept(inout metadata_t meta, in bit<64> word, in bit<64> from_source,
                  in bit<64> unanswered) {
    report(meta, OP_SWEEP, word, from_source, unanswered);
}

// OP_POLICE says which grants the controller need not hear of. Unless `low` is 0, it is answered.
struct police_command_t {
    rate_t low;
    rate_t high;
    rate_t floor;  // the source is taken to want this much, however little it asks for
}

police_command_t as_police_command(in bit<64> a, in bit<64> b, in bit<64> c) {
    return { a, b, c };
}

// `answers` is the command's `low` in an answer, and otherwise 0.
void report_grant(inout metadata_t meta, in rate_t grant, in rate_t answers) {
    report(meta, OP_POLICE, grant, answers, 0);
}
