//! The SQL functions that show running statements.

use crate::activity::{self, Running};
use crate::error::{Failure, Result};
use crate::pg::ffi::{Text, server};
use crate::pg::function::record;
use crate::pg::ipc::activity::{Field, Published, is_available};
use crate::report;

record! {
    ActivityRow {
        pid: i32, queryid: Option<i64>, state: Option<&'static str>,
        cpu_ms: Option<f64>, logical_reads: Option<f64>,
        estimated_cpu_ms: Option<f64>, estimated_logical_reads: Option<f64>,
        progress: Option<f64>, remaining_ms: Option<f64>, operator: Option<Text>,
    }
}

/// Returns the rows of the view `activity`. As in the server's own views of progress, a statement that
/// the user may not see shows only its process.
pub fn running_statements() -> Result<Vec<ActivityRow>> {
    if !is_available() {
        return Err(Failure::activity_not_preloaded());
    }
    let row = |published: Published| {
        server::check_for_interrupts();
        let pid = published.get(Field::Pid) as i32;
        let statement = activity::may_see(&published).then(|| Running::of(published));
        let own = statement.as_ref();
        let (used, total) = (own.map(Running::used), own.and_then(Running::total));
        let (progress, word) =
            (own.and_then(Running::progress), |field| Some(own?.published.get(field)));
        ActivityRow {
            pid,
            queryid: word(Field::QueryId).map(|id| id as i64).filter(|&id| id != 0),
            state: word(Field::IsQueued)
                .map(|queued| if queued == 0 { "running" } else { "queued" }),
            cpu_ms: used.map(|used| used.cpu_ms),
            logical_reads: used.map(|used| used.logical_reads),
            estimated_cpu_ms: total.map(|total| total.cpu_ms),
            estimated_logical_reads: total.map(|total| total.logical_reads),
            progress: progress.and_then(|own| own.share),
            remaining_ms: progress.and_then(|own| own.remaining_ms),
            operator: own.and_then(Running::busiest_name).map(Text),
        }
    };
    Ok(activity::published(None).map(row).collect())
}

/// A statement may end at any moment, so a process without one gives a notice and no error.
pub fn explain_running(pid: i32) -> Result<Vec<Text>> {
    if !is_available() {
        return Err(Failure::activity_not_preloaded());
    }
    let Some(published) = activity::published(Some(pid)).next() else {
        Failure::nothing_running(pid).notify();
        return Ok(Vec::new());
    };
    if !activity::may_see(&published) {
        return Err(Failure::activity_denied(pid));
    }
    Ok(report::running(&Running::of(published)).into_iter().map(Text).collect())
}
