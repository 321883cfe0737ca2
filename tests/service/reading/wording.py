"""What the reader says, in the words of a command."""

import re
from contextlib import contextmanager

import pytest

from nearcast.model.data.errors import NearcastError
from nearcast.service.output.wording import as_flags


def summary_of(file):
    return as_flags(file.summary())


@contextmanager
def refused(pattern):
    with pytest.raises(NearcastError) as raised:
        yield
    assert re.search(pattern, as_flags(raised.value))
