import pytest
from hypothesis import given
from hypothesis import strategies as st

from bandfuse import BandfuseError
from bandfuse.model.sizes import format_size, parse_size


def test_sizes_as_people_write_them():
    texts = "1GB", "1.5 GiB", "512m", "2048", 7
    assert [parse_size(text) for text in texts] == [2**30, 3 * 2**29, 2**29, 2048, 7]


@pytest.mark.parametrize("text", ["", "GB", "-1GB", "1 parsec", "9" * 400])
def test_anything_else_is_refused(text):
    with pytest.raises(BandfuseError, match="not a size"):
        parse_size(text)


@given(st.integers(0, 2**45))
def test_an_advised_size_is_never_too_small(size):
    assert size <= parse_size(format_size(size)) <= 2 * size + 1024
