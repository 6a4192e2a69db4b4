//! The connections that wait for their turn to send, first come first served.

#[derive(Default)]
pub(crate) struct Ready {
    slots: Vec<u32>,
    /// How many at the front have had their turn.
    served: usize,
}

impl Ready {
    #[inline]
    pub fn len(&self) -> usize {
        self.slots.len() - self.served
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    #[inline(always)]
    pub fn push(&mut self, index: u32) {
        self.slots.push(index);
    }

    #[inline(always)]
    pub fn pop(&mut self) -> Option<u32> {
        let index = *self.slots.get(self.served)?;
        self.served += 1;
        Some(index)
    }

    /// The one with `ahead` before it.
    #[inline(always)]
    pub fn peek(&self, ahead: usize) -> Option<u32> {
        self.slots.get(self.served + ahead).copied()
    }

    /// Forgets those served once they are the greater part, so that each is moved once at most.
    #[inline]
    pub fn compact(&mut self) {
        if self.served > self.len() {
            self.slots.drain(..std::mem::take(&mut self.served));
        }
    }
}
