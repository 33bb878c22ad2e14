// What a source asks for, for a protocol that guards against lies. A flow's meter falls some time
// after its grant does. If links believed a lower demand at once, they would give away what the
// meter still lets through.

register<rate_t>(SLOTS) demand_floor;  // the controller keeps it just below the meter
register<rate_t>(SLOTS) last_demand;   // 0 for none
