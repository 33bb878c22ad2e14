// Generalized max-min: Algorithm 4 of Hou, Panwar and Tzeng, "On Generalized Max-Min Rate Allocation
// and Distributed Convergence Algorithm for Packet Networks". Comments quote its steps.
//
// table_update is split in two: the switch stores a flow's record, and the controller computes φ
// and says which marks must go. The numbered lines are our departures, in gmm_departures.p4.

#include "include/prelude.p4"
#include "include/gmm_table.p4"
#include "include/gmm_departures.p4"

const bit<8> PROTOCOL = 1;

// Upon the receipt of a forward RM(CR, MR, ER) packet
control OnForward(inout rm_t rm, inout metadata_t meta) {
    action forward() {
        rate_t its_share;
        rate_t r;
        claim_slot(meta.flow);
        read_share(meta.flow, its_share);                            // 5, 6; the paper has φ itself
        check_source(meta.flow, rm.cr, rm.er, rm.LEAST_SHARE);       // 1
        rate_to_record(meta.flow, rm.cr, rm.er, rm.LEAST_SHARE, r);  // 2; the paper has r := CR
        rm.LEAST_SHARE = least(rm.LEAST_SHARE, its_share);           // 2
        record_what_a_member_asks(meta.flow, rm.cr, rm.er, r);       // 6

        // S := S ∪ {i} for a new flow, and if r < φ then b := 1. The paper also has S := S − {i} if
        // the packet signals the flow's termination; here only the controller may say that (1).
        table_update(meta, state_at(meta.flow, r, its_share), r);
    }

    apply {
        forward();
    }
}

// Upon the receipt of a backward RM(CR, MR, ER) packet
control OnBackward(inout rm_t rm, inout metadata_t meta) {
    action backward() {
        rate_t its_share;
        bit<1> is_present;
        claim_slot(meta.flow);
        read_share(meta.flow, its_share);                                     // 5, 6
        check_destination(meta.flow, rm.er);                                  // 1
        mark_on_the_way_back(meta, rm.notice, rm.er, its_share, is_present);  // 3

        // ER := max(min(ER, φ), MR), with the MR and the peak that were admitted.
        rm.er = clamp(meta.flow, least(rm.er, its_share));
        grant(meta.flow, is_present, rm.er);                                  // 1
        rm.grant = 1;
    }

    apply {
        backward();
    }
}

// The controller's half of table_update comes back as a command: the new φ, and a flow that is to be
// unmarked or taken out of S.
control OnCommand(in command_t command, inout rm_t rm, inout metadata_t meta) {
    action send_notice(in rate_t its_share, in bool sparing) {
        if (is_spared_a_notice(meta.flow.slot, sparing)) {
            rm.setInvalid();
        } else {
            grant_again(meta.flow, its_share, rm.er);
            rm.grant = 1;
        }
    }

    action take_update() {
        confirm_t confirm = as_confirm(command.a, command.b, command.c);
        advertised_rate.write(phi_cell(meta.flow), confirm.phi);
        if (meta.flow.id != 0) {
            claim_slot(meta.flow);
            take_verdict(meta.flow.slot, confirm.state);
            if (rm.isValid()) {
                send_notice(share_of(meta.flow, confirm.phi), confirm.sparing);  // 4
            }
        }
    }

    action inspect() {
        level_t phi;
        state_t state = ABSENT;
        state_t known = ABSENT;
        advertised_rate.read(phi, phi_cell(meta.flow));
        if (meta.flow.id != 0) {
            claim_slot(meta.flow);
            read_state(meta.flow.slot, state);
            confirmed.read(known, meta.flow.slot);
        }
        report_inspected(meta, phi, state, known);
    }

    apply {
        if (command.op == OP_CONFIRM) {
            take_update();
        } else if (command.op == OP_INSPECT) {
            inspect();
        }
    }
}

#include "include/switch.p4"
