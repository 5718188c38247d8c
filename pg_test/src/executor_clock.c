/*
 * A server module for tests. It logs the CPU time that a backend, and each of its parallel workers,
 * uses from ExecutorStart up to ExecutorEnd, as getrusage() reports it.
 *
 * The server's own figures will not do: log_executor_stats leaves out parallel workers, and the
 * postmaster's total for its children counts in clock ticks and includes process start-up.
 */
#include "postgres.h"

#include <sys/resource.h>

#include "access/parallel.h"
#include "executor/executor.h"
#include "fmgr.h"
#include "miscadmin.h"

PG_MODULE_MAGIC;

void _PG_init(void);

static ExecutorStart_hook_type next_start;
static ExecutorEnd_hook_type next_end;

/*
 * The statement that is being timed. Nested statements count as part of it. After an error this
 * stays set, and the connection logs nothing more.
 */
static QueryDesc *outermost;
static double started_ms;

static double
process_cpu_ms(void)
{
	struct rusage usage;

	getrusage(RUSAGE_SELF, &usage);
	return (usage.ru_utime.tv_sec + usage.ru_stime.tv_sec) * 1e3 +
		(usage.ru_utime.tv_usec + usage.ru_stime.tv_usec) / 1e3;
}

static void
start_timing(QueryDesc *query, int flags)
{
	/* Other background workers, such as the extension's writer, run statements of their own. */
	if (outermost == NULL && (MyBackendType == B_BACKEND || IsParallelWorker()))
	{
		outermost = query;
		started_ms = process_cpu_ms();
	}
	next_start(query, flags);
}

static void
end_timing(QueryDesc *query)
{
	if (query == outermost)
	{
		double		used_ms = process_cpu_ms() - started_ms;

		outermost = NULL;
		ereport(LOG, errmsg("executor CPU ms: %f", used_ms), errhidestmt(true));
	}
	next_end(query);
}

void
_PG_init(void)
{
	next_start = ExecutorStart_hook ? ExecutorStart_hook : standard_ExecutorStart;
	next_end = ExecutorEnd_hook ? ExecutorEnd_hook : standard_ExecutorEnd;
	ExecutorStart_hook = start_timing;
	ExecutorEnd_hook = end_timing;
}
