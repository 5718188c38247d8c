#!/usr/bin/env bash
# Prints the pg_config to use when none is named: that of a PostgreSQL 15 on the PATH, or else
# the one that Debian's and Ubuntu's packages install.
if pg_config --version 2>/dev/null | grep -q '^PostgreSQL 15'; then
    echo "$(pg_config --bindir)/pg_config"
else
    echo /usr/lib/postgresql/15/bin/pg_config
fi
