//! Room for state that few connections need at one time.

use std::num::NonZeroU32;
use std::ops::IndexMut;

/// Names an item taken from a [`Pool`].
pub(crate) type Slot = NonZeroU32;

/// Items that are reused with their memory. It grows to the most that were ever out at once.
#[derive(Default)]
pub(crate) struct Pool<T> {
    items: Vec<T>,
    free: Vec<Slot>,
}

impl<T: Default> Pool<T> {
    /// An item, as it was when it was put back.
    pub(crate) fn take(&mut self) -> Slot {
        self.free.pop().unwrap_or_else(|| {
            let slot = Slot::MIN.saturating_add(self.items.len() as u32);
            self.items.push(T::default());
            self.free.reserve(self.items.len());
            slot
        })
    }

    pub(crate) fn get(&mut self, slot: Slot) -> &mut T {
        self.items.index_mut(slot.get() as usize - 1)
    }

    pub(crate) fn put(&mut self, slot: Slot) {
        self.free.push(slot);
    }
}
