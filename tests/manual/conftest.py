"""The examples of the library's page use the incidents and the model of the library's own tests."""

from tests.library.conftest import events, incidents, model

__all__ = ["events", "incidents", "model"]
