"""A model in a few plain sentences."""

from nearcast.model.compiled.definition import model_lines

__all__ = ["model_lines"]
