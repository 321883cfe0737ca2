import stat

import pytest

from nearcast.model.data.files import write_whole


@pytest.mark.parametrize("mode", [0o600, 0o640, 0o664])
def test_a_file_that_is_written_again_keeps_its_mode(tmp_path, mode):
    path = tmp_path / "list.csv"
    write_whole(path, b"first")
    path.chmod(mode)
    write_whole(path, b"second")
    assert (path.read_bytes(), stat.S_IMODE(path.stat().st_mode)) == (b"second", mode)
