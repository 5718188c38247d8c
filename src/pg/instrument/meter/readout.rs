//! Turns a meter's counts into a measurement for each operator.

use std::ptr::NonNull;

use pgrx::pg_sys::{self, Instrumentation, NodeTag};
use resource_model::cost::Footprint;
use resource_model::plan::{Operator, Plan};
use resource_model::{Counter, Measurement, Usage};

use super::workers::{self, Report};
use super::{Gauge, Meter, Phase, builds_bitmap, space};
use crate::pg::ffi::node::{Ref, follow};
use crate::pg::ffi::{clock, compat};

#[derive(Clone, Copy, Default)]
struct Cost {
    cpu_ns: f64,
    reads: f64,
}

impl Cost {
    fn add(&mut self, other: Self) {
        self.cpu_ns += other.cpu_ns;
        self.reads += other.reads;
    }

    /// Takes out as much of `wanted` as there is.
    fn take(&mut self, wanted: Self) -> Self {
        let taken =
            Self { cpu_ns: wanted.cpu_ns.min(self.cpu_ns), reads: wanted.reads.min(self.reads) };
        self.add(Self { cpu_ns: -taken.cpu_ns, reads: -taken.reads });
        taken
    }

    fn usage(self) -> Usage {
        Usage { cpu_ms: self.cpu_ns.max(0.0) / 1e6, logical_reads: self.reads.max(0.0) }
    }
}

struct NodeReading<'a> {
    state: Ref<'a, pg_sys::PlanState>,
    parent: Option<usize>,
    cost: Cost,
    finished_loops: f64,
    /// For a Gather, summed over its launches.
    workers_bytes: f64,
    shared_bytes: f64,
}

/// What one process, and later all of them, spent.
struct Reading<'a> {
    nodes: Vec<NodeReading<'a>>,
    startup: Cost,
    output: Cost,
    jit: Cost,
    triggers: Cost,
    footprint: Footprint,
}

impl Meter {
    /// A measurement for each node of `plan`; `None` if a worker's figures are missing.
    ///
    /// # Safety
    /// `meter` is live and paused, and `plan` was read from the nodes that it was made for.
    pub unsafe fn measurements(meter: NonNull<Self>, plan: &Plan) -> Option<Vec<Measurement>> {
        // SAFETY: the caller's promise.
        let mut reading = unsafe { meter.as_ref().read() }?;
        let copies = reading.include_workers()?;
        if plan.position(Operator::Triggers).is_none() {
            reading.output.add(std::mem::take(&mut reading.triggers));
        }
        if plan.position(Operator::Jit).is_none() {
            reading.startup.add(std::mem::take(&mut reading.jit));
        }
        let nodes = (reading.nodes.iter().zip(copies)).map(|(node, copies)| Measurement {
            usage: node.cost.usage(),
            counters: node.counters(copies),
        });
        let pseudo = plan.nodes[reading.nodes.len()..].iter().map(|node| {
            let cost = match node.operator {
                Operator::Startup => reading.startup,
                Operator::Jit => reading.jit,
                Operator::Triggers => reading.triggers,
                _ => reading.output,
            };
            let mut measurement = Measurement { usage: cost.usage(), ..Measurement::default() };
            if node.operator == Operator::Startup {
                measurement.counters.set(Counter::MemoryBytes, reading.footprint.memory_bytes);
                measurement.counters.set(Counter::TempBytes, reading.footprint.temp_bytes);
            }
            measurement
        });
        Some(nodes.chain(pseudo).collect())
    }

    /// Leaves a worker's figures where the server will pick them up for the leader.
    ///
    /// # Safety
    /// `meter` is live and paused, in a parallel worker whose plan has finished.
    pub unsafe fn report_to_leader(meter: NonNull<Self>) {
        // SAFETY: the caller's promise.
        let Some(reading) = (unsafe { meter.as_ref().read() }) else { return };
        let mut around = reading.startup;
        around.add(reading.output);
        around.add(reading.triggers);
        for (at, node) in reading.nodes.iter().enumerate() {
            let on_top = |amount: f64| if at == 0 { amount as i64 } else { 0 };
            let report = Report {
                copies: 1,
                cpu_ns: node.cost.cpu_ns as i64,
                reads: node.cost.reads as i64 + on_top(around.reads),
                finished_loops: node.finished_loops as i64,
                gather_cpu_ns: on_top(around.cpu_ns),
                jit_cpu_ns: on_top(reading.jit.cpu_ns),
                memory_bytes: on_top(reading.footprint.memory_bytes),
            };
            // SAFETY: every metered node has instrumentation, and nobody else reads it.
            let instrument = unsafe { &mut *node.state.instrument };
            instrument.bufusage = report.pack();
            // The leader's own timer on a bitmap node is added to these.
            (instrument.total, instrument.counter) = (0.0, pg_sys::instr_time::default());
        }
    }

    /// # Safety
    /// The meter's plan is live and not running.
    unsafe fn read(&self) -> Option<Reading<'_>> {
        // SAFETY: no wrapper is running, so nothing writes to the gauges.
        let gauges: &[Gauge] = unsafe { self.gauges.as_ref() };
        let (cpu_ns, jit_ns) = self.stopwatch.apportion(gauges.iter().map(|gauge| &gauge.account));
        let cost = |id: usize| Cost { cpu_ns: cpu_ns[id], reads: gauges[id].account.reads as f64 };

        let mut nodes: Vec<NodeReading> = Vec::with_capacity(self.order.len());
        let mut busy_share = 1.0;
        for &(id, parent) in &self.order {
            // SAFETY: the caller's promise.
            let state = unsafe { Ref::new(gauges[id].state) }?;
            let mut node = NodeReading {
                state,
                parent,
                cost: cost(id),
                finished_loops: gauges[id].finished_loops as f64,
                workers_bytes: 0.0,
                shared_bytes: 0.0,
            };
            match parent.filter(|_| builds_bitmap(state)) {
                // Its work went to the heap scan above, whose waiting it has a part in.
                Some(parent) => {
                    let timed = follow!(state, instrument)?;
                    let wall_ns = timed.total * 1e9 + compat::nanoseconds(timed.counter);
                    let reads = clock::logical_reads(&timed.bufusage) as f64;
                    node.cost =
                        nodes[parent].cost.take(Cost { cpu_ns: wall_ns * busy_share, reads });
                }
                None => busy_share = gauges[id].account.busy_share(),
            }
            nodes.push(node);
        }

        // Code generation, and the loading of the compiler, dwarf the rest of a start-up.
        // SAFETY: the caller's promise.
        let compiled = unsafe { !(*self.estate).es_jit.is_null() };
        let startup_ns = self.startup_cpu_ns as f64;
        let plain_ns = if compiled {
            startup_ns.min(PLAIN_STARTUP_NS * nodes.len() as f64)
        } else {
            startup_ns
        };
        let pseudo = |phase: Phase| cost(gauges.len() - 2 + phase as usize);
        Some(Reading {
            nodes,
            startup: Cost { cpu_ns: plain_ns, reads: 0.0 },
            jit: Cost { cpu_ns: jit_ns + startup_ns - plain_ns, reads: 0.0 },
            output: pseudo(Phase::Run),
            triggers: pseudo(Phase::Finish),
            footprint: Footprint {
                memory_bytes: self.stopwatch.space.memory_bytes(),
                temp_bytes: self.stopwatch.space.temp_bytes(),
            },
        })
    }
}

/// About what starting one node takes without JIT.
const PLAIN_STARTUP_NS: f64 = 8000.0;

impl Reading<'_> {
    /// Adds the workers' costs, and returns how often each node's reports were copied.
    fn include_workers(&mut self) -> Option<Vec<f64>> {
        let mut copies = vec![1.0; self.nodes.len()];
        // For each node: the Gather above it, and how many reports that Gather's child got.
        let mut gathers: Vec<Option<(usize, i64)>> = vec![None; self.nodes.len()];
        let mut worker_reads = vec![0.0; self.nodes.len()];
        let mut worker_costs = vec![Cost::default(); self.nodes.len()];
        for at in 0..self.nodes.len() {
            let NodeReading { state, parent: Some(parent), .. } = self.nodes[at] else { continue };
            let reports =
                || workers::received(state).iter().map(|sent| Report::unpack(&sent.bufusage));
            let sum = |field: fn(Report) -> i64| reports().map(field).sum::<i64>();
            let above = self.nodes[parent].state;
            gathers[at] =
                match workers::launched(above).filter(|_| above.lefttree == state.as_ptr()) {
                    Some(launched) if sum(|report| report.copies) < launched => return None,
                    Some(_) => Some((parent, sum(|report| report.copies))),
                    None => gathers[parent],
                };
            let Some((gather, reported)) = gathers[at].filter(|&(_, reported)| reported > 0) else {
                continue;
            };
            copies[at] = (sum(|report| report.copies) as f64 / reported as f64).round().max(1.0);
            let total = |field: fn(Report) -> i64| sum(field) as f64 / copies[at];
            worker_costs[at].add(Cost {
                cpu_ns: total(|report| report.cpu_ns),
                reads: total(|report| report.reads),
            });
            worker_costs[gather].cpu_ns += total(|report| report.gather_cpu_ns);
            worker_reads[gather] += total(|report| report.reads);
            self.jit.cpu_ns += total(|report| report.jit_cpu_ns);
            self.nodes[gather].workers_bytes += total(|report| report.memory_bytes);
            self.nodes[gather].shared_bytes += space::shared_bytes(state);
            self.nodes[at].finished_loops += total(|report| report.finished_loops);
        }
        for (gather, reads) in
            worker_reads.into_iter().enumerate().filter(|(_, reads)| *reads > 0.0)
        {
            self.refund(gather, reads);
        }
        for (node, cost) in self.nodes.iter_mut().zip(worker_costs) {
            node.cost.add(cost);
        }
        Some(copies)
    }

    /// The server adds its workers' reads to the leader's counter when they end. That is inside
    /// the Gather, after the last row, or in a rescan by a node above.
    fn refund(&mut self, gather: usize, reads: f64) {
        let mut owed = Cost { cpu_ns: 0.0, reads };
        owed.reads -= self.nodes[gather].cost.take(owed).reads;
        owed.reads -= self.output.take(owed).reads;
        let mut above = self.nodes[gather].parent;
        while let Some(at) = above {
            owed.reads -= self.nodes[at].cost.take(owed).reads;
            above = self.nodes[at].parent;
        }
    }
}

impl NodeReading<'_> {
    fn counters(&self, copies: f64) -> resource_model::Values<Counter> {
        let Some(merged) = follow!(self.state, instrument) else {
            return resource_model::Values::default();
        };
        let sent = workers::received(self.state);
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
            (Counter::Processes, processes as f64),
            (Counter::MemoryBytes, self.workers_bytes / loops.max(1.0) + self.shared_bytes),
        ]
        .into_iter()
        .collect()
    }
}
