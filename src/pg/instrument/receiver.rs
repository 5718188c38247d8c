//! A destination that formats result rows as for a client, and throws the text away.

use pgrx::pg_guard;
use pgrx::pg_sys::{self, DestReceiver, FmgrInfo, TupleDesc, TupleTableSlot};

use crate::pg::ffi::node::Ref;
use crate::pg::plan::Destination;

#[repr(C)]
struct Formatter {
    receiver: DestReceiver,
    outputs: *mut FmgrInfo,
    row_context: pg_sys::MemoryContext,
}

type Destroy = unsafe extern "C-unwind" fn(*mut DestReceiver);

/// One address, by which a formatter is recognised.
static NOTHING_TO_DO: Destroy = nothing_to_do;

/// A formatter for one statement, in the current memory context.
pub fn formatter() -> *mut DestReceiver {
    let receiver = DestReceiver {
        receiveSlot: Some(receive),
        rStartup: Some(startup),
        rShutdown: Some(NOTHING_TO_DO),
        rDestroy: Some(NOTHING_TO_DO),
        // With DestNone, some statements would skip producing their rows.
        mydest: pg_sys::CommandDest::DestSPI,
    };
    // SAFETY: fresh memory of the right size, whose other fields may be null until `startup`.
    unsafe {
        let formatter = pg_sys::palloc0(size_of::<Formatter>()).cast::<DestReceiver>();
        formatter.write(receiver);
        formatter
    }
}

pub fn destination_of(receiver: Ref<DestReceiver>) -> Destination {
    use pg_sys::CommandDest as To;
    let is_formatter =
        receiver.rDestroy.is_some_and(|destroy| std::ptr::fn_addr_eq(destroy, NOTHING_TO_DO));
    match receiver.mydest {
        To::DestRemote | To::DestRemoteExecute | To::DestCopyOut => Destination::Text,
        To::DestIntoRel | To::DestTransientRel => Destination::NewTable,
        _ if is_formatter => Destination::Text,
        _ => Destination::Caller,
    }
}

unsafe extern "C-unwind" fn nothing_to_do(receiver: *mut DestReceiver) {
    // Keeps the linker from merging this with another empty function.
    std::hint::black_box(receiver);
}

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

/// Calls the server without guards, which would cost more than the formatting that is being
/// measured. An error jumps over this frame, which holds nothing to drop.
unsafe extern "C-unwind" fn receive(
    slot: *mut TupleTableSlot,
    receiver: *mut DestReceiver,
) -> bool {
    unsafe extern "C-unwind" {
        fn slot_getsomeattrs_int(slot: *mut TupleTableSlot, count: i32);
        fn OutputFunctionCall(output: *mut FmgrInfo, value: pg_sys::Datum)
        -> *mut std::ffi::c_char;
        fn MemoryContextReset(context: pg_sys::MemoryContext);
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
