// What the controller polls. P4Runtime cannot read BMv2's registers, so it asks by packet-out.

// For each port, the bytes of flows' data. Then, for each port, the bytes of background traffic.
// Then, for each slot, the bytes that the flow's last switch has delivered.
register<bit<64>>(2 * PORTS + SLOTS) bytes_sent;
// One bit for each slot: the flow's source has sent an RM packet since the last sweep.
register<bit<64>>(SLOTS / 64) heard;
// The same for an RM packet that has come back to the flow's first switch.
register<bit<64>>(SLOTS / 64) heard_back;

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

action note_answer(in slot_t slot) {
    bit<64> word;
    heard_back.read(word, slot >> 6);
    heard_back.write(slot >> 6, word | (64w1 << (bit<8>) (slot & 63)));
}

control Sample(in command_t command, inout metadata_t meta, in standard_metadata_t std) {
    apply {
        bit<32> link = (bit<32>) command.port & (PORTS - 1);
        bit<64> data;
        bit<64> background;
        bytes_sent.read(data, meta.flow.id == 0 ? link : 2 * PORTS + meta.flow.slot);
        bytes_sent.read(background, link + PORTS);
        report_byte_counts(meta, data, background, (bit<64>) std.ingress_global_timestamp);
    }
}

control Sweep(in sweep_command_t sweep, inout metadata_t meta) {
    apply {
        bit<32> index = (bit<32>) sweep.word & (SLOTS / 64 - 1);
        bit<64> from_source;
        bit<64> from_destination;
        heard.read(from_source, index);
        heard.write(index, 0);
        heard_back.read(from_destination, index);
        heard_back.write(index, 0);
        report_swept(meta, sweep.word, from_source, ~from_destination);
    }
}
