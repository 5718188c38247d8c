/*
 * A server module for benchmarks. It adds up the time on the clock from ExecutorStart up to
 * ExecutorEnd, which is the span of pg_stat_kcache's CPU time and of estimate_duration.
 *
 * pg_stat_statements' total_exec_time will not do. It leaves out ExecutorStart, which is a third of a
 * point lookup and can be most of a catalog query.
 */
#include "postgres.h"

#include "executor/executor.h"
#include "fmgr.h"
#include "portability/instr_time.h"

PG_MODULE_MAGIC;

void _PG_init(void);

static ExecutorStart_hook_type next_start;
static ExecutorEnd_hook_type next_end;

/* The statement that is being timed. Nested statements count as part of it. */
static QueryDesc *outermost;
static instr_time started;
static instr_time total;

static void
start_timing(QueryDesc *query, int flags)
{
	/* The statements that read and reset statistics are not part of a workload. */
	if (outermost == NULL && strstr(query->sourceText, "pg_stat_") == NULL)
	{
		outermost = query;
		INSTR_TIME_SET_CURRENT(started);
	}
	next_start(query, flags);
}

static void
end_timing(QueryDesc *query)
{
	if (query == outermost)
	{
		instr_time	now;

		INSTR_TIME_SET_CURRENT(now);
		INSTR_TIME_ACCUM_DIFF(total, now, started);
		outermost = NULL;
	}
	next_end(query);
}

/* Returns the milliseconds since the last call, and forgets a statement that an error has ended. */
PG_FUNCTION_INFO_V1(pg_stat_take_executor_ms);
Datum
pg_stat_take_executor_ms(PG_FUNCTION_ARGS)
{
	double		ms = INSTR_TIME_GET_MILLISEC(total);

	INSTR_TIME_SET_ZERO(total);
	outermost = NULL;
	PG_RETURN_FLOAT8(ms);
}

void
_PG_init(void)
{
	next_start = ExecutorStart_hook ? ExecutorStart_hook : standard_ExecutorStart;
	next_end = ExecutorEnd_hook ? ExecutorEnd_hook : standard_ExecutorEnd;
	ExecutorStart_hook = start_timing;
	ExecutorEnd_hook = end_timing;
}
