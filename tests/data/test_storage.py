import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from lcjax.data.stored.checkpoint import Checkpoint, read_checkpoint, write_checkpoint
from lcjax.data.stored.netcdf import read_netcdf, write_netcdf
from lcjax.errors import InputError

VALUES = np.linspace(0, 1, 500)


@pytest.fixture
def path(tmp_path):
    path = tmp_path / "new folder" / "file.nc"
    write_netcdf(path, {"a": {"x": (("i",), VALUES)}}, {"note": "µ"}, kind="test", version=2)
    return path


def test_a_file_is_read_by_its_own_version_and_later_ones(path):
    stored = read_netcdf(path, kind="test", version=3)
    np.testing.assert_array_equal(stored.groups["a"]["x"], VALUES)
    assert (stored.metadata, stored.version) == ({"note": "µ"}, 2)
    with pytest.raises(InputError, match="Upgrade lcjax"):
        read_netcdf(path, kind="test", version=1)
    with pytest.raises(InputError, match="holds lcjax test, not lcjax samples"):
        read_netcdf(path, kind="samples", version=2)


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"",
        lambda data: data[: len(data) // 2],
        lambda data: b"times,values\n0,1\n",
        lambda data: data.replace(VALUES[7].tobytes(), VALUES[8].tobytes()),
    ],
)
def test_damage_is_refused(path, damage):
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(InputError, match="is damaged"):
        read_netcdf(path, kind="test", version=2)


def test_unusable_paths_are_refused(path):
    with pytest.raises(InputError, match="no file"):
        read_netcdf(path.with_name("other.nc"), kind="test", version=1)
    with pytest.raises(InputError, match="Cannot write"):
        write_netcdf(path / "below.nc", {}, {}, kind="test", version=1)


@given(
    st.lists(
        arrays.arrays(
            st.sampled_from([bool, np.int32, np.int64, np.uint32, np.float64, np.complex128]),
            arrays.array_shapes(min_dims=0, min_side=0, max_side=3),
        ),
        min_size=1,
        max_size=3,
    )
)
def test_a_checkpoint_returns_any_state_exactly(tmp_path_factory, state):
    path = tmp_path_factory.getbasetemp() / "state.nc"
    write_checkpoint(path, Checkpoint(state, state[::-1], {"rows": VALUES}, {"done": 3}), {})
    again, cache, history, notes = read_checkpoint(path, state, state[::-1], {})
    for before, after in zip(state + state[::-1], again + cache, strict=True):
        np.testing.assert_array_equal(before, after, strict=True)
    assert notes == {"done": 3} and np.array_equal(history["rows"], VALUES)
    assert read_checkpoint(path, state, [*state, VALUES], {}).cache is None
    with pytest.raises(InputError, match="another kind of run"):
        read_checkpoint(path, [*state, VALUES], state, {})
