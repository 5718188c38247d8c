# make demo          set up, build, and show the extension at work in a throwaway cluster
# make test          set up, build, lint, and run every test in throwaway clusters
# make test-all      the same on PostgreSQL 15, 16, 17 and 18, and pg_upgrade from the first to the last
# make test-upgrade  build the previous release from git, and upgrade an installation of it
# make setup         install what building and testing need
# make               build
# make install       install into the server that PG_CONFIG describes
# make uninstall     remove it again
# make package       a .deb and a tarball for that server, in dist/
# make installcheck  run the pg_regress suite against a running server that has it installed
#
# make bench-accuracy        measure the workloads, and rewrite the tables and plots in docs/
# make bench-accuracy-quick  the same from the samples of the last run
# make bench-misses          the worst misses among those samples, operator by operator
# make bench-probe           the plan, the probe and the true rows on heavy queries, likewise into docs/
# make bench-running         progress, the cancel of runaways and time on a cold cache, likewise
# make bench-admission       a CPU limit beside a limit on planner cost, and the queue under a flood
# make bench-speed           what capture, estimation and training cost, beside their peers
# make soak                  ten minutes of mixed load with everything captured
# make server-suites         PostgreSQL's regression and isolation suites from SOURCE, with and without us
# make fuzz                  fuzz the decoders of samples and models, with cargo-fuzz
# make builtin-model         measure data/builtin.model anew
# make test-samples          renew the model crate's stored samples from those of the last run

SHELL := bash
EXTENSION := resource_estimator
PG_CONFIG ?= $(shell scripts/pg_config.sh)
PG_MAJOR = $(shell $(PG_CONFIG) --version 2>/dev/null | sed -E 's/^PostgreSQL ([0-9]+).*/\1/')

# Outside the checkout, because pgrx takes minutes to compile and a fresh clone can reuse it.
CACHE ?= $(or $(XDG_CACHE_HOME),$(HOME)/.cache)/$(EXTENSION)
export CARGO_TARGET_DIR ?= $(CACHE)/target
export PGRX_PG_CONFIG_PATH = $(shell command -v $(PG_CONFIG))
export PATH := $(PATH):$(HOME)/.cargo/bin

# The extension is never built together with the tools: cargo would merge the features of their
# dependencies, and compile pgrx a second time.
CARGO_EXTENSION = --release --locked -p $(EXTENSION) --no-default-features --features pg$(PG_MAJOR)
CARGO_TOOLS := --release --locked --workspace --exclude $(EXTENSION)
TOOLS := $(CARGO_TARGET_DIR)/release
VENV := $(CACHE)/venv
SAMPLES ?= $(CACHE)/samples
SEED ?= 2
WORST ?= 5
VERSIONS ?= 15 16 17 18
SOAK_SECONDS ?= 600
FUZZ_SECONDS ?= 120
# The commit of version 0.1.0.
RELEASE ?= 8fa9898

LIBRARY := build/pg$(PG_MAJOR)/$(EXTENSION).so
SOURCES := Cargo.toml Cargo.lock model/Cargo.toml $(shell find src model/src data sql -type f)
SCRIPTS := $(wildcard sql/*.sql)
REGRESS := $(sort $(basename $(notdir $(wildcard pg_test/sql/*.sql))))
REGRESS_OUTPUT ?= $(or $(TMPDIR),/tmp)/$(EXTENSION)-regress-$(shell id -u)

.PHONY: all setup install uninstall package installcheck tools demo test lint clean
.PHONY: bench-accuracy bench-accuracy-quick bench-misses builtin-model test-samples
.PHONY: test-all test-upgrade server-suites soak fuzz bench-admission bench-speed bench-probe bench-running
.NOTPARALLEL:

all: $(LIBRARY)

# Copied into the checkout, so that `sudo make install` has nothing left to build.
$(LIBRARY): $(SOURCES)
	@scripts/setup.sh --check
	@scripts/claim_target.sh
	cargo rustc $(CARGO_EXTENSION) --lib --crate-type cdylib
	install -D $(CARGO_TARGET_DIR)/release/lib$(EXTENSION).so $@

setup:
	@scripts/setup.sh

install: $(LIBRARY)
	install -D -m 755 -t '$(DESTDIR)$(shell $(PG_CONFIG) --pkglibdir)' $(LIBRARY)
	install -D -m 644 -t '$(DESTDIR)$(shell $(PG_CONFIG) --sharedir)/extension' $(EXTENSION).control $(SCRIPTS)

uninstall:
	rm -f '$(DESTDIR)$(shell $(PG_CONFIG) --pkglibdir)/$(EXTENSION).so'
	rm -f '$(DESTDIR)$(shell $(PG_CONFIG) --sharedir)/extension/$(EXTENSION)'{.control,--*.sql}

package: $(LIBRARY)
	@scripts/package.sh $(PG_MAJOR)

installcheck:
	@mkdir -p '$(REGRESS_OUTPUT)'
	@'$(dir $(shell $(PG_CONFIG) --pgxs))../test/regress/pg_regress' \
		--bindir='$(shell $(PG_CONFIG) --bindir)' --inputdir=pg_test --outputdir='$(REGRESS_OUTPUT)' \
		--dbname=contrib_regression --encoding=UTF8 --no-locale $(REGRESS) \
		|| { cat '$(REGRESS_OUTPUT)/regression.diffs'; exit 1; }

tools:
	@scripts/claim_target.sh
	cargo build $(CARGO_TOOLS)

# PG_CONFIG may not exist before the set-up, so the rest is left to a second make.
demo: setup
	@$(MAKE) --no-print-directory all tools
	@scripts/staged.sh $(TOOLS)/resource_bench demo

test:
	@scripts/setup.sh pgbouncer
	@$(MAKE) --no-print-directory all tools lint
	@TOOLS=$(TOOLS) VENV=$(VENV) CARGO_TOOLS='$(CARGO_TOOLS)' scripts/staged.sh scripts/test.sh

test-all: setup
	@CARGO_TOOLS='$(CARGO_TOOLS)' scripts/test_all.sh $(VERSIONS)

test-upgrade: setup
	@$(MAKE) --no-print-directory $(CACHE)/release-$(RELEASE)/$(LIBRARY) all tools
	@OLD_RELEASE=$(CACHE)/release-$(RELEASE) scripts/staged.sh cargo test $(CARGO_TOOLS) --test cluster -- --ignored upgrade::

$(CACHE)/release-$(RELEASE)/$(LIBRARY):
	mkdir -p $(CACHE)/release-$(RELEASE)
	git archive $(RELEASE) | tar --extract --directory $(CACHE)/release-$(RELEASE)
	$(MAKE) -C $(CACHE)/release-$(RELEASE) PG_CONFIG='$(PGRX_PG_CONFIG_PATH)'

server-suites: setup
	@$(MAKE) --no-print-directory all tools
	@TOOLS=$(TOOLS) scripts/staged.sh scripts/server_suites.sh '$(SOURCE)'

soak: setup
	@$(MAKE) --no-print-directory all tools
	@scripts/staged.sh $(TOOLS)/resource_bench soak $(SOAK_SECONDS)

bench-admission: setup
	@$(MAKE) --no-print-directory all tools
	@scripts/staged.sh $(TOOLS)/resource_bench admission $(SEED)

bench-speed:
	@scripts/setup.sh valgrind
	@$(MAKE) --no-print-directory all tools $(CACHE)/tpcds/schema.sql
	@scripts/staged.sh $(TOOLS)/resource_bench speed $(CACHE)/tpcds $(PARTS)
	@$(if $(filter mart,$(or $(PARTS),mart)),$(VENV)/bin/python -B bench/python/mart_speed.py $(TOOLS)/resource_bench)

fuzz:
	@CACHE=$(CACHE) scripts/fuzz.sh $(FUZZ_SECONDS)

lint: $(VENV)/installed
	@scripts/claim_target.sh
	cd sql && sha256sum --check --quiet released.sha256
	cargo fmt --all --check
	cargo clippy $(CARGO_EXTENSION) --lib --bins -- -D warnings
	cargo clippy $(CARGO_TOOLS) --all-targets -- -D warnings
	cargo fmt --manifest-path fuzz/Cargo.toml --check
	cargo clippy --release --locked --manifest-path fuzz/Cargo.toml -- -D warnings
	$(VENV)/bin/ruff check --no-cache bench
	$(VENV)/bin/ruff format --no-cache --check bench
	$(VENV)/bin/mypy --config-file bench/pyproject.toml --cache-dir $(CACHE)/mypy bench/python

bench-accuracy: setup $(CACHE)/tpcds/schema.sql
	@scripts/setup.sh bzip2 wordnet-base unicode-data libtimezonemap-data postgresql-$(PG_MAJOR)-postgis-3{,-scripts}
	@$(MAKE) --no-print-directory all tools
	scripts/staged.sh $(TOOLS)/resource_bench collect $(SAMPLES) $(CACHE)/tpcds $(SEED)
	@$(MAKE) --no-print-directory bench-accuracy-quick

bench-accuracy-quick: tools $(VENV)/installed
	$(TOOLS)/resource_bench export $(SAMPLES)
	$(VENV)/bin/python -B bench/python/mart_oracle.py $(TOOLS)/resource_bench --scenarios $(SAMPLES)/scenarios.json
	$(VENV)/bin/python -B bench/python/accuracy.py $(SAMPLES)/scenarios.json docs

bench-probe: setup $(CACHE)/tpcds-1/schema.sql
	@scripts/setup.sh bzip2 wordnet-base unicode-data
	@$(MAKE) --no-print-directory all tools
	scripts/staged.sh $(TOOLS)/resource_bench probe $(CACHE)/probe.jsonl $(CACHE)/tpcds-1 $(SEED)
	$(VENV)/bin/python -B bench/python/probe.py $(CACHE)/probe.jsonl docs

bench-running: setup $(CACHE)/tpcds-1/schema.sql
	@scripts/setup.sh bzip2 wordnet-base unicode-data
	@$(MAKE) --no-print-directory all tools
	scripts/staged.sh $(TOOLS)/resource_bench running $(CACHE)/running.jsonl $(CACHE)/tpcds-1 $(SEED)
	$(VENV)/bin/python -B bench/python/running.py $(CACHE)/running.jsonl docs

bench-misses: tools
	$(TOOLS)/resource_bench misses $(SAMPLES) $(WORST) $(SCENARIOS)
	$(TOOLS)/resource_bench memory-misses $(SAMPLES) $(WORST)

builtin-model: all tools
	scripts/staged.sh $(TOOLS)/resource_bench builtin-model data/builtin.model

test-samples: tools
	$(TOOLS)/resource_bench fixtures $(SAMPLES) model/tests/samples

$(CACHE)/tpcds/schema.sql: | $(VENV)/installed
	$(VENV)/bin/python -B bench/python/export_tpcds.py $(@D)

$(CACHE)/tpcds-1/schema.sql: | $(VENV)/installed
	$(VENV)/bin/python -B bench/python/export_tpcds.py $(@D) --scale 1

$(VENV)/installed: bench/requirements.txt
	python3 -m venv $(VENV)
	$(VENV)/bin/pip install --quiet --requirement $<
	touch $@

clean:
	rm -rf build dist
