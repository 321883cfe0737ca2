# The hooks use the pinned tools that `make lint` installs into .venv.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: .venv/bin/ruff check --fix --force-exclude
        language: system
        types: [python]
      - id: ruff-format
        name: ruff format
        entry: .venv/bin/ruff format --force-exclude
        language: system
        types: [python]
      - id: imports
        name: the direction of imports
        entry: .venv/bin/lint-imports
        language: system
        types: [python]
        pass_filenames: false
