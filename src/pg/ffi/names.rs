//! The names of schemas and access methods, by the OIDs that other catalogs refer to them with.

use pgrx::pg_sys::{self, Datum, SysCacheIdentifier as Cache};

use super::catalog::{Column, with_row};

/// A small catalog whose rows have an OID and a name, and which a system cache holds by that OID.
#[derive(Clone, Copy)]
pub enum NamedCatalog {
    Schemas,
    AccessMethods,
}

impl NamedCatalog {
    /// Returns the catalog that `key` is the OID column of.
    pub fn with_key(key: Column) -> Option<Self> {
        match (key.relation, key.number as u32) {
            (pg_sys::NamespaceRelationId, pg_sys::Anum_pg_namespace_oid) => Some(Self::Schemas),
            (pg_sys::AccessMethodRelationId, pg_sys::Anum_pg_am_oid) => Some(Self::AccessMethods),
            _ => None,
        }
    }

    pub fn name_column(self) -> Column {
        let (relation, number) = match self {
            Self::Schemas => (pg_sys::NamespaceRelationId, pg_sys::Anum_pg_namespace_nspname),
            Self::AccessMethods => (pg_sys::AccessMethodRelationId, pg_sys::Anum_pg_am_amname),
        };
        Column { relation, number: number as i16 }
    }

    /// Returns `None` if no row has that OID.
    pub(super) fn name(self, oid: Datum) -> Option<pg_sys::NameData> {
        // SAFETY: each cache holds its catalog by OID.
        unsafe {
            match self {
                Self::Schemas => with_row(
                    Cache::NAMESPACEOID,
                    &[oid],
                    |form: &pg_sys::FormData_pg_namespace, _| form.nspname,
                ),
                Self::AccessMethods => {
                    with_row(Cache::AMOID, &[oid], |form: &pg_sys::FormData_pg_am, _| form.amname)
                }
            }
        }
    }
}
