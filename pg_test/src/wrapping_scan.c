/*
 * A custom scan provider for the tests. It replaces the scan of a table named "wrapped" or "hidden"
 * with a node that passes on the rows of the cheapest ordinary scan. For "hidden", the node does not
 * list that child in custom_ps, as a provider that runs plans of its own would not.
 */
#include "postgres.h"

#include "executor/executor.h"
#include "nodes/extensible.h"
#include "optimizer/pathnode.h"
#include "optimizer/paths.h"
#include "utils/lsyscache.h"

PG_MODULE_MAGIC;

void _PG_init(void);

typedef struct
{
	CustomScanState custom;
	PlanState *child;
} WrappingState;

static void
begin_scan(CustomScanState *node, EState *estate, int flags)
{
	CustomScan *plan = (CustomScan *) node->ss.ps.plan;
	PlanState *child = ExecInitNode(linitial(plan->custom_plans), estate, flags);

	((WrappingState *) node)->child = child;
	if (plan->custom_private == NIL)
		node->custom_ps = list_make1(child);
}

static TupleTableSlot *
next_row(CustomScanState *node)
{
	TupleTableSlot *row = ExecProcNode(((WrappingState *) node)->child);
	ProjectionInfo *projection = node->ss.ps.ps_ProjInfo;

	if (TupIsNull(row))
		return NULL;
	row = ExecCopySlot(node->ss.ss_ScanTupleSlot, row);
	if (projection == NULL)
		return row;
	projection->pi_exprContext->ecxt_scantuple = row;
	return ExecProject(projection);
}

static void
end_scan(CustomScanState *node)
{
	ExecEndNode(((WrappingState *) node)->child);
}

static void
rescan(CustomScanState *node)
{
	ExecReScan(((WrappingState *) node)->child);
}

static const CustomExecMethods exec_methods = {"Wrapping", begin_scan, next_row, end_scan, rescan};

static Node *
create_state(CustomScan *plan)
{
	CustomScanState *state = palloc0(sizeof(WrappingState));

	NodeSetTag(state, T_CustomScanState);
	state->methods = &exec_methods;
	return (Node *) state;
}

static const CustomScanMethods scan_methods = {"Wrapping", create_state};

static Plan *
create_scan(PlannerInfo *root, RelOptInfo *table, CustomPath *path, List *targets, List *clauses,
			List *children)
{
	CustomScan *plan = makeNode(CustomScan);

	/* The child evaluates the clauses. */
	plan->scan.plan.targetlist = targets;
	plan->custom_scan_tlist = copyObject(((Plan *) linitial(children))->targetlist);
	plan->custom_plans = children;
	plan->custom_private = path->custom_private;
	plan->methods = &scan_methods;
	return &plan->scan.plan;
}

static const CustomPathMethods path_methods = {"Wrapping", create_scan};

static void
add_wrapping_path(PlannerInfo *root, RelOptInfo *table, Index index, RangeTblEntry *entry)
{
	const char *name = entry->rtekind == RTE_RELATION ? get_rel_name(entry->relid) : "";
	CustomPath *path;

	if (strcmp(name, "wrapped") != 0 && strcmp(name, "hidden") != 0)
		return;
	path = makeNode(CustomPath);
	path->path = *(Path *) linitial(table->pathlist);
	path->path.type = T_CustomPath;
	path->path.pathtype = T_CustomScan;
	path->path.parallel_safe = false;
	path->custom_paths = list_make1(linitial(table->pathlist));
	path->custom_private = strcmp(name, "hidden") == 0 ? list_make1_int(1) : NIL;
	path->methods = &path_methods;
	table->pathlist = list_make1(path);
	table->partial_pathlist = NIL;
}

void
_PG_init(void)
{
	set_rel_pathlist_hook = add_wrapping_path;
}
