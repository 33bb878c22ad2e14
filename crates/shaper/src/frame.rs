//! Where things are in an Ethernet frame.

pub const ETHER_TYPE: u32 = 12;
pub const IP: u32 = 14;

pub mod ipv4 {
    use super::IP;

    pub const ETHER_TYPE: u32 = 0x0800;
    pub const ID: u32 = IP + 4;
    /// 16 bits, which hold the next two.
    pub const FRAGMENT: u32 = IP + 6;
    pub const OFFSET_BITS: u32 = 0x1fff;
    pub const MORE_FRAGMENTS: u32 = 0x2000;
    pub const PROTOCOL: u32 = IP + 9;
    /// The destination follows it.
    pub const SOURCE: u32 = IP + 12;
}

pub mod ipv6 {
    use super::IP;

    pub const ETHER_TYPE: u32 = 0x86dd;
    pub const NEXT_HEADER: u32 = IP + 6;
    /// The destination follows it.
    pub const SOURCE: u32 = IP + 8;
    pub const PAYLOAD: u32 = IP + 40;

    /// The next header of a fragment, whose payload starts with its real protocol and these.
    pub const FRAGMENT_HEADER: u32 = 44;
    pub const FRAGMENT: u32 = PAYLOAD + 2;
    pub const OFFSET_BITS: u32 = 0xfff8;
    pub const ID: u32 = PAYLOAD + 4;
    pub const FRAGMENT_PAYLOAD: u32 = PAYLOAD + 8;
}
