#!/usr/bin/env bash
# Installs what is missing for building and testing, on Debian or Ubuntu, and any packages named.
# With --check, installs nothing and fails if a build would.
set -euo pipefail

RUST_MINOR=89

has_rust() {
    [[ $(cargo --version 2>/dev/null) =~ ^cargo\ 1\.([0-9]+) ]] && ((BASH_REMATCH[1] >= RUST_MINOR))
}

if [[ ${1:-} == --check ]]; then
    fail() { echo "$1 Run 'make setup', or see docs/guide.md." >&2; exit 1; }
    [[ -x ${PGRX_PG_CONFIG_PATH:-} ]] || fail "There is no pg_config: set PG_CONFIG."
    [[ $("$PGRX_PG_CONFIG_PATH" --version) =~ ^PostgreSQL\ 1[5-8] ]] || fail "PG_CONFIG is not of PostgreSQL 15 to 18."
    [[ -f $("$PGRX_PG_CONFIG_PATH" --includedir-server)/postgres.h ]] || fail "The server's headers are missing."
    has_rust || fail "Rust 1.$RUST_MINOR or later is missing."
    exit
fi

as_root() {
    if ((EUID == 0)); then "$@"; else sudo "$@"; fi
}

apt_install() {
    echo "Installing $*"
    as_root env DEBIAN_FRONTEND=noninteractive apt-get install --yes --quiet --no-install-recommends "$@" >/dev/null
}

is_offered() {
    [[ $(LC_ALL=C apt-cache policy "$1") == *'Candidate: '[0-9]* ]]
}

if ! command -v apt-get >/dev/null; then
    echo "This is not Debian or Ubuntu: install what docs/guide.md lists." >&2
    exit 0
fi

is_installed() {
    [[ $(dpkg-query --show --showformat '${db:Status-Status}' "$1" 2>/dev/null) == installed ]]
}

updated=
update_once() {
    # A failure is ignored, because the repository that cannot be reached may not be needed.
    [[ $updated ]] || as_root apt-get update --quiet >/dev/null || true
    updated=1
}

# The major version whose packages are wanted. It stays empty for a server that is not packaged.
major=
if [[ ! -x ${PGRX_PG_CONFIG_PATH:-} ]]; then
    update_once
    for major in 15 16 17 18 none; do
        is_offered "postgresql-$major" && break
    done
    if [[ $major == none ]]; then
        echo "This system has no PostgreSQL 15 to 18: adding the PostgreSQL project's repository"
        apt_install postgresql-common ca-certificates gnupg
        as_root /usr/share/postgresql-common/pgdg/apt.postgresql.org.sh -y </dev/null
        major=15
    fi
elif [[ $("$PGRX_PG_CONFIG_PATH" --bindir) =~ ^/usr/lib/postgresql/([0-9]+)/ ]]; then
    major=${BASH_REMATCH[1]}
fi

wanted=(build-essential ca-certificates procps pkg-config libclang-dev libgomp1 python3-venv "$@")
if [[ $major ]]; then
    wanted+=("postgresql-$major" "postgresql-server-dev-$major")
    wanted+=("postgresql-$major-pg-stat-kcache" "postgresql-$major-hypopg")
else
    # These provide the postgres account for runs as root, and the libraries that servers link to.
    wanted+=(postgresql-common libxml2 libkrb5-dev libssl-dev tzdata)
fi
missing=()
for package in "${wanted[@]}"; do
    is_installed "$package" || missing+=("$package")
done
if ((${#missing[@]})); then
    update_once
    apt_install "${missing[@]}"
fi

if ! has_rust; then
    update_once
    if ! command -v rustup >/dev/null; then
        if is_offered rustup; then
            apt_install rustup
        else
            apt_install curl
            curl --proto '=https' --tlsv1.2 --silent --show-error --fail https://sh.rustup.rs |
                sh -s -- -y --no-modify-path --default-toolchain none
        fi
    fi
    rustup toolchain install stable --profile default
    has_rust || rustup default stable
    has_rust || { echo "An older cargo comes first on the PATH: put ~/.cargo/bin before it." >&2; exit 1; }
fi

if ! cargo clippy --version >/dev/null 2>&1 || ! cargo fmt --version >/dev/null 2>&1; then
    rustup component add clippy rustfmt
fi
