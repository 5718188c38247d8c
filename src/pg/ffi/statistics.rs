//! Reads a column's row of `pg_statistic`.

use pgrx::pg_sys::{self, Datum, Oid, SysCacheIdentifier as Cache};
use resource_model::facts::Rank;

use super::catalog::{Column, with_row};

const MICROSECONDS_PER_DAY: f64 = 86_400e6;

/// A row of `pg_statistic`, with the meanings that `pg_stats` documents.
pub struct ColumnStatistics {
    pub width: f64,
    pub null_share: f64,
    pub n_distinct: f64,
    /// Zero for a type that has no order.
    pub correlation: f64,
    /// The row has most common values, a histogram or any other slot.
    pub has_slots: bool,
}

/// A value, and the B-tree support function that compares a column's values with it.
pub struct Probe {
    pub value: Datum,
    pub compare: Oid,
    pub collation: Oid,
}

impl Column {
    pub fn statistics(self) -> Option<ColumnStatistics> {
        self.with_statistics(|form, tuple| ColumnStatistics {
            width: f64::from(form.stawidth),
            null_share: f64::from(form.stanullfrac),
            n_distinct: f64::from(form.stadistinct),
            // SAFETY: `tuple` is a pg_statistic row.
            correlation: unsafe {
                with_slot(tuple, pg_sys::STATISTIC_KIND_CORRELATION, |_, numbers| {
                    numbers.first().copied().map_or(0.0, f64::from)
                })
            },
            has_slots: form.stakind1 != 0,
        })
    }

    /// Returns the number of the column's most common values, the sum of their frequencies, and that of the squares.
    pub fn common_moments(self) -> Option<[f64; 3]> {
        let (kind, wanted) = (pg_sys::STATISTIC_KIND_MCV, pg_sys::ATTSTATSSLOT_NUMBERS);
        // SAFETY: `tuple` is a pg_statistic row.
        self.with_statistics(|_, tuple| unsafe {
            with_slot_parts(tuple, kind, wanted, |_, all| {
                [0, 1, 2].map(|power| all.iter().map(|&own| f64::from(own).powi(power)).sum())
            })
        })
    }

    /// Returns the days between the first and the last bound of the histogram of a column of dates or
    /// timestamps. It is `None` for any other type, and if a bound is infinite.
    pub fn span_days(self) -> Option<f64> {
        // SAFETY: the function only reads the catalogs.
        let is_date = match unsafe { pg_sys::get_atttype(self.relation, self.number) } {
            pg_sys::DATEOID => true,
            pg_sys::TIMESTAMPOID | pg_sys::TIMESTAMPTZOID if size_of::<Datum>() == 8 => false,
            _ => return None,
        };
        let day = |bound: &Datum| match (is_date, bound.value()) {
            (true, days) => {
                (![i32::MIN, i32::MAX].contains(&(days as i32))).then_some(f64::from(days as i32))
            }
            (false, time) => (![i64::MIN, i64::MAX].contains(&(time as i64)))
                .then_some(time as i64 as f64 / MICROSECONDS_PER_DAY),
        };
        // SAFETY: `tuple` is a pg_statistic row.
        self.with_statistics(|_, tuple| unsafe {
            with_slot(tuple, pg_sys::STATISTIC_KIND_HISTOGRAM, |bounds, _| {
                Some(day(bounds.last()?)? - day(bounds.first()?)?)
            })
        })?
    }

    /// Returns the place of a value among the column's most common values and its histogram.
    ///
    /// # Safety
    /// `probe.compare` takes a value of the column's type and `probe.value`, which is not NULL.
    pub unsafe fn rank(self, probe: &Probe) -> Option<Rank> {
        let mut function = pg_sys::FmgrInfo::default();
        // SAFETY: the function exists, and `function` is writable.
        unsafe { pg_sys::fmgr_info(probe.compare, &raw mut function) };
        // SAFETY: the statistics hold values of the column's type, none of which is NULL.
        let mut compare = |own: Datum| unsafe {
            pg_sys::FunctionCall2Coll(&raw mut function, probe.collation, own, probe.value).value()
                as i32
        };
        // SAFETY: `tuple` is a pg_statistic row.
        self.with_statistics(|_, tuple| unsafe {
            let mut rank = Rank::default();
            with_slot(tuple, pg_sys::STATISTIC_KIND_MCV, |values, frequencies| {
                rank.common_count = values.len() as u32;
                for (&value, &frequency) in values.iter().zip(frequencies) {
                    for (moment, power) in rank.common_moments.iter_mut().zip(1..) {
                        *moment += frequency.powi(power);
                    }
                    match compare(value) {
                        ..0 => rank.common_below += frequency,
                        0 => rank.common_equal += frequency,
                        _ => {}
                    }
                }
            });
            with_slot(tuple, pg_sys::STATISTIC_KIND_HISTOGRAM, |bounds, _| {
                rank.bounds = bounds.len() as u32;
                rank.bounds_below = bounds.partition_point(|&bound| compare(bound) < 0) as u32;
            });
            rank
        })
    }

    pub(super) fn with_statistics<T>(
        self,
        read: impl FnOnce(&pg_sys::FormData_pg_statistic, pg_sys::HeapTuple) -> T,
    ) -> Option<T> {
        let mut read = Some(read);
        let mut find = |is_inherited: bool| {
            let keys = [self.relation.into(), self.number.into(), is_inherited.into()];
            let read = |form: &_, tuple| read.take().map(|read| read(form, tuple));
            // SAFETY: STATRELATTINH holds pg_statistic by relation, column and inheritance.
            unsafe { with_row(Cache::STATRELATTINH, &keys, read) }?
        };
        // A partitioned table has only the statistics of all its partitions together.
        find(false).or_else(|| {
            let kind = super::catalog::class(self.relation, |form| form.relkind as u8)?;
            (kind == pg_sys::RELKIND_PARTITIONED_TABLE).then(|| find(true))?
        })
    }
}

/// Gives `read` the values and the numbers of the slot of this kind. Both are empty without one.
///
/// # Safety
/// `tuple` is a row of pg_statistic.
pub(super) unsafe fn with_slot<T>(
    tuple: pg_sys::HeapTuple,
    kind: u32,
    read: impl FnOnce(&[Datum], &[f32]) -> T,
) -> T {
    let wanted = match kind {
        pg_sys::STATISTIC_KIND_CORRELATION => pg_sys::ATTSTATSSLOT_NUMBERS,
        pg_sys::STATISTIC_KIND_HISTOGRAM => pg_sys::ATTSTATSSLOT_VALUES,
        _ => pg_sys::ATTSTATSSLOT_NUMBERS | pg_sys::ATTSTATSSLOT_VALUES,
    };
    // SAFETY: see above. A slot of this kind has those parts.
    unsafe { with_slot_parts(tuple, kind, wanted, read) }
}

/// # Safety
/// `tuple` is a row of pg_statistic.
unsafe fn with_slot_parts<T>(
    tuple: pg_sys::HeapTuple,
    kind: u32,
    wanted: u32,
    read: impl FnOnce(&[Datum], &[f32]) -> T,
) -> T {
    let mut slot = pg_sys::AttStatsSlot::default();
    // SAFETY: the slot's counts are zero unless its arrays were filled, and it is freed only after
    // they have been read.
    unsafe {
        pg_sys::get_attstatsslot(
            &raw mut slot,
            tuple,
            kind as i32,
            pg_sys::InvalidOid,
            wanted as i32,
        );
        let values = if slot.nvalues > 0 {
            std::slice::from_raw_parts(slot.values, slot.nvalues as usize)
        } else {
            &[]
        };
        let numbers = if slot.nnumbers > 0 {
            std::slice::from_raw_parts(slot.numbers, slot.nnumbers as usize)
        } else {
            &[]
        };
        let result = read(values, numbers);
        pg_sys::free_attstatsslot(&raw mut slot);
        result
    }
}
