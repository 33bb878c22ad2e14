// Exact division. P4 has none for values known only at run time, and no loops.

const level_t LEVEL_MAX = 1 << 62;

// The least level at which flows whose weights sum to `weight` get `rate` between them:
// rate × 2^32 / weight, rounded up. `weight` must be from 1 to 2^62.
control Divide(in rate_t rate, in weight_t weight, out level_t level) {
    // Long division. The dividend's low bits leave `bits` at the top as the quotient's come in.
    bit<64> remainder = rate >> 32;
    bit<64> bits = rate << 32;
    bit<64> borrow;

    action step() {
        remainder = (remainder << 1 | bits >> 63) - weight;
        borrow = remainder >> 63;
        remainder = remainder + borrow * weight;
        bits = bits << 1 | (borrow ^ 1);
    }

    action eight_steps() {
        step(); step(); step(); step(); step(); step(); step(); step();
    }

    action all_steps() {
        eight_steps(); eight_steps(); eight_steps(); eight_steps();
        eight_steps(); eight_steps(); eight_steps(); eight_steps();
    }

    apply {
        if (rate >> 30 >= weight) {
            level = LEVEL_MAX;
        } else {
            all_steps();
            level = bits + (remainder == 0 ? 64w0 : 64w1);
        }
    }
}
