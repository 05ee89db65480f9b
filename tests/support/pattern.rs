//! Byte streams that show any loss, doubling or reordering.

/// An endless stream in which each eight bytes depend on their place and on a seed.
#[derive(Clone, Copy)]
pub struct Pattern {
    seed: u64,
    pub offset: u64,
}

impl Pattern {
    pub fn new(seed: u64) -> Self {
        Self { seed, offset: 0 }
    }

    pub fn take(&mut self, count: usize) -> Vec<u8> {
        let skip = (self.offset % 8) as usize;
        let mut bytes = Vec::with_capacity(count + 16);
        let mut word = self.offset / 8;
        while bytes.len() < skip + count {
            bytes.extend_from_slice(
                &(word ^ self.seed.rotate_left(40)).wrapping_mul(0x9e37_79b9_7f4a_7c15).to_le_bytes(),
            );
            word += 1;
        }
        self.offset += count as u64;
        bytes[skip..skip + count].to_vec()
    }

    #[track_caller]
    pub fn check(&mut self, bytes: &[u8]) {
        let start = self.offset;
        assert!(self.take(bytes.len()) == bytes, "stream {} is wrong within {start}..{}", self.seed, self.offset);
    }
}
