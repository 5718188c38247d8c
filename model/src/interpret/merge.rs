//! Guesses which action each row of a MERGE takes, or of an INSERT with ON CONFLICT.
//!
//! The planner takes every source row to have a match, since no statistics tell how two tables overlap.
//! So the kinds of match that can occur are taken to be equally common here. The interval reaches
//! the other cases through an assumption.

use crate::facts::{Command, Detail, MatchKind, MergeAction};
use crate::plan::{Inference, Node};

/// The share of the rows that reach a `WHEN … AND` condition and pass it. Guessed.
const PASSING_SHARE: f64 = 0.5;

pub fn interpret(details: &[Detail], node: &mut Node) {
    let actions_of = |kind: MatchKind| {
        details.iter().filter_map(move |detail| match *detail {
            Detail::MergeAction(action) if action.kind == kind => Some(action),
            _ => None,
        })
    };
    let has_actions = |kind: MatchKind| actions_of(kind).next().is_some();
    if !MatchKind::ALL.into_iter().any(has_actions) {
        return;
    }
    // The join returns matched rows in any case, and the others only if an action may change them.
    let kinds = MatchKind::ALL.into_iter().filter(|&kind| {
        kind == MatchKind::Matched || actions_of(kind).any(|own| own.command.is_some())
    });
    let kind_share = 1.0 / kinds.clone().count() as f64;
    for kind in kinds {
        if kind != MatchKind::NotInTarget && has_actions(kind) {
            node.inferences.add(Inference::FetchedShare, kind_share);
        }
        let mut left = kind_share;
        for MergeAction { command, is_conditional, .. } in actions_of(kind) {
            let taken = if is_conditional { left * PASSING_SHARE } else { left };
            node.inferences.add(command.map_or(Inference::SkippedShare, share_of), taken);
            left -= taken;
        }
        node.inferences.add(Inference::SkippedShare, left);
    }
}

/// Returns the inference that holds the share of a MERGE's rows for which it runs `command`.
pub fn share_of(command: Command) -> Inference {
    match command {
        Command::Insert => Inference::InsertedShare,
        Command::Update => Inference::UpdatedShare,
        Command::Delete => Inference::DeletedShare,
    }
}
