"""A program written against a release keeps working."""

from itertools import combinations

from tests.support.surface import of_function, stored, surface


def is_relaxed(line, today):
    """Whether a command now requires only some of what a line lists, or now takes the line's flag many times."""
    words = line.split()
    if words[0] != "command" or "takes" in words:
        return f"{line} many times" in today
    flags = [word for word in words if word.startswith("--")]
    fewer = (some for count in range(len(flags)) for some in combinations(flags, count))
    return any(" ".join([*words[: len(words) - len(flags)], *some]) in today for some in fewer)


def test_nothing_public_is_gone_or_changed():
    today = surface()
    assert not sorted(line for line in stored() - today if not is_relaxed(line, today))


def test_nothing_became_public_by_accident():
    assert not sorted(surface() - stored()), "if this is meant, run `python -m tests.support.surface`"


def test_the_list_tells_a_break_from_an_addition():
    released = set(of_function("f", lambda a, b=1: None))
    assert released <= set(of_function("f", lambda a, b=1, c=2: None))
    for broken in (lambda a, c=2, b=1: None, lambda a, b=2: None, lambda a, b=1, *, c: None, lambda a, *, b=1: None):
        assert not released <= set(of_function("f", broken))
