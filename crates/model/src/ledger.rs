//! The groups of a network: who is in which, and what each reserves on each link.
//!
//! A group may use its whole minimum on any link that one of its flows crosses. So there it
//! reserves the larger of its own minimum and what its members reserve.

use std::collections::{BTreeSet, HashMap};

use rustc_hash::FxHashMap;
use slab::Slab;

use crate::{Flow, Group, LinkId, Rate, Sharing};

/// Where a group's account is kept.
type Page = usize;

/// A claim on a link, or on a peak, before and after a change. `None` where there is none.
#[derive(Clone, Copy)]
pub(crate) struct Shift {
    pub old: Option<Rate>,
    pub new: Option<Rate>,
}

impl Shift {
    /// A claim that is made, or with `false` given up.
    fn of(rate: Rate, is_made: bool) -> Self {
        Self { old: (!is_made).then_some(rate), new: is_made.then_some(rate) }
    }

    pub fn applied_to(self, sum: Rate) -> Rate {
        sum + self.new.unwrap_or_default() - self.old.unwrap_or_default()
    }
}

/// The claims of a group's members.
#[derive(Clone, Copy, Debug, Default)]
struct Claims {
    count: usize,
    sum: Rate,
}

impl Claims {
    fn shift(&mut self, shift: Shift) {
        self.count =
            self.count + usize::from(shift.new.is_some()) - usize::from(shift.old.is_some());
        self.sum = shift.applied_to(self.sum);
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Account {
    pub group: Group,
    /// The members' minimums, which must fit under the peak.
    promised: Claims,
    links: FxHashMap<LinkId, Claims>,
    parent: Option<Page>,
    groups: BTreeSet<Page>,
}

impl Account {
    /// The sum of its members' minimums.
    pub fn promised(&self) -> Rate {
        self.promised.sum
    }

    pub fn is_empty(&self) -> bool {
        self.promised.count == 0
    }

    /// The links that its flows cross.
    pub fn links(&self) -> impl Iterator<Item = LinkId> {
        self.links.keys().copied()
    }

    /// What it claims on a link, or with `None` under its parent's peak.
    fn claim(&self, link: Option<LinkId>) -> Option<Rate> {
        let members = match link {
            Some(link) => self.links.get(&link)?.sum,
            None => self.promised.sum,
        };
        Some(members.max(self.group.spec.contract.min))
    }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Ledger {
    accounts: Slab<Account>,
    pages: HashMap<String, Page>,
    /// Of the flows whose sharing is not plain.
    sharing: HashMap<String, Sharing>,
}

impl Ledger {
    fn page(&self, group: Option<&str>) -> Option<Page> {
        self.pages.get(group?).copied()
    }

    pub fn account(&self, name: &str) -> Option<&Account> {
        self.page(Some(name)).map(|page| &self.accounts[page])
    }

    pub fn accounts(&self) -> impl ExactSizeIterator<Item = &Account> {
        self.accounts.iter().map(|(_, account)| account)
    }

    /// Every account, each followed by those under it. Siblings are in the order of admission.
    pub fn in_order(&self) -> Vec<&Account> {
        let mut accounts: Vec<&Account> = self.accounts().collect();
        accounts.sort_by_cached_key(|&account| {
            let mut orders: Vec<u64> =
                self.up_from(Some(account)).map(|up| up.group.serial).collect();
            orders.reverse();
            orders
        });
        accounts
    }

    /// The group of this name, its parent, and so on up.
    pub fn lineage<'a>(
        &'a self,
        name: Option<&str>,
    ) -> impl Iterator<Item = &'a Account> + use<'a> {
        self.up_from(name.and_then(|name| self.account(name)))
    }

    fn up_from<'a>(&'a self, first: Option<&'a Account>) -> impl Iterator<Item = &'a Account> {
        std::iter::successors(first, |account| Some(&self.accounts[account.parent?]))
    }

    /// The groups that are members of one.
    pub fn groups_in<'a>(&'a self, account: &'a Account) -> impl Iterator<Item = &'a Account> {
        account.groups.iter().map(|&page| &self.accounts[page])
    }

    /// How many tiers of groups an account has, its own included.
    pub fn height(&self, account: &Account) -> usize {
        1 + self.groups_in(account).map(|inner| self.height(inner)).max().unwrap_or(0)
    }

    /// The flows in a group or at most `tiers` down from it, by name. It looks at every group's.
    pub fn flows_under(&self, group: &str, tiers: usize) -> Vec<String> {
        let is_under = |sharing: &Sharing| {
            let mut above = self.lineage(sharing.group.as_deref()).take(tiers);
            above.any(|account| account.group.name() == group)
        };
        let flows = self.sharing.iter().filter(|(_, sharing)| is_under(sharing));
        let mut names: Vec<String> = flows.map(|(name, _)| name.clone()).collect();
        names.sort_unstable();
        names
    }

    pub fn sharing(&self, flow: &str) -> &Sharing {
        self.sharing.get(flow).unwrap_or(const { &Sharing::PLAIN })
    }

    /// Enters a flow, and tells `reserve` what that does to each of its links.
    pub fn enrol(&mut self, flow: &Flow, sharing: Sharing, reserve: impl FnMut(LinkId, Shift)) {
        self.tie_flow(flow, &sharing, true, reserve);
        if !sharing.is_plain() {
            self.sharing.insert(flow.spec.name.clone(), sharing);
        }
    }

    /// Undoes [`enrol`](Self::enrol).
    pub fn strike(&mut self, flow: &Flow, reserve: impl FnMut(LinkId, Shift)) -> Sharing {
        let sharing = if self.sharing.is_empty() { None } else { self.sharing.remove(flow.name()) };
        let sharing = sharing.unwrap_or_default();
        self.tie_flow(flow, &sharing, false, reserve);
        sharing
    }

    /// Adds, changes or removes a group, which keeps its members. Returns what it was, and tells
    /// `reserve` what that does to each link.
    pub fn replace(
        &mut self,
        name: &str,
        new: Option<Group>,
        mut reserve: impl FnMut(LinkId, Shift),
    ) -> Option<Group> {
        let page = self.page(Some(name));
        let old = page.map(|page| {
            self.tie_group(page, false, &mut reserve);
            self.accounts[page].group.clone()
        });
        let Some(group) = new else {
            self.accounts.remove(self.pages.remove(name)?);
            return old;
        };
        let page = page.unwrap_or_else(|| {
            let (group, (promised, links, parent, groups)) = (group.clone(), Default::default());
            self.accounts.insert(Account { group, promised, links, parent, groups })
        });
        self.pages.insert(name.to_owned(), page);
        self.accounts[page].parent = self.page(group.parent());
        self.accounts[page].group = group;
        self.tie_group(page, true, &mut reserve);
        old
    }

    /// Makes a flow's claims, or gives them up.
    fn tie_flow(
        &mut self,
        flow: &Flow,
        sharing: &Sharing,
        joins: bool,
        mut reserve: impl FnMut(LinkId, Shift),
    ) {
        let (page, claim) =
            (self.page(sharing.group.as_deref()), Shift::of(flow.spec.contract.min, joins));
        self.shift(page, None, claim);
        for &link in flow.route.links.iter().filter(|_| !flow.down) {
            reserve(link, self.shift(page, Some(link), claim));
        }
    }

    /// Makes a group's claims, or gives them up.
    fn tie_group(&mut self, page: Page, joins: bool, reserve: &mut impl FnMut(LinkId, Shift)) {
        let (account, parent) = (&self.accounts[page], self.accounts[page].parent);
        let claim = |link| (link, Shift::of(account.claim(link).unwrap_or_default(), joins));
        let claims: Vec<_> = account.links().map(Some).chain([None]).map(claim).collect();
        for (link, claim) in claims {
            let shift = self.shift(parent, link, claim);
            link.into_iter().for_each(|link| reserve(link, shift));
        }
        if let Some(groups) = parent.map(|parent| &mut self.accounts[parent].groups) {
            _ = if joins { groups.insert(page) } else { groups.remove(&page) };
        }
    }

    /// Passes a member's claim up through its groups. Returns what comes out at the top.
    fn shift(&mut self, mut page: Option<Page>, link: Option<LinkId>, mut shift: Shift) -> Shift {
        while let Some(account) = page.filter(|_| shift.old != shift.new) {
            let account = &mut self.accounts[account];
            let old = account.claim(link);
            match link {
                None => account.promised.shift(shift),
                Some(link) => {
                    let claims = account.links.entry(link).or_default();
                    claims.shift(shift);
                    if claims.count == 0 {
                        account.links.remove(&link);
                    }
                }
            }
            (page, shift) = (account.parent, Shift { old, new: account.claim(link) });
        }
        shift
    }
}
