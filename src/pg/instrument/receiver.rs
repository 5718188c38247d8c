//! A `DestReceiver` that formats result rows as for a client, and throws the text away.
//!
//! A statement that is run only to be measured sends its rows here, so that its sample includes the
//! cost of the output functions.

use pgrx::pg_guard;
use pgrx::pg_sys::{self, DestReceiver, FmgrInfo, TupleDesc, TupleTableSlot};

use crate::pg::ffi::compat::unguarded::MemoryContextReset;
use crate::pg::ffi::node::Ref;
use crate::pg::plan::Destination;

#[repr(C)]
struct Formatter {
    /// This field comes first, so that the server can treat the struct as a `DestReceiver`.
    receiver: DestReceiver,
    /// The output function of each column.
    outputs: *mut FmgrInfo,
    /// The context for one row's text, which is reset after each row.
    row_context: pg_sys::MemoryContext,
}

type Destroy = unsafe extern "C-unwind" fn(*mut DestReceiver);

/// The formatter's `rShutdown` and `rDestroy`. A formatter is recognised by this address.
static NO_OP: Destroy = no_op;

/// Makes a formatter for one statement, in the current memory context.
pub fn formatter() -> *mut DestReceiver {
    let receiver = DestReceiver {
        receiveSlot: Some(receive),
        rStartup: Some(startup),
        rShutdown: Some(NO_OP),
        rDestroy: Some(NO_OP),
        // With DestNone, some statements would skip producing their rows.
        mydest: pg_sys::CommandDest::DestSPI,
    };
    // SAFETY: the memory is new and large enough. The other fields may be null until `startup`.
    unsafe {
        let formatter = pg_sys::palloc0(size_of::<Formatter>()).cast::<DestReceiver>();
        formatter.write(receiver);
        formatter
    }
}

/// Returns what a receiver does with its rows, which decides the cost of the `Output` operator.
pub fn destination_of(receiver: Ref<DestReceiver>) -> Destination {
    use pg_sys::CommandDest as To;
    let is_formatter =
        receiver.rDestroy.is_some_and(|destroy| std::ptr::fn_addr_eq(destroy, NO_OP));
    match receiver.mydest {
        To::DestRemote | To::DestRemoteExecute | To::DestCopyOut => Destination::Text,
        To::DestIntoRel | To::DestTransientRel => Destination::NewTable,
        _ if is_formatter => Destination::Text,
        _ => Destination::Caller,
    }
}

unsafe extern "C-unwind" fn no_op(receiver: *mut DestReceiver) {
    // This keeps the linker from merging the function with another empty one.
    std::hint::black_box(receiver);
}

/// Looks up each column's output function, as `printtup_prepare_info` does.
#[pg_guard]
unsafe extern "C-unwind" fn startup(
    receiver: *mut DestReceiver,
    _operation: i32,
    columns: TupleDesc,
) {
    // SAFETY: the executor passes our formatter and the result's descriptor.
    unsafe {
        let formatter = &mut *receiver.cast::<Formatter>();
        let count = (*columns).natts;
        formatter.outputs = pg_sys::palloc0(size_of::<FmgrInfo>() * count as usize).cast();
        formatter.row_context = crate::pg::ffi::memory::child_context(c"resource_estimator row");
        for at in 0..count {
            let (mut output, mut is_varlena) = (pg_sys::InvalidOid, false);
            pg_sys::getTypeOutputInfo(
                pg_sys::SPI_gettypeid(columns, at + 1),
                &raw mut output,
                &raw mut is_varlena,
            );
            pg_sys::fmgr_info(output, formatter.outputs.add(at as usize));
        }
    }
}

/// Formats one row, as `printtup` does.
///
/// It calls the server unguarded, because guards would cost more than the formatting that is being
/// measured. An error does a `longjmp` over this frame, which holds nothing to drop.
unsafe extern "C-unwind" fn receive(
    slot: *mut TupleTableSlot,
    receiver: *mut DestReceiver,
) -> bool {
    unsafe extern "C-unwind" {
        fn slot_getsomeattrs_int(slot: *mut TupleTableSlot, count: i32);
        fn OutputFunctionCall(output: *mut FmgrInfo, value: pg_sys::Datum)
        -> *mut std::ffi::c_char;
    }
    // SAFETY: the executor passes our formatter and a row of the descriptor that `startup` saw.
    unsafe {
        let formatter = &*receiver.cast::<Formatter>();
        let count = (*(*slot).tts_tupleDescriptor).natts;
        if i32::from((*slot).tts_nvalid) < count {
            slot_getsomeattrs_int(slot, count);
        }
        let outer = pg_sys::MemoryContextSwitchTo(formatter.row_context);
        for at in (0..count as usize).filter(|&at| !*(*slot).tts_isnull.add(at)) {
            std::hint::black_box(libc::strlen(OutputFunctionCall(
                formatter.outputs.add(at),
                *(*slot).tts_values.add(at),
            )));
        }
        pg_sys::MemoryContextSwitchTo(outer);
        MemoryContextReset(formatter.row_context);
    }
    true
}
