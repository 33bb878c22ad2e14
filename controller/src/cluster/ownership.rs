//! Which controller owns which switch. It follows from the list of members alone, so all agree.

use std::collections::BTreeSet;

use tidemark_model::SwitchId;

/// The switches of the member at `address`. No member has two more than another, and each switch
/// prefers the same members whoever else is there, so few move when one comes or goes.
pub(super) fn share_of(address: &str, members: &[String], switches: usize) -> BTreeSet<SwitchId> {
    let Some(least) = switches.checked_div(members.len()) else { return BTreeSet::new() };
    let (mut counts, mut spare) = (vec![0; members.len()], switches % members.len());
    let mut ours = BTreeSet::new();
    for switch in 0..switches as u32 {
        let has_room = |&member: &usize| counts[member] < least + usize::from(spare > 0);
        let candidates = (0..members.len()).filter(has_room);
        let Some(owner) = candidates.max_by_key(|&it| preference(switch, &members[it])) else {
            break;
        };
        counts[owner] += 1;
        spare -= usize::from(counts[owner] > least);
        ours.extend((members[owner] == address).then_some(SwitchId(switch)));
    }
    ours
}

/// A hash that is the same on every machine, as the standard library's need not be.
fn preference(switch: u32, member: &str) -> u64 {
    let mix = |hash: u64, byte: u8| {
        (hash ^ u64::from(byte)).wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(29)
    };
    member.bytes().chain(switch.to_le_bytes()).fold(0, mix)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_switch_has_one_owner_and_the_shares_are_even() {
        for (count, switches) in (1..6).flat_map(|count| (0..20).map(move |it| (count, it))) {
            let members = Vec::from_iter((0..count).map(|n| format!("10.0.0.{n}:7472")));
            let shares = Vec::from_iter(members.iter().map(|it| share_of(it, &members, switches)));
            let sizes = || shares.iter().map(BTreeSet::len);
            assert_eq!(
                (sizes().sum::<usize>(), BTreeSet::from_iter(shares.iter().flatten()).len()),
                (switches, switches)
            );
            assert!(sizes().max().unwrap() - sizes().min().unwrap() <= 1);
            assert!(share_of("a stranger", &members, switches).is_empty());
        }
    }
}
