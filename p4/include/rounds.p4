// MR-ASAP's state for a link: sums over its flows, and a shadow of them that is built afresh in
// each round. A round ends when every flow has been heard, so no clock is needed.

struct sums_t {
    bit<64>  flows;
    rate_t   rate;     // Fc + Fm, and the bases of the unconstrained flows
    weight_t weight;   // of the unconstrained flows
    level_t  highest;  // MaxE: no constrained flow has a higher level
}

struct link_t {
    rate_t  capacity;
    sums_t  live;
    sums_t  shadow;   // the flows heard in this round
    bit<32> round;
    bit<32> built;    // the round that `live` was built in
    bit<64> excused;  // how many flows in `live` will never speak again
}

const sums_t NO_FLOWS = { 0, 0, 0, 0 };

register<rate_t>(PORTS)  link_capacity;
register<bit<32>>(PORTS) link_round;
register<bit<32>>(PORTS) link_built;
register<bit<64>>(PORTS) link_excused;
// For each port the live sums; then, for each port, the shadow.
register<bit<64>>(2 * PORTS)  sum_flows;
register<rate_t>(2 * PORTS)   sum_rate;
register<weight_t>(2 * PORTS) sum_weight;
register<level_t>(2 * PORTS)  sum_highest;

// a − b, or 0.
bit<64> monus(in bit<64> a, in bit<64> b) {
    return a - least(a, b);
}

void add(inout sums_t sums, in sums_t part) {
    sums.flows = sums.flows + part.flows;
    sums.rate = sums.rate + part.rate;
    sums.weight = sums.weight + part.weight;
    sums.highest = sums.highest + monus(part.highest, sums.highest);
}

// A flow with new terms takes out what it never put in. The next rounds mend that.
void take(inout sums_t sums, in sums_t part) {
    sums.flows = monus(sums.flows, part.flows);
    sums.rate = monus(sums.rate, part.rate);
    sums.weight = monus(sums.weight, part.weight);
}

void start_round(inout link_t link) {
    link.shadow = NO_FLOWS;
    link.round = link.round + 1;
}

control LoadSums(in bit<32> cell, out sums_t sums) {
    apply {
        sum_flows.read(sums.flows, cell);
        sum_rate.read(sums.rate, cell);
        sum_weight.read(sums.weight, cell);
        sum_highest.read(sums.highest, cell);
    }
}

control StoreSums(in bit<32> cell, in sums_t sums) {
    apply {
        sum_flows.write(cell, sums.flows);
        sum_rate.write(cell, sums.rate);
        sum_weight.write(cell, sums.weight);
        sum_highest.write(cell, sums.highest);
    }
}

control LoadLink(in bit<32> port, out link_t link) {
    LoadSums() load_live;
    LoadSums() load_shadow;

    apply {
        link_capacity.read(link.capacity, port);
        link_round.read(link.round, port);
        link_built.read(link.built, port);
        link_excused.read(link.excused, port);
        load_live.apply(port, link.live);
        load_shadow.apply(port + PORTS, link.shadow);
    }
}

// Ends the round if it is complete, and writes the link back.
control StoreLink(in bit<32> port, inout link_t link) {
    StoreSums() store_live;
    StoreSums() store_shadow;

    apply {
        if (link.shadow.flows + link.excused >= link.live.flows) {
            link.live = link.shadow;
            link.built = link.round;
            link.excused = 0;
            start_round(link);
        }
        link_capacity.write(port, link.capacity);
        link_round.write(port, link.round);
        link_built.write(port, link.built);
        link_excused.write(port, link.excused);
        store_live.apply(port, link.live);
        store_shadow.apply(port + PORTS, link.shadow);
    }
}
