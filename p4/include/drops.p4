// What a switch drops, and why. The controller reads the counts on request.

const bit<32> DROP_POLICED    = 0;  // a flow's data, beyond what its meter allows
const bit<32> DROP_RM_POLICED = 1;  // an RM packet too many
const bit<32> DROP_WRONG_PORT = 2;  // a flow's packet that did not come by the flow's port
const bit<32> DROP_NO_ROUTE   = 3;  // for an address that no host has, or a flow that has gone
const bit<32> DROP_INVALID    = 4;  // malformed, out of hops, or neither IP nor ARP

@name(".drops_by_cause") counter(5, CounterType.packets) drops_by_cause;
// DROP_POLICED again, for each flow at its first switch.
@name(".policed_by_slot") counter(SLOTS, CounterType.packets) policed_by_slot;
