//! Runs another role's code so that it gets no more than that role's rights, and changes nothing.

use pgrx::pg_sys::Oid;

use super::subtransaction::Subtransaction;
use super::text::decode;
use super::{catalog, compat, server};
use crate::error::{Failure, Result};

/// Runs `work` as `role`, provided that the current user may `SET ROLE` to it.
///
/// It is a security-restricted operation, so the role cannot be changed again and no temporary
/// object, cursor or prepared statement can be left behind. It is also a read-only subtransaction
/// that is always rolled back, which undoes any change of a setting and releases its transaction's
/// locks. As in the server's own restricted operations, the caller's open cursors can still be
/// fetched from, and a session's advisory lock stays.
pub fn as_role_read_only<T>(role: Oid, work: impl FnOnce() -> Result<T>) -> Result<T> {
    let name = catalog::role_name(role, decode).ok_or(Failure::no_such_role(role.to_u32()))?;
    if !compat::can_set_role(server::user_id().into(), role) {
        return Err(Failure::may_not_set_role(&name));
    }
    let _subtransaction = Subtransaction::begin_read_only();
    server::as_role(role, &[], work)
}
