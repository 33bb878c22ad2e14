// Holding hosts to what they were granted, at the edges of the network.

const bit<2> GREEN = 0;

@name(".data_meter") meter(SLOTS, MeterType.bytes) data_meter;
// One cell for each flow's source, then one for its destination. It also bounds the reports that
// a host can cause.
@name(".rm_meter") meter(2 * SLOTS, MeterType.packets) rm_meter;

// The flow's last grant, and the range in which the controller need not hear of it. A `high` of 0
// means that it need not hear at all.
register<rate_t>(SLOTS) last_grant;
register<rate_t>(SLOTS) grant_low;
register<rate_t>(SLOTS) grant_high;

// For a backward RM packet on its way out to the source.
control RecordGrant(inout rm_t rm, inout metadata_t meta) {
    action record() {
        rate_t low;
        rate_t high;
        rm.er = clamp(meta.flow, rm.er);
        last_grant.write(meta.flow.slot, rm.er);
        grant_low.read(low, meta.flow.slot);
        grant_high.read(high, meta.flow.slot);
        // The meter is the controller's to set, so a grant that has left its range is reported.
        if (high != 0 && (rm.er < low || rm.er > high) && meta.op == 0) {
            report(meta, OP_POLICE, rm.er, 0, 0);
        }
    }

    apply {
        record();
    }
}

// OP_POLICE: sets the range to [a, b], and unless a is 0 answers with the last grant and a.
control SetGrantRange(in command_t command, inout metadata_t meta) {
    apply {
        rate_t grant;
        grant_low.write(meta.flow.slot, command.a);
        grant_high.write(meta.flow.slot, command.b);
        last_grant.read(grant, meta.flow.slot);
        if (command.a != 0) {
            report(meta, OP_POLICE, clamp(meta.flow, grant), command.a, 0);
        }
    }
}
