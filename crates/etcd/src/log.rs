//! The log. An entry is added only if its writer has seen every earlier one, which is what makes
//! admission a transaction.

use tidemark_proto::etcd::TxnRequest;
use tidemark_proto::etcd::compare::Outcome;

use crate::blob::digits;
use crate::client::{Error, Etcd, delete, get, is_absent, put, value_is};

pub(crate) const LOG: &str = "live/log/";
pub(crate) const MEMBERS: &str = "live/member/";

/// Everything, as it was at one moment.
pub struct Loaded {
    pub snapshot: Vec<u8>,
    /// Those after the snapshot, in order.
    pub entries: Vec<Vec<u8>>,
    /// The addresses of the controllers that are alive.
    pub members: Vec<String>,
    /// The number of the last entry in the snapshot.
    pub(crate) snapshot_of: u64,
    pub(crate) revision: i64,
}

impl Etcd {
    fn entry_key(&self, number: u64) -> Vec<u8> {
        self.key(&format!("{LOG}{}", digits(number)))
    }

    /// The addresses of the controllers that are alive.
    pub async fn members(&self) -> Result<Vec<String>, Error> {
        self.members_at(0).await
    }

    async fn members_at(&self, revision: i64) -> Result<Vec<String>, Error> {
        let (members, _) = self.read(self.all_in(MEMBERS), revision).await?;
        Ok(members
            .iter()
            .filter_map(|it| self.name_in(MEMBERS, &it.key))
            .map(str::to_owned)
            .collect())
    }

    /// `None` if there is no log.
    pub async fn load(&self) -> Result<Option<Loaded>, Error> {
        let (found, revision) = self.read(self.all_in("snapshot"), 0).await?;
        let [snapshot, number] = &found[..] else { return Ok(None) };
        let first = [self.key(LOG), number.value.clone(), vec![0]].concat();
        let [_, end] = self.all_in(LOG);
        let mut entries = Vec::new();
        for entry in self.read([first, end], revision).await?.0 {
            entries.push(self.resolve(&entry.value, revision).await?);
        }
        let snapshot = self.resolve(&snapshot.value, revision).await?;
        let snapshot_of = str::from_utf8(&number.value).ok().and_then(|it| it.parse().ok());
        let snapshot_of = snapshot_of.ok_or_else(|| Error::Damaged("snapshot-of".into()))?;
        let members = self.members_at(revision).await?;
        Ok(Some(Loaded { snapshot, entries, members, snapshot_of, revision }))
    }

    /// Starts a log whose first `number` entries come to `snapshot`. Returns false if there is one.
    pub async fn create(&self, number: u64, snapshot: &[u8]) -> Result<bool, Error> {
        let value = self.prepare(number, snapshot).await?;
        let counts =
            ["head", "snapshot-of"].map(|key| put(self.key(key), digits(number).into(), 0));
        let request = TxnRequest {
            compare: vec![is_absent(self.key("head"))],
            success: counts.into(),
            failure: Vec::new(),
        };
        Ok(self.offer(request, self.key("snapshot"), value).await? == Some(true))
    }

    /// Adds entry `number`. Returns false if another writer has got there first, and `None` if that
    /// entry has already gone into a snapshot, so that nobody can say whose it was.
    pub async fn append(&self, number: u64, entry: &[u8]) -> Result<Option<bool>, Error> {
        let value = self.prepare(number, entry).await?;
        let request = TxnRequest {
            compare: vec![value_is(self.key("head"), Outcome::Equal, digits(number - 1).into())],
            success: vec![put(self.key("head"), digits(number).into(), 0)],
            failure: Vec::new(),
        };
        self.offer(request, self.entry_key(number), value).await
    }

    /// Replaces the entries before `number` with `snapshot`, which is the sum of those and that one.
    pub async fn shorten(&self, number: u64, snapshot: &[u8]) -> Result<(), Error> {
        let value = self.prepare(number, snapshot).await?;
        let before = |folder: &str| {
            delete([self.key(folder), self.key(&format!("{folder}{}", digits(number)))])
        };
        let request = TxnRequest {
            compare: vec![value_is(self.key("snapshot-of"), Outcome::Less, digits(number).into())],
            success: vec![
                put(self.key("snapshot-of"), digits(number).into(), 0),
                before(LOG),
                before("parts/"),
            ],
            failure: Vec::new(),
        };
        self.offer(request, self.key("snapshot"), value).await.map(drop)
    }

    /// Makes `request`, and with it sets `key` to a prepared value. Returns whether `key` has that
    /// value then, if it has any.
    async fn offer(
        &self,
        mut request: TxnRequest,
        key: Vec<u8>,
        value: Vec<u8>,
    ) -> Result<Option<bool>, Error> {
        request.success.push(put(key.clone(), value.clone(), 0));
        // If the answer to an earlier try was lost, the one who got there first is ourselves.
        request.failure.push(get(key));
        let response = self.transact(&request).await?;
        let mut found =
            response.responses.iter().flat_map(|it| &it.response_range).flat_map(|it| &it.kvs);
        let is_ours =
            response.succeeded.then_some(true).or(found.next().map(|it| it.value == value));
        if is_ours != Some(true) {
            // The next snapshot removes what this leaves.
            _ = self.discard(&value).await;
        }
        Ok(is_ours)
    }
}
