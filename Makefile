PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo browser test studies lint site notebooks reference bench

# uv installs the same wheels as pip, several times faster.
$(BIN)/uv:
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --disable-pip-version-check uv

.venv/installed-%: pyproject.toml | $(BIN)/uv
	$(BIN)/uv pip install --quiet --compile-bytecode --python $(BIN)/python --editable ".$(if $(filter base,$*),,[$*])"
	touch $@

demo: .venv/installed-base
	$(BIN)/python examples/boarding_school.py demo

# The report is tested in Chromium. Root on Debian, as in CI, gets it installed. For anyone else
# those tests skip until it is on the PATH.
browser:
	@if ! command -v chromium >/dev/null && ! command -v chromium-browser >/dev/null \
		&& [ "$$(id -u)" = 0 ] && command -v apt-get >/dev/null; then \
		apt-get update -qq && DEBIAN_FRONTEND=noninteractive \
		apt-get install -qq --yes --no-install-recommends chromium >/dev/null; fi

# Tests start many Pythons, and each would compile epijax anew where Python may not keep bytecode.
test: .venv/installed-test browser
	$(BIN)/python -m compileall -q epijax
	$(BIN)/python -m pytest --quiet --numprocesses auto --maxprocesses 4 --dist loadfile

studies: .venv/installed-test
	$(BIN)/python -m pytest --quiet benchmarks/test_more_problems.py

lint: .venv/installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

site: .venv/installed-site
	$(BIN)/mkdocs build

notebooks: .venv/installed-notebooks
	PATH="$(abspath $(BIN)):$$PATH" jupyter nbconvert --to notebook --execute --inplace \
		--ExecutePreprocessor.record_timing=False notebooks/*.ipynb
	$(BIN)/jupyter nbconvert --to notebook --coalesce-streams --inplace notebooks/*.ipynb

reference: .venv/installed-base
	$(BIN)/python tools/public_api.py

bench: .venv/installed-test
	$(BIN)/python benchmarks/run_all.py
