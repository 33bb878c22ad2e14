// What a protocol's program starts with. It then defines PROTOCOL and the controls OnForward,
// OnBackward and OnCommand, and includes switch.p4.

#include <core.p4>
#include <v1model.p4>

#include "headers.p4"
#include "messages.p4"
#include "demand.p4"

// base + weight × level, before the minimum and the peak apply.
rate_t share(in flow_t flow, in level_t level) {
    bit<128> product = ((bit<128>) flow.weight * (bit<128>) level) >> 32;
    return flow.base + (product < (bit<128>) RATE_MAX ? (rate_t) product : RATE_MAX);
}

rate_t least(in rate_t a, in rate_t b) {
    return a < b ? a : b;
}

rate_t clamp(in flow_t flow, in rate_t rate) {
    return rate < flow.min ? flow.min : (rate > flow.peak ? flow.peak : rate);
}
