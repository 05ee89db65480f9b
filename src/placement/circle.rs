//! Points on a circle of 2³² places, each found in constant expected time.

use super::key;

pub(super) const CIRCUMFERENCE: u64 = 1 << 32;

/// The mean number of points in a bucket.
const BUCKET: usize = 2;
/// How many points a search compares at once. It nearly always covers the bucket.
const WINDOW: usize = 8;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Point {
    pub position: u32,
    /// An index into the list of backends, which has at most 10,000.
    pub owner: u16,
}

/// It takes eight bytes a point.
#[derive(Clone)]
pub(super) struct Circle {
    /// Ascending, then padded so that a window may start at any point.
    positions: Vec<u32>,
    owners: Vec<u16>,
    /// For each equal slice of the circle, how many points lie before it.
    buckets: Vec<u32>,
}

impl Circle {
    /// `points` must be ascending. Of those in one place, a clockwise search meets the first first.
    pub(super) fn new(points: &[Point]) -> Self {
        let mut buckets = vec![0; points.len() / BUCKET + 1];
        let count = buckets.len();
        for point in points {
            buckets[bucket_of(point.position, count)] += 1;
        }
        let mut before = 0;
        for bucket in &mut buckets {
            before += std::mem::replace(bucket, before);
        }
        let positions = points.iter().map(|point| point.position);
        Self {
            positions: positions.chain([u32::MAX; WINDOW]).collect(),
            owners: points.iter().map(|point| point.owner).collect(),
            buckets,
        }
    }

    pub(super) fn len(&self) -> usize {
        self.owners.len()
    }

    pub(super) fn points(&self) -> impl DoubleEndedIterator<Item = Point> + Clone {
        (0..self.len()).map(|index| self.point(index))
    }

    /// The owner of the point that follows one of the key's probes most closely.
    ///
    /// No probe waits for another or branches on what it reads, so their cache misses overlap.
    pub(super) fn closest(&self, position: u32, probes: u32) -> Option<usize> {
        if self.owners.is_empty() {
            return None;
        }
        let (_, index) = key::probes(position, probes)
            .map(|probe| {
                let index = self.successor(probe);
                (self.positions[index].wrapping_sub(probe), index)
            })
            .min_by_key(|&(distance, _)| distance)?;
        Some(self.owners[index].into())
    }

    /// [`Self::closest`], as if the points of unavailable backends were not there.
    pub(super) fn closest_available(
        &self,
        position: u32,
        probes: u32,
        available: impl Fn(usize) -> bool,
    ) -> Option<usize> {
        let distance = |probe: u32, point: Point| point.position.wrapping_sub(probe);
        let usable = |point: &Point| available(point.owner.into());
        let mut best = self.clockwise(position).find(usable)?;
        let mut shortest = distance(position, best);
        for probe in key::probes(position, probes).skip(1) {
            let closer = self
                .clockwise(probe)
                .take_while(|&point| distance(probe, point) < shortest)
                .find(usable);
            if let Some(point) = closer {
                (best, shortest) = (point, distance(probe, point));
            }
        }
        Some(best.owner.into())
    }

    /// The owner of the nearest available point either way round, the earlier one on a tie.
    pub(super) fn nearest(
        &self,
        position: u32,
        available: impl Fn(usize) -> bool,
    ) -> Option<usize> {
        let usable = |point: &Point| available(point.owner.into());
        let after = self.clockwise(position).find(usable)?;
        let before = self.clockwise(position).rfind(usable)?;
        let ahead = after.position.wrapping_sub(position);
        let behind = position.wrapping_sub(before.position);
        Some(if behind <= ahead { before } else { after }.owner.into())
    }

    /// Every point once, starting with the first at or after `position`.
    fn clockwise(&self, position: u32) -> impl DoubleEndedIterator<Item = Point> {
        let start = self.successor(position);
        (start..self.len())
            .chain(0..start)
            .map(|index| self.point(index))
    }

    /// The index of the first point at or after `position`, going round if need be.
    #[inline]
    fn successor(&self, position: u32) -> usize {
        let start = self.buckets[bucket_of(position, self.buckets.len())] as usize;
        let window = &self.positions[start..start + WINDOW];
        let passed: u32 = window.iter().map(|&at| u32::from(at < position)).sum();
        let index = match passed as usize {
            WINDOW => self.search_crowded(position),
            passed => start + passed,
        };
        if index == self.len() { 0 } else { index }
    }

    #[cold]
    fn search_crowded(&self, position: u32) -> usize {
        self.positions.partition_point(|&at| at < position)
    }

    fn point(&self, index: usize) -> Point {
        Point {
            position: self.positions[index],
            owner: self.owners[index],
        }
    }
}

fn bucket_of(position: u32, buckets: usize) -> usize {
    ((u64::from(position) * buckets as u64) >> 32) as usize
}
