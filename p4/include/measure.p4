// What the controller polls. P4Runtime cannot read BMv2's registers, so it asks by packet-out.

// For each port, the bytes of flows' data. Then, for each port, the bytes of background traffic.
// Then, for each slot, the bytes that the flow's last switch has delivered.
register<bit<64>>(2 * PORTS + SLOTS) bytes_sent;
// One bit for each slot: the flow's source has sent an RM packet since the last sweep.
register<bit<64>>(SLOTS / 64) heard;

action count_bytes(in bit<32> cell, in bit<32> length) {
    bit<64> bytes;
    bytes_sent.read(bytes, cell);
    bytes_sent.write(cell, bytes + (bit<64>) length);
}

action note_source(in slot_t slot) {
    bit<64> word;
    heard.read(word, slot >> 6);
    heard.write(slot >> 6, word | (64w1 << (bit<8>) (slot & 63)));
}

// OP_SAMPLE: answers with the link's two totals and the time in microseconds. If it names a flow,
// the first total is what that flow has delivered.
control Sample(in command_t command, inout metadata_t meta, in standard_metadata_t std) {
    apply {
        bit<32> link = (bit<32>) command.port & (PORTS - 1);
        bit<64> data;
        bit<64> background;
        bytes_sent.read(data, meta.flow.id == 0 ? link : 2 * PORTS + meta.flow.slot);
        bytes_sent.read(background, link + PORTS);
        report(meta, OP_SAMPLE, data, background, (bit<64>) std.ingress_global_timestamp);
    }
}

// OP_SWEEP: answers with a and word a of `heard`, which it clears.
control Sweep(in command_t command, inout metadata_t meta) {
    apply {
        bit<32> index = (bit<32>) command.a & (SLOTS / 64 - 1);
        bit<64> word;
        heard.read(word, index);
        heard.write(index, 0);
        report(meta, OP_SWEEP, command.a, word, 0);
    }
}
