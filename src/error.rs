//! Defines every error that the extension raises, each with its SQLSTATE, detail and hint.

use pgrx::PgSqlErrorCode::{self, *};
use resource_model::Error as ModelError;

pub type Result<T> = std::result::Result<T, Failure>;

const HOW_TO_GET_SAMPLES: &str = "Add resource_estimator to shared_preload_libraries and run your \
    workload, call resource_estimator.measure('SELECT ...') for some queries, or run \
    resource_estimator.calibrate().";

/// The fields of an `ereport`, as a value that can be returned. `raise` reports it as an ERROR, and
/// `warn` as a WARNING.
#[derive(Debug, Clone)]
pub struct Failure {
    pub code: PgSqlErrorCode,
    pub message: String,
    pub detail: String,
    pub hint: String,
}

/// The reason why a statement that was chosen for capture gave no sample.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DropReason {
    PlanTooLarge,
    WorkersNotMeasured,
    Internal,
}

impl DropReason {
    /// Returns a clause that completes "The reason is that". Its numbers repeat the limits on
    /// captured plans in `pg::instrument`.
    pub fn clause(self) -> &'static str {
        match self {
            Self::PlanTooLarge => {
                "its plan has more than 10000 nodes, or is parallel with more than 2000"
            }
            Self::WorkersNotMeasured => {
                "its parallel workers could not be measured, as when auto_explain also instruments them or they prune other partitions than their leader"
            }
            Self::Internal => "an internal check failed while its plan was read",
        }
    }
}

/// The parts of the message for a statement whose estimate is over a limit.
#[derive(Clone)]
pub struct LimitViolation {
    /// The name of the limit, without the prefix `resource_estimator.`.
    pub setting: &'static str,
    pub usage: resource_model::Usage,
    pub estimate: String,
    pub limit: String,
    pub detail: String,
}

impl std::fmt::Display for Failure {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(out, "{}. {}", self.message, self.detail)
    }
}

impl Failure {
    fn new(
        code: PgSqlErrorCode,
        message: impl Into<String>,
        detail: impl Into<String>,
        hint: impl Into<String>,
    ) -> Self {
        Self { code, message: message.into(), detail: detail.into(), hint: hint.into() }
    }

    pub fn not_one_statement(found: usize) -> Self {
        let detail = match found {
            0 => "The text holds no statement.".to_owned(),
            _ => format!("The text holds {found} statements."),
        };
        Self::new(
            ERRCODE_INVALID_PARAMETER_VALUE,
            "the query must be exactly one statement",
            detail,
            "Pass one statement for each call.",
        )
    }

    pub fn has_no_plan(command: &str) -> Self {
        Self::new(
            ERRCODE_FEATURE_NOT_SUPPORTED,
            format!("{command} has no plan to estimate or measure"),
            "Resources are modelled for the operators of a query plan.",
            "Pass a SELECT, VALUES, TABLE, INSERT, UPDATE, DELETE, MERGE, EXECUTE, DECLARE CURSOR, \
             COPY TO, CREATE TABLE AS, or CREATE or REFRESH MATERIALIZED VIEW.",
        )
    }

    /// Reports a command, such as EXPLAIN, that wraps a query and cannot be passed to `measure()`.
    pub fn cannot_measure(wrapper: &str, detail: &str) -> Self {
        Self::new(
            ERRCODE_FEATURE_NOT_SUPPORTED,
            format!("{wrapper} cannot be measured"),
            detail,
            "Pass the query alone.",
        )
    }

    /// Reports that one of the extension's tables would be replicated.
    pub fn table_is_published(table: &str) -> Self {
        Self::new(
            ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE,
            format!("resource_estimator.{table} is in a publication FOR ALL TABLES"),
            "Writing to it would stop every subscriber that lacks the table.",
            "Publish a list of tables or schemas instead, or make both resource_estimator.query_samples and \
             resource_estimator.models UNLOGGED.",
        )
    }

    pub fn calibration_published() -> Self {
        Self::new(
            ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE,
            "cannot calibrate in a database with a publication FOR ALL TABLES",
            "Calibration's own tables would be published, and stop every subscriber.",
            "Calibrate in another database, and bring the model here with export_model and import_model.",
        )
    }

    pub fn not_a_materialized_view() -> Self {
        Self::new(
            ERRCODE_WRONG_OBJECT_TYPE,
            "the relation to refresh is not a materialized view",
            "Only a materialized view has a query that REFRESH runs.",
            "Check the name, and the search_path.",
        )
    }

    /// Reports an EXECUTE with too few or too many arguments.
    pub fn wrong_argument_count(expected: usize, given: usize) -> Self {
        Self::new(
            ERRCODE_SYNTAX_ERROR,
            "wrong number of parameters for the prepared statement",
            format!("Expected {expected} parameters but got {given}."),
            "pg_prepared_statements lists the parameter types.",
        )
    }

    pub fn wrong_argument_type() -> Self {
        Self::new(
            ERRCODE_DATATYPE_MISMATCH,
            "a parameter of the prepared statement has the wrong type",
            "There is no assignment cast to the declared type.",
            "Cast the value; pg_prepared_statements lists the parameter types.",
        )
    }

    pub fn null_argument(name: &str) -> Self {
        Self::new(
            ERRCODE_NULL_VALUE_NOT_ALLOWED,
            format!("{name} must not be NULL"),
            "NULL does not stand for a default.",
            "Pass a value, or leave the argument out if it has a default.",
        )
    }

    pub fn connection_option_refused(name: &str) -> Self {
        Self::new(
            ERRCODE_INSUFFICIENT_PRIVILEGE,
            format!("a connection option cannot set parameter \"{name}\""),
            "The role may not set it, or the value is not valid.",
            "Connect without that option.",
        )
    }

    pub fn deadlock_in_queue() -> Self {
        Self::new(
            ERRCODE_T_R_DEADLOCK_DETECTED,
            "deadlock detected",
            "The statement waits for a slot in the queue, and every holder of one waits for a lock of this transaction.",
            "Run the transaction again.",
        )
    }

    pub fn no_such_role(oid: u32) -> Self {
        Self::new(
            ERRCODE_UNDEFINED_OBJECT,
            format!("role with OID {oid} does not exist"),
            "The statement is planned with that role's rights.",
            "Leave out the statements of roles that have been dropped.",
        )
    }

    pub fn may_not_set_role(name: &str) -> Self {
        Self::new(
            ERRCODE_INSUFFICIENT_PRIVILEGE,
            format!("permission denied to set role \"{name}\""),
            "The statement is planned with that role's rights.",
            "Call the function as a superuser, or as a member of that role.",
        )
    }

    pub fn unexpected_argument_type(name: &str) -> Self {
        Self::new(
            ERRCODE_INVALID_PARAMETER_VALUE,
            format!("{name} has a type that the library does not expect"),
            "The function's declaration does not match the library.",
            "Run ALTER EXTENSION resource_estimator UPDATE.",
        )
    }

    pub fn not_captured(reason: DropReason) -> Self {
        let (code, hint) = match reason {
            DropReason::PlanTooLarge => (
                ERRCODE_PROGRAM_LIMIT_EXCEEDED,
                "Measure a statement that touches fewer partitions.",
            ),
            DropReason::WorkersNotMeasured => (
                ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE,
                "Turn auto_explain.log_analyze off for this connection.",
            ),
            DropReason::Internal => (
                ERRCODE_INTERNAL_ERROR,
                "This is a bug in resource_estimator; please report the statement.",
            ),
        };
        Self::new(
            code,
            "the statement could not be measured",
            format!("The reason is that {}.", reason.clause()),
            hint,
        )
    }

    pub fn nothing_measured() -> Self {
        Self::new(
            ERRCODE_WARNING,
            "the statement was executed, but not measured",
            "It ran no plan, or it uses the functions or tables of resource_estimator.",
            "Pass a statement on your own tables.",
        )
    }

    pub fn not_installed() -> Self {
        Self::new(
            ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE,
            "the tables of resource_estimator are missing",
            "The schema resource_estimator does not hold the extension's own tables.",
            "Undo any renaming of the schema or its tables, or run CREATE EXTENSION resource_estimator.",
        )
    }

    pub fn budget_out_of_range() -> Self {
        Self::new(
            ERRCODE_INVALID_PARAMETER_VALUE,
            "budget must be between 1 second and 1 day",
            "Nothing was measured.",
            "The default of 60 seconds is enough for most machines.",
        )
    }

    pub fn nothing_to_evaluate() -> Self {
        Self::new(
            ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE,
            "there are too few samples to evaluate on",
            "Evaluation needs statements that the active model was not trained on.",
            HOW_TO_GET_SAMPLES,
        )
    }

    /// Reports a `params` array that does not match the `$n` of the query.
    pub fn wrong_parameter_count(expected: usize, given: usize) -> Self {
        Self::new(
            ERRCODE_INVALID_PARAMETER_VALUE,
            "params must have one element for each parameter of the query",
            format!("The query has {expected}, and params has {given}."),
            "Leave params out to estimate the generic plan.",
        )
    }

    pub fn no_such_model(model_id: i64) -> Self {
        Self::new(
            ERRCODE_UNDEFINED_OBJECT,
            format!("there is no stored model {model_id}"),
            "Only the newest inactive models are kept, and the built-in model 0 is not stored.",
            "resource_estimator.models lists them.",
        )
    }

    pub fn model_is_active(model_id: i64) -> Self {
        Self::new(
            ERRCODE_OBJECT_IN_USE,
            format!("model {model_id} is the active model"),
            "Dropping it would change every estimate.",
            "Activate another first; resource_estimator.activate(0) goes back to the built-in model.",
        )
    }

    pub fn over_limit(
        LimitViolation { setting, estimate, limit, detail, .. }: &LimitViolation,
    ) -> Self {
        Self::new(
            ERRCODE_CONFIGURATION_LIMIT_EXCEEDED,
            format!("statement is estimated at {estimate}, over the limit of {limit}"),
            detail,
            format!(
                "explain_resources() shows where it goes. A superuser can change resource_estimator.{setting}."
            ),
        )
    }

    pub fn over_limit_warning(violation: &LimitViolation) -> Self {
        Self { code: ERRCODE_WARNING, ..Self::over_limit(violation) }
    }

    /// `setting` is the name of the limit, without the prefix `resource_estimator.`.
    pub fn ran_past_limit(setting: &str, limit: &str, detail: String) -> Self {
        Self::new(
            ERRCODE_CONFIGURATION_LIMIT_EXCEEDED,
            format!("canceling statement because it has used more than the limit of {limit}"),
            detail,
            format!(
                "probe_resources() shows what it needs. A superuser can change resource_estimator.{setting}."
            ),
        )
    }

    pub fn activity_not_preloaded() -> Self {
        Self::new(
            ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE,
            "running statements cannot be shown, because resource_estimator was not preloaded",
            "Statements publish their state in shared memory.",
            "Add resource_estimator to shared_preload_libraries, and restart the server.",
        )
    }

    pub fn no_timer() -> Self {
        Self::new(
            ERRCODE_INSUFFICIENT_RESOURCES,
            "resource_estimator could not create a timer",
            "This connection's statements are neither shown in activity nor cancelled at a limit.",
            "Raise the server's limit on pending signals (ulimit -i), and connect again.",
        )
    }

    pub fn activity_denied(pid: i32) -> Self {
        Self::new(
            ERRCODE_INSUFFICIENT_PRIVILEGE,
            format!("permission denied to see the statement of process {pid}"),
            "As in pg_stat_activity, it takes the privileges of the session's role or of pg_read_all_stats.",
            "Ask for pg_read_all_stats.",
        )
    }

    pub fn nothing_running(pid: i32) -> Self {
        Self::new(
            ERRCODE_SUCCESSFUL_COMPLETION,
            format!("process {pid} has no statement to show"),
            "A statement is shown once it has run for 100 ms, or while it is queued.",
            "resource_estimator.activity lists those statements.",
        )
    }

    /// Reports that `lock_timeout` ended the wait for a slot of the admission queue.
    pub fn no_slot_in_time() -> Self {
        Self::new(
            ERRCODE_LOCK_NOT_AVAILABLE,
            "canceling statement due to lock timeout",
            "Its estimate is over a limit, and none of resource_estimator.queue_slots came free.",
            "Try again later, or raise lock_timeout.",
        )
    }

    pub fn invalid_probe_budget() -> Self {
        Self::new(
            ERRCODE_INVALID_PARAMETER_VALUE,
            "the probe's budget is out of range",
            "It must be more than zero, and at most one hour.",
            "Leave it out to get 5% of the estimate, from 2 ms to 1 s.",
        )
    }

    pub fn probe_needs_resources() -> Self {
        Self::new(
            ERRCODE_INVALID_PARAMETER_VALUE,
            "EXPLAIN option PROBE requires RESOURCES",
            "A probe only serves the estimates that RESOURCES adds.",
            "Use EXPLAIN (RESOURCES, PROBE).",
        )
    }

    /// Stops a probe at something that it may not do. The probe catches this error. It is a cancel so
    /// that `WHEN OTHERS` does not, as a policy's function could then let hidden rows through.
    pub fn not_in_a_probe() -> Self {
        Self::new(
            ERRCODE_QUERY_CANCELED,
            "a probe may not call a volatile function or read a foreign table",
            "A probe changes nothing, and reaches no other server.",
            "Use the estimate from the plan alone.",
        )
    }

    pub fn unknown_format(format: &str) -> Self {
        Self::new(
            ERRCODE_INVALID_PARAMETER_VALUE,
            format!("unrecognized format \"{format}\""),
            "The formats are text, json and stable.",
            "EXPLAIN (RESOURCES) also has xml and yaml.",
        )
    }

    pub fn not_importable(cause: &ModelError) -> Self {
        let code = match cause {
            ModelError::NewerFormat { .. } => ERRCODE_FEATURE_NOT_SUPPORTED,
            ModelError::TooLarge { .. } => ERRCODE_PROGRAM_LIMIT_EXCEEDED,
            _ => ERRCODE_INVALID_BINARY_REPRESENTATION,
        };
        Self::new(
            code,
            "this is not a model that can be imported",
            format!("The reason is that {cause}."),
            "Pass the whole result of resource_estimator.export_model().",
        )
    }

    pub fn unusable_model(model_id: i64, cause: &ModelError) -> Self {
        let code = match cause {
            ModelError::NewerFormat { .. } => ERRCODE_FEATURE_NOT_SUPPORTED,
            _ => ERRCODE_DATA_CORRUPTED,
        };
        Self::new(
            code,
            format!("model {model_id} cannot be used"),
            format!("The reason is that {cause}."),
            "Replace it with resource_estimator.train(), or choose another with resource_estimator.activate().",
        )
    }

    pub fn unreadable_samples(count: usize, cause: &ModelError) -> Self {
        Self::new(
            ERRCODE_DATA_CORRUPTED,
            format!("skipped {count} unreadable {}", if count == 1 { "sample" } else { "samples" }),
            format!("For the last one, the reason is that {cause}."),
            "The other samples are used. resource_estimator.reset_samples() removes all of them.",
        )
    }

    pub fn flush_stalled(queued: u64, last_error: Option<String>) -> Self {
        Self::new(
            ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE,
            format!("{queued} queued samples could not be written"),
            last_error.map_or("The background worker made no progress.".to_owned(), |error| {
                format!("The last error was: {error}.")
            }),
            "They stay queued. Check for a lock on resource_estimator.query_samples, and that max_worker_processes leaves a slot free.",
        )
    }
}

impl From<ModelError> for Failure {
    fn from(error: ModelError) -> Self {
        let message = error.to_string();
        match error {
            ModelError::NoSamples => Self::new(
                ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE,
                message,
                "resource_estimator.query_samples holds no usable sample.",
                HOW_TO_GET_SAMPLES,
            ),
            ModelError::BadOption { name, .. } => Self::new(
                ERRCODE_INVALID_PARAMETER_VALUE,
                message,
                "Nothing was trained.",
                format!("Leave {name} out to use its default."),
            ),
            ModelError::TooLarge { .. } => Self::new(
                ERRCODE_PROGRAM_LIMIT_EXCEEDED,
                "the result is too large to store",
                format!("The reason is that {message}."),
                "Train with fewer iterations or leaves, or measure a smaller plan.",
            ),
            ModelError::Cancelled | ModelError::Damaged(_) | ModelError::NewerFormat { .. } => {
                Self::new(
                    ERRCODE_INTERNAL_ERROR,
                    "resource_estimator failed an internal check",
                    format!("The reason is that {message}."),
                    "This is a bug in resource_estimator; please report it.",
                )
            }
        }
    }
}
