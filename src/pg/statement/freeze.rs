//! Fills a new table as COPY FREEZE does, from a query.
//!
//! A function cannot run VACUUM. Rows inserted in the ordinary way would cost more to scan than
//! those of a vacuumed table, and an Index Only Scan would have to fetch every one from the heap.

use std::ffi::CString;
use std::ptr::null_mut;

use pgrx::pg_guard;
use pgrx::pg_sys::{self, DestReceiver, TupleTableSlot, ffi::pg_guard_ffi_boundary};

use super::parse::Statement;
use super::run;
use crate::error::Result;
use crate::pg::ffi::memory::{child_context, in_scratch_memory, with_context};

/// How many rows go into one `table_multi_insert`. Guessed.
const BATCH_ROWS: usize = 500;

/// A `DestReceiver` that inserts the rows it receives into `table`, a batch at a time.
#[repr(C)]
struct Loader {
    receiver: DestReceiver,
    table: pg_sys::Relation,
    slots: [*mut TupleTableSlot; BATCH_ROWS],
    filled: usize,
    batch_context: pg_sys::MemoryContext,
}

/// Creates the unlogged table `name` with the rows of `query`. Neither may come from a user.
pub fn load_frozen(name: &str, query: &str) -> Result<()> {
    crate::pg::ffi::spi::run_generated(&format!(
        "CREATE UNLOGGED TABLE {name} AS {query} WITH NO DATA"
    ));
    let name = CString::new(name).expect("our names hold no NUL");
    in_scratch_memory(|| {
        let statement = Statement::parse(query)?;
        // SAFETY: the table was just made from this query, so it has the query's columns and no
        // index, and no other transaction can see it. The loader outlives the run.
        unsafe {
            let table = pg_sys::table_open(
                pg_sys::RelnameGetRelid(name.as_ptr()),
                pg_sys::AccessExclusiveLock as i32,
            );
            let mut loader = Loader {
                receiver: DestReceiver {
                    receiveSlot: Some(receive),
                    rStartup: Some(startup),
                    rShutdown: Some(shutdown),
                    rDestroy: None,
                    mydest: pg_sys::CommandDest::DestSPI,
                },
                table,
                slots: std::array::from_fn(|_| pg_sys::table_slot_create(table, null_mut())),
                filled: 0,
                batch_context: child_context(c"resource_estimator batch"),
            };
            let receiver = (&raw mut loader).cast();
            run(&statement, || receiver);
            loader.slots.into_iter().for_each(|slot| pg_sys::ExecDropSingleTupleTableSlot(slot));
            pg_sys::table_close(table, pg_sys::NoLock as i32);
        }
        Ok(())
    })
}

unsafe extern "C-unwind" fn startup(_: *mut DestReceiver, _: i32, _: pg_sys::TupleDesc) {}

#[pg_guard]
unsafe extern "C-unwind" fn receive(row: *mut TupleTableSlot, receiver: *mut DestReceiver) -> bool {
    let loader = receiver.cast::<Loader>();
    // SAFETY: the executor passes our loader, and a row with the table's columns.
    unsafe {
        let slot = (*loader).slots[(*loader).filled];
        if let Some(copy) = (*(*slot).tts_ops).copyslot {
            pg_guard_ffi_boundary(|| copy(slot, row));
            (*loader).filled += 1;
        }
        if (*loader).filled == BATCH_ROWS {
            insert_batch(loader);
        }
    }
    true
}

#[pg_guard]
unsafe extern "C-unwind" fn shutdown(receiver: *mut DestReceiver) {
    // SAFETY: the executor passes our loader.
    unsafe { insert_batch(receiver.cast()) };
}

/// Inserts the buffered rows as frozen.
///
/// # Safety
/// `loader` points to the loader of a running [`load_frozen`], and nothing else borrows it.
unsafe fn insert_batch(loader: *mut Loader) {
    let options = (pg_sys::TABLE_INSERT_FROZEN | pg_sys::TABLE_INSERT_SKIP_FSM) as i32;
    // SAFETY: the loader's table is open and its context live, and the first `filled` slots hold
    // copies of rows.
    unsafe {
        let Loader { table, slots, filled, batch_context, .. } = &mut *loader;
        let (table, slots, count) = (*table, slots.as_mut_ptr(), std::mem::take(filled) as i32);
        let command = pg_sys::GetCurrentCommandId(true);
        if let Some(multi_insert) = (*(*table).rd_tableam).multi_insert {
            let insert = || multi_insert(table, slots, count, command, options, null_mut());
            with_context(*batch_context, || pg_guard_ffi_boundary(insert));
        }
        pg_sys::MemoryContextReset(*batch_context);
    }
}
