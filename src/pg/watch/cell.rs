//! A variable that a backend shares with its own signal handler.

use std::cell::UnsafeCell;

/// Its accesses are volatile, so they happen in the order of the code. A value of more than one word
/// must not be written while the other side may be using it.
pub struct SignalCell<T>(UnsafeCell<T>);

// SAFETY: a backend has one thread, and a signal handler runs in it.
unsafe impl<T> Sync for SignalCell<T> {}

impl<T: Copy> SignalCell<T> {
    pub const fn new(value: T) -> Self {
        Self(UnsafeCell::new(value))
    }

    #[inline(always)]
    pub fn get(&self) -> T {
        // SAFETY: no reference to the value is ever handed out.
        unsafe { self.0.get().read_volatile() }
    }

    #[inline(always)]
    pub fn set(&self, value: T) {
        // SAFETY: no reference to the value is ever handed out.
        unsafe { self.0.get().write_volatile(value) }
    }

    pub fn replace(&self, value: T) -> T {
        let before = self.get();
        self.set(value);
        before
    }
}

impl SignalCell<u64> {
    #[inline(always)]
    pub fn add(&self, amount: u64) {
        self.set(self.get().wrapping_add(amount));
    }

    /// Raises the value to `total`, and returns by how much it rose.
    pub fn advance_to(&self, total: u64) -> u64 {
        let rise = total.saturating_sub(self.get());
        self.add(rise);
        rise
    }
}
