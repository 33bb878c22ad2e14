//! Small numbers that are handed out and taken back.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

/// Values under small indices. The lowest free index goes first, which keeps the indices dense.
#[derive(Clone, Debug)]
pub struct Pool<T> {
    values: Vec<Option<T>>,
    /// Holds every free index below the end, and perhaps some that were put to use since.
    free: BinaryHeap<Reverse<u32>>,
    len: usize,
}

impl<T> Default for Pool<T> {
    fn default() -> Self {
        Self { values: Vec::new(), free: BinaryHeap::new(), len: 0 }
    }
}

impl<T> Pool<T> {
    /// The index that [`insert`](Self::insert) would give.
    pub fn lowest_free(&mut self) -> u32 {
        while let Some(&Reverse(index)) = self.free.peek() {
            if self.get(index).is_none() {
                return index;
            }
            self.free.pop();
        }
        self.end()
    }

    pub fn insert(&mut self, value: T) -> u32 {
        let index = self.lowest_free();
        self.put(index, value);
        index
    }

    pub fn put(&mut self, index: u32, value: T) {
        self.free.extend((self.end()..index).map(Reverse));
        if self.end() <= index {
            self.values.resize_with(index as usize + 1, || None);
        }
        self.len += usize::from(self.values[index as usize].replace(value).is_none());
    }

    pub fn remove(&mut self, index: u32) -> Option<T> {
        let value = self.values.get_mut(index as usize)?.take()?;
        self.free.push(Reverse(index));
        self.len -= 1;
        Some(value)
    }

    pub fn get(&self, index: u32) -> Option<&T> {
        self.values.get(index as usize)?.as_ref()
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// One more than the highest index that was ever used.
    pub fn end(&self) -> u32 {
        self.values.len() as u32
    }

    pub fn iter(&self) -> impl Iterator<Item = (u32, &T)> {
        (0..).zip(&self.values).filter_map(|(index, value)| Some((index, value.as_ref()?)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_lowest_free_index_goes_first() {
        let mut pool = Pool::default();
        pool.put(2, 'a');
        pool.put(0, 'b');
        assert_eq!(['c', 'd'].map(|value| pool.insert(value)), [1, 3]);
        assert_eq!([pool.remove(2), pool.remove(2)], [Some('a'), None]);
        assert_eq!((pool.insert('e'), pool.len()), (2, 4));
    }
}
