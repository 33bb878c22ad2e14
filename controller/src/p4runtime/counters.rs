//! Reading what switches have dropped. It happens when somebody asks, over connections of its own.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use tidemark_core::SwitchSlot;
use tidemark_model::SwitchId;
use tidemark_proto::p4::v1::entity::Entity;
use tidemark_proto::p4::v1::p4_runtime_client::P4RuntimeClient;
use tidemark_proto::p4::v1::{self as p4};
use tokio::task::JoinSet;
use tonic::transport::Channel;

use super::dialect::Dialect;
use super::session::{Target, read};

/// The cells of `drops_by_cause` in `p4/include/drops.p4`.
const CAUSES: [&str; 5] = ["policed", "rm_policed", "wrong_port", "no_route", "invalid"];
/// A switch that takes longer is listed without its counts.
const PATIENCE: Duration = Duration::from_secs(1);

pub(crate) struct Counters {
    switches: Vec<(P4RuntimeClient<Channel>, u64)>,
    /// `None` for a program without them.
    ids: Option<super::schema::DropCounters>,
}

impl Counters {
    pub fn new(targets: &[Target], dialect: &Dialect) -> Self {
        let connect =
            |it: &Target| (P4RuntimeClient::new(it.endpoint.connect_lazy()), it.device_id);
        Self { switches: targets.iter().map(connect).collect(), ids: dialect.schema.drops }
    }

    /// The packets that each of `switches` has dropped, by cause.
    pub async fn by_cause(
        &self,
        switches: impl Iterator<Item = SwitchId>,
    ) -> BTreeMap<SwitchId, HashMap<String, u64>> {
        let Some(ids) = self.ids else { return BTreeMap::new() };
        let cells = switches.map(|switch| (switch, Vec::from_iter(0..CAUSES.len() as u32)));
        let mut causes = BTreeMap::<_, HashMap<_, _>>::new();
        for ((switch, cell), packets) in self.read(ids.by_cause, cells).await {
            let cause = CAUSES.get(cell as usize).map(|&cause| (cause.to_owned(), packets));
            causes.entry(switch).or_default().extend(cause);
        }
        causes
    }

    /// The packets that were policed in each of `places`, where that is known.
    pub async fn policed(&self, places: &[(SwitchId, SwitchSlot)]) -> Vec<Option<u64>> {
        let mut cells = BTreeMap::<_, Vec<_>>::new();
        places.iter().for_each(|&(switch, slot)| cells.entry(switch).or_default().push(slot.0));
        // Most switches have policed nothing, and need not be asked about each flow.
        let totals = self.by_cause(cells.keys().copied()).await;
        let total = |switch| totals.get(&switch)?.get(CAUSES[0]).copied();
        cells.retain(|&switch, _| total(switch) > Some(0));
        let counts = match self.ids {
            Some(ids) => self.read(ids.by_slot, cells.into_iter()).await,
            None => BTreeMap::new(),
        };
        let count = |&(switch, slot): &(SwitchId, SwitchSlot)| match total(switch)? {
            0 => Some(0),
            _ => counts.get(&(switch, slot.0)).copied(),
        };
        places.iter().map(count).collect()
    }

    async fn read(
        &self,
        counter_id: u32,
        cells: impl Iterator<Item = (SwitchId, Vec<u32>)>,
    ) -> BTreeMap<(SwitchId, u32), u64> {
        let mut reads = JoinSet::new();
        for (switch, cells) in cells {
            let (mut client, device_id) = self.switches[switch.index()].clone();
            let cell = |index: u32| {
                let index = Some(p4::Index { index: index.into() });
                Entity::CounterEntry(p4::CounterEntry { counter_id, index, data: None })
            };
            let cells = cells.into_iter().map(cell).collect();
            reads.spawn(async move {
                let answer =
                    tokio::time::timeout(PATIENCE, read(&mut client, device_id, cells)).await;
                (switch, answer.ok().and_then(Result::ok).unwrap_or_default())
            });
        }
        let mut counts = BTreeMap::new();
        for (switch, entities) in reads.join_all().await {
            for entity in entities {
                if let Entity::CounterEntry(p4::CounterEntry { index, data, .. }) = entity {
                    let cell = index.unwrap_or_default().index as u32;
                    counts.insert((switch, cell), data.unwrap_or_default().packet_count as u64);
                }
            }
        }
        counts
    }
}
