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
        if (rm.notice == 0) {
            note_answer(meta.flow.slot);
        }
        // The meter follows what the source asks for, even while links take it to want more.
        rate_t usable;
        last_demand.read(usable, meta.flow.slot);
        usable = usable != 0 && usable < rm.er ? clamp(meta.flow, usable) : rm.er;
        last_grant.write(meta.flow.slot, usable);
        grant_low.read(low, meta.flow.slot);
        grant_high.read(high, meta.flow.slot);
        // The meter is the controller's to set, so a grant that has left its range is reported.
        if (high != 0 && (usable < low || usable > high) && meta.op == 0) {
            report_grant(meta, usable, 0);
        }
    }

    apply {
        record();
    }
}

control SetGrantRange(in police_command_t police, inout metadata_t meta) {
    apply {
        rate_t last;
        grant_low.write(meta.flow.slot, police.low);
        grant_high.write(meta.flow.slot, police.high);
        demand_floor.write(meta.flow.slot, police.floor);
        last_grant.read(last, meta.flow.slot);
        if (police.low != 0) {
            report_grant(meta, clamp(meta.flow, last), police.low);
        }
    }
}
