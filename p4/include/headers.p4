// Packet formats, and the metadata that the controls share. docs/wire-format.md describes them.

typedef bit<9>  port_t;
typedef bit<32> flow_id_t;
typedef bit<32> slot_t;
typedef bit<64> rate_t;    // bit/s
typedef bit<64> weight_t;  // millionths
typedef bit<64> level_t;   // 2^-32 bit/s for each millionth of weight

typedef bit<32>  ipv4_addr_t;
typedef bit<128> ipv6_addr_t;

const port_t  CPU_PORT      = 510;
const bit<32> CPU_SESSION   = 1;     // the clone session that leads to CPU_PORT
const bit<32> PORTS         = 512;
const bit<32> SLOTS         = 8192;  // the most flows; the controller gives each its slot
const rate_t  RATE_MAX      = 1000000000000;

const bit<16> ETHERTYPE_IPV4    = 0x0800;
const bit<16> ETHERTYPE_IPV6    = 0x86dd;
const bit<16> ETHERTYPE_ARP     = 0x0806;
const bit<16> ETHERTYPE_PROBE   = 0x88b5;
const bit<8>  PROTOCOL_TCP      = 6;
const bit<8>  PROTOCOL_UDP      = 17;
const bit<8>  PROTOCOL_FRAGMENT = 44;
const bit<8>  PROTOCOL_ICMPV6   = 58;
const bit<16> RM_PORT           = 7470;
const bit<16> DATA_PORT         = 7471;
const bit<8>  VERSION           = 1;

// Wires serve a higher class first.
const bit<6> DSCP_CONTROL    = 48;
const bit<6> DSCP_BACKGROUND = 40;
const bit<6> DSCP_FLOW       = 32;
const bit<6> DSCP_ACK        = 16;
const bit<6> DSCP_OTHER      = 0;

// messages.p4 and each protocol say what op, a, b and c mean.
@controller_header("packet_out")
header command_t {
    bit<8>    op;
    bit<16>   port;  // the link that it is about
    flow_id_t flow;  // 0 for none
    bit<64>   a;
    bit<64>   b;
    bit<64>   c;
}

@controller_header("packet_in")
header report_t {
    bit<8>    op;
    bit<16>   port;
    flow_id_t flow;
    bit<64>   a;
    bit<64>   b;
    bit<64>   c;
}

header ethernet_t {
    bit<48> destination;
    bit<48> source;
    bit<16> ether_type;
}

header arp_t {
    bit<64>     kinds_and_operation;
    bit<48>     sender_mac;
    ipv4_addr_t sender_ip;
    bit<48>     target_mac;
    ipv4_addr_t target_ip;
}

header ipv4_t {
    bit<4>      version;
    bit<4>      ihl;
    bit<6>      dscp;
    bit<2>      ecn;
    bit<16>     total_length;
    bit<16>     identification;
    bit<3>      flags;
    bit<13>     fragment_offset;
    bit<8>      ttl;
    bit<8>      protocol;
    bit<16>     checksum;
    ipv4_addr_t source;
    ipv4_addr_t destination;
}

header ipv4_options_t {
    varbit<320> options;
}

header ipv6_t {
    bit<4>      version;
    bit<6>      dscp;
    bit<2>      ecn;
    bit<20>     flow_label;
    bit<16>     payload_length;
    bit<8>      next_header;
    bit<8>      hop_limit;
    ipv6_addr_t source;
    ipv6_addr_t destination;
}

header ipv6_fragment_t {
    bit<8>  next_header;
    bit<8>  reserved;
    bit<13> offset;
    bit<3>  flags;
    bit<32> identification;
}

header icmpv6_t {
    bit<8> type;
}

// The rest of a neighbor solicitation or advertisement, which do for IPv6 what ARP does.
const bit<8> SOLICITATION  = 135;
const bit<8> ADVERTISEMENT = 136;
header discovery_t {
    bit<56>     checksum_and_flags;
    ipv6_addr_t target;
}

// How both TCP and UDP headers start.
header ports_t {
    bit<16> source;
    bit<16> destination;
}

header udp_rest_t {
    bit<16> length;
    bit<16> checksum;
}

header rm_t {
    bit<8>    version;
    bit<8>    protocol;
    bit<2>    reserved;
    bit<1>    notice;
    bit<1>    grant;
    bit<1>    change;
    bit<1>    end;
    bit<1>    start;
    bit<1>    backward;
    bit<8>    hop;
    flow_id_t flow;
    bit<32>   sequence;
    rate_t    cr;
    rate_t    mr;
    rate_t    er;
    bit<64>   word0;
    bit<64>   word1;
    bit<64>   word2;
    bit<64>   word3;
}

header data_t {
    bit<8>    version;
    bit<24>   reserved;
    flow_id_t flow;
}

struct headers_t {
    command_t       command;
    report_t        report;
    ethernet_t      ethernet;
    arp_t           arp;
    ipv4_t          ipv4;
    ipv4_options_t  options;
    ipv6_t          ipv6;
    ipv6_fragment_t fragment;
    icmpv6_t        icmpv6;
    discovery_t     discovery;
    ports_t         ports;
    udp_rest_t      udp;
    rm_t            rm;
    data_t          data;
}

// A flow at this switch, as the controller admitted it.
struct flow_t {
    flow_id_t id;          // 0 when the packet belongs to no flow
    slot_t    slot;
    port_t    in_port;     // towards the source
    port_t    out_port;    // towards the destination
    bit<32>   link;        // indexes per-link registers
    bit<8>    index;       // 0 at the first switch
    bit<8>    hops;        // equal to index at the last switch, where no link is shared
    bit<1>    background;
    rate_t    base;
    rate_t    min;
    rate_t    peak;
    weight_t  weight;
    rate_t    lent;        // the minimum of a flow that lends it; its `min` is then 0
    bit<32>   cell;        // for a member of a group: from PORTS up, where the group's φ is; else 0
}

const bit<8> REPORT_FIELDS = 1;

struct metadata_t {
    flow_id_t claimed;  // the flow that the packet says it belongs to
    // What filters look at besides the addresses. Only TCP and UDP have ports.
    bit<8>  protocol;
    bit<16> source_port;
    bit<16> destination_port;
    bool    is_fragment;
    bool    is_ack;  // it is a small TCP packet on its way back to the flow's source
    flow_t flow;
    bool   hand_over;  // the packet itself goes to the controller
    // What to tell the controller, if op is not 0.
    @field_list(REPORT_FIELDS) bit<8>    op;
    @field_list(REPORT_FIELDS) bit<16>   port;
    @field_list(REPORT_FIELDS) flow_id_t about;
    @field_list(REPORT_FIELDS) bit<64>   a;
    @field_list(REPORT_FIELDS) bit<64>   b;
    @field_list(REPORT_FIELDS) bit<64>   c;
}
