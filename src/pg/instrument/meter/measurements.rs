//! Turns a meter's counters into a measurement for each operator.
//!
//! Each process first totals its own counters. A parallel worker sends its totals to the leader,
//! which adds them to its own.

use std::ptr::NonNull;

use pgrx::pg_sys::{self, Instrumentation, NodeTag};
use resource_model::cost::Footprint;
use resource_model::plan::{Operator, Plan};
use resource_model::{Counter, Measurement, Usage};

use super::parallel::{self, WorkerReport};
use super::{Meter, NodeMeter, Phase, builds_bitmap, memory};
use crate::pg::ffi::node::{Ref, follow};
use crate::pg::ffi::{clock, compat, server};

/// The CPU time that `ExecutorStart` takes for one node without JIT. In a plan that uses JIT, the
/// rest of the start-up is charged to the `JIT` operator. Guessed.
const NODE_STARTUP_NS: f64 = 8000.0;

/// CPU time and logical reads, in the meter's units.
#[derive(Clone, Copy, Default)]
struct RawUsage {
    cpu_ns: f64,
    reads: f64,
}

impl RawUsage {
    fn add(&mut self, other: Self) {
        self.cpu_ns += other.cpu_ns;
        self.reads += other.reads;
    }

    /// Subtracts as much of `wanted` as there is, and returns the amount subtracted.
    fn take(&mut self, wanted: Self) -> Self {
        let taken =
            Self { cpu_ns: wanted.cpu_ns.min(self.cpu_ns), reads: wanted.reads.min(self.reads) };
        self.add(Self { cpu_ns: -taken.cpu_ns, reads: -taken.reads });
        taken
    }

    fn to_usage(self) -> Usage {
        Usage { cpu_ms: self.cpu_ns.max(0.0) / 1e6, logical_reads: self.reads.max(0.0) }
    }
}

/// What one plan node used.
struct NodeTotals<'a> {
    state: Ref<'a, pg_sys::PlanState>,
    parent: Option<usize>,
    used: RawUsage,
    misses: f64,
    finished_loops: f64,
    /// For a Gather, the peak memory of its workers, summed over all its launches.
    workers_bytes: f64,
    /// For a Gather, the size of the shared hash tables below it.
    shared_bytes: f64,
}

/// What one process used, for each plan node and pseudo-operator. In a leader,
/// [`Self::add_workers`] extends it to all processes.
struct Totals<'a> {
    nodes: Vec<NodeTotals<'a>>,
    startup: RawUsage,
    output: RawUsage,
    jit: RawUsage,
    triggers: RawUsage,
    footprint: Footprint,
    elapsed_ns: f64,
}

impl Meter {
    /// Returns a measurement for each node of `plan`, or `None` if a worker's report is missing.
    ///
    /// # Safety
    /// `meter` is live and paused, and `plan` was read from the nodes that it was made for.
    pub unsafe fn measurements(meter: NonNull<Self>, plan: &Plan) -> Option<Vec<Measurement>> {
        // SAFETY: the meter is live, and paused, so none of its nodes is running.
        let mut totals = unsafe { meter.as_ref().totals() }?;
        let copies = totals.add_workers()?;
        if plan.position(Operator::Triggers).is_none() {
            totals.output.add(std::mem::take(&mut totals.triggers));
        }
        if plan.position(Operator::Jit).is_none() {
            totals.startup.add(std::mem::take(&mut totals.jit));
        }
        let nodes = (totals.nodes.iter().zip(copies)).map(|(node, copies)| Measurement {
            usage: node.used.to_usage(),
            counters: node.counters(copies),
        });
        let pseudo = plan.nodes[totals.nodes.len()..].iter().map(|node| {
            let used = match node.operator {
                Operator::Startup => totals.startup,
                Operator::Jit => totals.jit,
                Operator::Triggers => totals.triggers,
                _ => totals.output,
            };
            let mut measurement = Measurement { usage: used.to_usage(), ..Measurement::default() };
            if node.operator == Operator::Startup {
                measurement.counters.set(Counter::MemoryBytes, totals.footprint.memory_bytes);
                measurement.counters.set(Counter::TempBytes, totals.footprint.temp_bytes);
                measurement.counters.set(Counter::ElapsedMs, totals.elapsed_ns / 1e6);
                for (counter, value) in server::machine().counters() {
                    measurement.counters.set(counter, value);
                }
            }
            measurement
        });
        Some(nodes.chain(pseudo).collect())
    }

    /// Writes a worker's totals into its nodes' instrumentation, which the server then copies to
    /// the leader.
    ///
    /// # Safety
    /// `meter` is live and paused, in a parallel worker whose plan has finished.
    pub unsafe fn report_to_leader(meter: NonNull<Self>) {
        // SAFETY: the meter is live, and paused, so none of its nodes is running.
        let Some(totals) = (unsafe { meter.as_ref().totals() }) else { return };
        let mut outside_nodes = totals.startup;
        outside_nodes.add(totals.output);
        outside_nodes.add(totals.triggers);
        for (at, node) in totals.nodes.iter().enumerate() {
            let if_top_node = |amount: f64| if at == 0 { amount as i64 } else { 0 };
            let report = WorkerReport {
                copies: 1,
                cpu_ns: node.used.cpu_ns as i64,
                reads: node.used.reads as i64 + if_top_node(outside_nodes.reads),
                misses: node.misses as i64,
                finished_loops: node.finished_loops as i64,
                gather_cpu_ns: if_top_node(outside_nodes.cpu_ns),
                jit_cpu_ns: if_top_node(totals.jit.cpu_ns),
                memory_bytes: if_top_node(totals.footprint.memory_bytes),
            };
            // SAFETY: `Meter::new` checked that every node has instrumentation. In a metered
            // worker nobody else uses it.
            let instrument = unsafe { &mut *node.state.instrument };
            instrument.bufusage = report.pack();
            // The server adds these to the leader's timer on a bitmap node, which must hold only
            // the leader's own time.
            (instrument.total, instrument.counter) = (0.0, pg_sys::instr_time::default());
        }
    }

    /// Returns what this process used.
    ///
    /// # Safety
    /// The meter is live, and none of its nodes runs while the result is kept.
    unsafe fn totals(&self) -> Option<Totals<'_>> {
        // SAFETY: no wrapper is running, so nothing writes to the node meters.
        let meters: &[NodeMeter] = unsafe { self.nodes.as_ref() };
        let (cpu_ns, jit_ns) = self.timer.divide_cpu_ns(meters.iter().map(|node| &node.counters));
        let used =
            |id: usize| RawUsage { cpu_ns: cpu_ns[id], reads: meters[id].counters.reads as f64 };

        let mut nodes: Vec<NodeTotals> = Vec::with_capacity(self.order.len());
        let mut busy_share = 1.0;
        for &(id, parent) in &self.order {
            // SAFETY: the plan nodes of a live meter are valid, and none of them is running.
            let state = unsafe { Ref::new(meters[id].state) }?;
            let mut node = NodeTotals {
                state,
                parent,
                used: used(id),
                misses: meters[id].counters.misses as f64,
                finished_loops: meters[id].finished_loops as f64,
                workers_bytes: 0.0,
                shared_bytes: 0.0,
            };
            match parent.filter(|_| builds_bitmap(state)) {
                // A bitmap node's work was charged to the heap scan above it, and is moved here.
                // The server timed it by the wall clock, so the scan's share of waiting is taken
                // out.
                Some(parent) => {
                    let timed = follow!(state, instrument)?;
                    let wall_ns = timed.total * 1e9 + compat::nanoseconds(timed.counter);
                    let reads = clock::logical_reads(&timed.bufusage) as f64;
                    node.used =
                        nodes[parent].used.take(RawUsage { cpu_ns: wall_ns * busy_share, reads });
                }
                None => busy_share = meters[id].counters.busy_share(),
            }
            nodes.push(node);
        }

        // With JIT, generating code and loading the compiler take most of the start-up.
        // SAFETY: the executor state of a live meter is valid.
        let compiled = unsafe { !(*self.estate).es_jit.is_null() };
        let startup_ns = self.startup_cpu_ns as f64;
        let without_jit_ns = if compiled {
            startup_ns.min(NODE_STARTUP_NS * nodes.len() as f64)
        } else {
            startup_ns
        };
        let pseudo = |phase: Phase| used(self.pseudo_node_id(phase));
        let may_wait = |node: &&NodeMeter| {
            // SAFETY: the pointer is null for a pseudo-node, and otherwise a node that is not running.
            unsafe { Ref::new(node.state) }.is_none_or(|state| {
                matches!(state.type_, NodeTag::T_ModifyTableState | NodeTag::T_LockRowsState)
            })
        };
        let waited_ns = meters.iter().filter(may_wait).map(|node| node.counters.waited_ns).sum();
        Some(Totals {
            nodes,
            elapsed_ns: startup_ns + self.timer.elapsed_ns(waited_ns),
            startup: RawUsage { cpu_ns: without_jit_ns, reads: 0.0 },
            jit: RawUsage { cpu_ns: jit_ns + startup_ns - without_jit_ns, reads: 0.0 },
            output: pseudo(Phase::Run),
            triggers: pseudo(Phase::Finish),
            footprint: Footprint {
                memory_bytes: self.timer.memory.peak_bytes(),
                temp_bytes: self.timer.memory.temp_bytes(),
            },
        })
    }
}

impl Totals<'_> {
    /// Adds what the workers used. Returns how many times the server added up each node's reports,
    /// or `None` if a worker that was launched did not report.
    fn add_workers(&mut self) -> Option<Vec<f64>> {
        let mut copies = vec![1.0; self.nodes.len()];
        // This holds, for each node, the Gather above it and the reports that its child received.
        let mut gathers: Vec<Option<(usize, i64)>> = vec![None; self.nodes.len()];
        let mut worker_reads = vec![0.0; self.nodes.len()];
        let mut worker_usage = vec![RawUsage::default(); self.nodes.len()];
        for at in 0..self.nodes.len() {
            let NodeTotals { state, parent: Some(parent), .. } = self.nodes[at] else { continue };
            let reports = || {
                parallel::received(state).iter().map(|sent| WorkerReport::unpack(&sent.bufusage))
            };
            let sum = |field: fn(WorkerReport) -> i64| reports().map(field).sum::<i64>();
            let above = self.nodes[parent].state;
            gathers[at] =
                match parallel::launched(above).filter(|_| above.lefttree == state.as_ptr()) {
                    Some(launched) if sum(|report| report.copies) < launched => return None,
                    Some(_) => Some((parent, sum(|report| report.copies))),
                    None => gathers[parent],
                };
            let Some((gather, reported)) = gathers[at].filter(|&(_, reported)| reported > 0) else {
                continue;
            };
            copies[at] = (sum(|report| report.copies) as f64 / reported as f64).round().max(1.0);
            let total = |field: fn(WorkerReport) -> i64| sum(field) as f64 / copies[at];
            worker_usage[at].add(RawUsage {
                cpu_ns: total(|report| report.cpu_ns),
                reads: total(|report| report.reads),
            });
            worker_usage[gather].cpu_ns += total(|report| report.gather_cpu_ns);
            worker_reads[gather] += total(|report| report.reads);
            self.jit.cpu_ns += total(|report| report.jit_cpu_ns);
            self.nodes[gather].workers_bytes += total(|report| report.memory_bytes);
            self.nodes[gather].shared_bytes += memory::shared_bytes(state);
            self.nodes[at].misses += total(|report| report.misses);
            self.nodes[at].finished_loops += total(|report| report.finished_loops);
        }
        for (gather, reads) in
            worker_reads.into_iter().enumerate().filter(|(_, reads)| *reads > 0.0)
        {
            self.subtract_worker_reads(gather, reads);
        }
        for (node, used) in self.nodes.iter_mut().zip(worker_usage) {
            node.used.add(used);
        }
        Some(copies)
    }

    /// Subtracts the workers' reads from the leader's nodes, so that they do not count twice.
    ///
    /// The server adds them to the leader's `pgBufferUsage` when the workers finish. That happens
    /// inside the Gather, after the plan's last row, or in a rescan by a node above the Gather.
    fn subtract_worker_reads(&mut self, gather: usize, reads: f64) {
        let mut excess = RawUsage { cpu_ns: 0.0, reads };
        excess.reads -= self.nodes[gather].used.take(excess).reads;
        excess.reads -= self.output.take(excess).reads;
        let mut above = self.nodes[gather].parent;
        while let Some(at) = above {
            excess.reads -= self.nodes[at].used.take(excess).reads;
            above = self.nodes[at].parent;
        }
    }
}

impl NodeTotals<'_> {
    /// Returns the node's counts of rows and loops over all processes. `copies` is how many times
    /// the server added up each worker's report.
    fn counters(&self, copies: f64) -> resource_model::Values<Counter> {
        let Some(merged) = follow!(self.state, instrument) else {
            return resource_model::Values::default();
        };
        let sent = parallel::received(self.state);
        // The server has added what the workers sent to the leader's figures, once for each copy.
        let split = |field: fn(&Instrumentation) -> f64| {
            let workers: f64 = sent.iter().map(field).sum();
            (field(&merged) - copies * workers, workers / copies)
        };
        let total = |field| {
            let (leader, workers) = split(field);
            leader + workers
        };
        let (leader_loops, worker_loops) =
            split(|counts| counts.nloops + f64::from(u8::from(counts.running)));
        let loops = leader_loops + worker_loops;
        let called_for_rows =
            !builds_bitmap(self.state) && self.state.type_ != NodeTag::T_HashState;
        let index_only = self.state.type_ == NodeTag::T_IndexOnlyScanState;
        let scan = self.state.cast::<pg_sys::ScanState>();
        let is_scan = scan.is_some_and(|scan| !scan.ss_currentRelation.is_null());
        let processes = sent.iter().filter(|counts| counts.nloops > 0.0).count()
            + usize::from(leader_loops > 0.0);
        [
            (Counter::Rows, total(|counts| counts.ntuples + counts.tuplecount)),
            (Counter::Loops, loops),
            (
                Counter::FinishedLoops,
                if called_for_rows { self.finished_loops.min(loops) } else { loops },
            ),
            (Counter::FilteredRows, total(|counts| counts.nfiltered1 + counts.nfiltered2)),
            (Counter::HeapFetches, if index_only { total(|counts| counts.ntuples2) } else { 0.0 }),
            // The workers' misses are added to the leader's in some other node, which must not count them.
            (Counter::BufferMisses, if is_scan { self.misses } else { 0.0 }),
            (Counter::Processes, processes as f64),
            (Counter::MemoryBytes, self.workers_bytes / loops.max(1.0) + self.shared_bytes),
        ]
        .into_iter()
        .collect()
    }
}
