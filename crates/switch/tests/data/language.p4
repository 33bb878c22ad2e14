// What the embedded switch supports beyond the needs of the bundled programs. The results go into
// the packet, to be compared with BMv2's.

#include "include/prelude.p4"

const bit<8> PROTOCOL = 99;

register<bit<128>>(4) wide;
register<bit<5>>(4)   narrow;

control OnForward(inout rm_t rm, inout metadata_t meta) {
    apply {
        bit<128> total;
        bit<5> small;
        wide.read(total, rm.sequence & 3);
        narrow.read(small, rm.sequence & 3);
        total = total * (rm.cr ++ rm.mr) - (bit<128>) rm.er + 1;
        wide.write(rm.sequence & 3, total);
        narrow.write(rm.sequence & 3, small |+| (bit<5>) rm.cr[1:0] |-| (bit<5>) rm.mr[1:0]);

        rm.word0 = (rm.word0 |+| rm.cr) ^ (rm.word0 |-| rm.mr) ^ total[100:37];
        rm.word1 = -rm.word1 + (~rm.cr >> rm.sequence[6:0]) + (rm.mr << rm.sequence[7:0]);
        rm.word2[20:16] = small;
        rm.word2[0:0] = (bit<1>) (total > (bit<128>) rm.word2 << 64 || rm.cr <= rm.mr);
        rm.word2[1:1] = (bit<1>) (!(rm.cr >= rm.er) && (rm.start == 1) != (rm.end == 1));
        rm.word3 = rm.word3 * rm.er >> 3 | (bit<64>) ((total |+| (rm.er ++ rm.er)) >> 70);
    }
}

control OnBackward(inout rm_t rm, inout metadata_t meta) {
    action add(bit<64> amount) {
        if (rm.cr > amount) {
            rm.word0 = rm.word0 + amount;
        } else {
            rm.word1 = amount;
        }
    }

    action leave() {
        exit;
    }

    table fixed {
        key = { rm.hop : exact; rm.isValid() : exact; }
        actions = { add; leave; }
        const entries = { (0, true) : add(7); (1, true) : add(1000000); }
        const default_action = add(1);
    }

    table open {
        key = { rm.flow : exact @name("flow"); }
        actions = { add; leave; NoAction; }
    }

    apply {
        if (fixed.apply().miss) {
            rm.word2 = 1;
        }
        switch (open.apply().action_run) {
            add: { rm.word3 = 2; }
            NoAction: { rm.word3 = 3; }
        }
        switch (rm.sequence[1:0]) {
            0:
            1: { rm.mr = 4; }
            default: { rm.mr = 5; }
        }
    }
}

control OnCommand(in command_t command, inout rm_t rm, inout metadata_t meta) {
    apply {
        rm_t copy = rm;
        if (command.op == 16) {
            rm.setInvalid();
        } else if (command.op == 17 && copy.isValid()) {
            copy.cr = command.a;
            rm = copy;
        }
        report(meta, command.op, (bit<64>) (bit<1>) rm.isValid(), command.b - command.c, 0);
    }
}

#include "include/switch.p4"
