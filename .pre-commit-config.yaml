# After ./run-tests: .venv/bin/pip install -e ".[lint]" pre-commit && .venv/bin/pre-commit install
# The hooks use the tools in .venv, so they agree with CI.
repos:
  - repo: local
    hooks:
      - { id: ruff, name: ruff, entry: .venv/bin/ruff check --fix, language: system, types: [python] }
      - { id: format, name: format, entry: .venv/bin/ruff format, language: system, types: [python] }
      - { id: mypy, name: mypy, entry: .venv/bin/mypy, language: system, types: [python], pass_filenames: false }
      - { id: imports, name: imports, entry: .venv/bin/lint-imports, language: system, types: [python], pass_filenames: false }
