PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/.installed
RUN_DIR ?= outputs/run-$(shell date +%Y%m%d-%H%M%S)
RUN_DIR := $(RUN_DIR)

.PHONY: install run test lint docs portability models figures

NATIVE := unfolded_ucf/kernel/native
CXX_FILES := $(wildcard $(NATIVE)/*.h $(NATIVE)/*pp)

# The install builds the kernel. This builds it again after a change; torch can do without it.
install: $(INSTALLED)
	-@$(BIN)/python unfolded_ucf/kernel/build.py --if-stale

$(INSTALLED): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@

# Train the default network, then compare it with the baselines.
run: install
	$(BIN)/python train.py run_dir='$(RUN_DIR)'
	$(BIN)/python evaluate.py run_dir='$(RUN_DIR)' checkpoint='$(RUN_DIR)/checkpoints/best.ckpt'

test: install
	$(BIN)/python -m pytest --numprocesses=auto --maxprocesses=4 --dist=worksteal

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/clang-format --dry-run --Werror $(CXX_FILES) examples/*.c
	$(CXX) -std=c++17 -fsyntax-only -Wall -Wextra -Wpedantic -Wshadow -Wno-psabi -Werror $(NATIVE)/ucf.cpp

docs: install
	$(BIN)/python docs/generate.py
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning --conf-dir docs . build/site
	cp build/site/README.html build/site/index.html

# Build for Windows and ARM, and run under Wine and qemu. It says which programs it needs.
portability: $(INSTALLED)
	$(BIN)/python unfolded_ucf/kernel/build.py --if-stale
	$(BIN)/python .ci/portability.py

# Train the shipped models again. `make -j2 models` runs one on each of two cores.
MODELS := $(basename $(notdir $(wildcard conf/experiment/*coherent-*.yaml)))
models: $(MODELS:%=model-%)

# Some start from another: those of the signal $1, from the five layers $2.
define STARTS
model-$1-deep model-$1-default-max_min model-$1-default-proportional_fair: model-$1-$2
model-$1-deep-max_min: model-$1-default-max_min
model-$1-deep-proportional_fair: model-$1-deep
endef
$(eval $(call STARTS,coherent,wide))
$(eval $(call STARTS,noncoherent,default))
model-coherent-hardening-max_min: model-coherent-hardening

$(MODELS:%=model-%): model-%: install
	OMP_NUM_THREADS=1 $(BIN)/python train.py experiment=$* run_dir='$(RUN_DIR)/$*' \
	  $(patsubst model-%,init='$(RUN_DIR)/%/checkpoints/best.ckpt',$(filter model-%,$^))
	test $* = coherent-wide || cp '$(RUN_DIR)/$*/checkpoints/best.ckpt' unfolded_ucf/models/$*.ckpt

# Draw the manual's figures again, and run the notebooks. Some have a time axis: keep the machine idle.
STUDIES := layers complexity convergence power antennas csi streams bandwidth fairness radios tracking
OVER_THE_AIR := scenario.speed_kmh=3 scenario.phase_error_deg=20 pilots.power_w=0.1 drops=100 \
  "methods=[rzf_equal,central_zf,lbfgs,unfolded,tracker]"
figures: install
	$(BIN)/python evaluate.py run_dir='$(RUN_DIR)' drops=1 seed=1
	$(BIN)/python evaluate.py run_dir='$(RUN_DIR)/air' $(OVER_THE_AIR) && cp '$(RUN_DIR)/air/rate_by_slot.png' '$(RUN_DIR)'
	for study in $(STUDIES) book; do $(BIN)/python evaluate.py run_dir='$(RUN_DIR)' study=$$study || exit; done
	for name in drop rate_by_slot layers_learned book_cdfs $(STUDIES); do cp '$(RUN_DIR)'/$$name.png docs/figures || exit; done
	PATH='$(abspath $(BIN))':"$$PATH" $(BIN)/jupyter-execute --inplace docs/*.ipynb
