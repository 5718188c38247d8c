/*
 * Passes the text of each top-level statement to probe_resources before its plan is started.
 * scripts/server_suites.sh loads this into PostgreSQL's own test suites, whose results must not change.
 */
#include "postgres.h"

#include "access/parallel.h"
#include "access/xact.h"
#include "catalog/pg_type.h"
#include "executor/executor.h"
#include "executor/spi.h"
#include "tcop/tcopprot.h"
#include "utils/builtins.h"
#include "utils/guc.h"
#include "utils/snapmgr.h"

PG_MODULE_MAGIC;

void _PG_init(void);

static ExecutorStart_hook_type previous;
static bool is_probing;

/* Logs whether the statement was probed. An error is logged too, and goes no further. */
static void
probe(const char *text)
{
	MemoryContext context = CurrentMemoryContext;
	ResourceOwner owner = CurrentResourceOwner;
	Oid			type = TEXTOID;
	Datum		argument = CStringGetTextDatum(text);
	char	   *volatile outcome = NULL;

	BeginInternalSubTransaction(NULL);
	is_probing = true;
	PG_TRY();
	{
		/* Planning the statement once more would repeat its notices. */
		set_config_option("client_min_messages", "error", PGC_USERSET, PGC_S_SESSION, GUC_ACTION_LOCAL, true, 0, false);
		SPI_connect();
		SPI_execute_with_args("SELECT coalesce(substring(warnings::pg_catalog.text, 'not probed: [^;(]*'), 'probed') "
							  "FROM public.probe_resources($1)", 1, &type, &argument, NULL, true, 0);
		outcome = MemoryContextStrdup(context, SPI_getvalue(SPI_tuptable->vals[0], SPI_tuptable->tupdesc, 1));
		SPI_finish();
	}
	PG_CATCH();
	{
		MemoryContextSwitchTo(context);
		outcome = psprintf("error %s", unpack_sql_state(CopyErrorData()->sqlerrcode));
		FlushErrorState();
	}
	PG_END_TRY();
	is_probing = false;
	RollbackAndReleaseCurrentSubTransaction();
	MemoryContextSwitchTo(context);
	CurrentResourceOwner = owner;
	ereport(LOG_SERVER_ONLY, errmsg("probe outcome: %s", outcome), errhidestmt(true));
}

static void
start(QueryDesc *query, int flags)
{
	PlannedStmt *plan = query->plannedstmt;

	if (!is_probing && !IsInParallelMode() && error_context_stack == NULL && debug_query_string != NULL &&
		strcmp(query->sourceText, debug_query_string) == 0)
	{
		const char *text = query->sourceText + Max(plan->stmt_location, 0);

		probe(plan->stmt_len > 0 ? pnstrdup(text, plan->stmt_len) : text);
	}
	(previous ? previous : standard_ExecutorStart) (query, flags);
}

void
_PG_init(void)
{
	previous = ExecutorStart_hook;
	ExecutorStart_hook = start;
}
