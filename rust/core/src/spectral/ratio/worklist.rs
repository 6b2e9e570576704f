//! A set of positions that is drained in sweeps, in time proportional to its number of members.

use crate::Result;
use crate::runtime::memory::allocate_filled;

/// A hierarchical bit set: one bit per position, one bit per word of those, and so on up to a
/// single word.
pub(super) struct Worklist {
    levels: Vec<Vec<u64>>,
}

impl Worklist {
    /// Returns the empty set for positions below `size`.
    pub fn new(mut size: usize) -> Result<Self> {
        let mut levels = Vec::new();
        while levels.is_empty() || size > 1 {
            size = size.div_ceil(64);
            levels.push(allocate_filled(size, 0)?);
        }
        Ok(Self { levels })
    }

    /// Adds `position`, unless it is already a member.
    #[inline]
    pub fn insert(&mut self, mut position: usize) {
        for level in &mut self.levels {
            let old_word = level[position / 64];
            level[position / 64] |= 1 << (position % 64);
            if old_word != 0 {
                break;
            }
            position /= 64;
        }
    }

    /// Removes all members, in time proportional to the number of non-zero words.
    pub fn clear(&mut self) {
        while let Some(position) = self.find_first(0) {
            self.levels[0][position / 64] = 1 << (position % 64);
            self.pop_from(position);
        }
    }

    /// Removes and returns the first member at or after `from`, wrapping around to the start.
    #[inline]
    pub fn pop_from(&mut self, from: usize) -> Option<usize> {
        let member = self.find_first(from).or_else(|| self.find_first(0))?;
        let mut position = member;
        for level in &mut self.levels {
            level[position / 64] &= !(1 << (position % 64));
            position /= 64;
            if level[position] != 0 {
                break;
            }
        }
        Some(member)
    }

    /// Returns the first member at or after `from`, without wrapping around.
    #[inline]
    fn find_first(&self, mut from: usize) -> Option<usize> {
        for (height, level) in self.levels.iter().enumerate() {
            let bits = level.get(from / 64)? >> (from % 64);
            if bits != 0 {
                let lower_levels = self.levels[..height].iter().rev();
                let index = from + bits.trailing_zeros() as usize;
                return Some(lower_levels.fold(index, |word, lower| {
                    word * 64 + lower[word].trailing_zeros() as usize
                }));
            }
            from = from / 64 + 1;
        }
        None
    }
}
