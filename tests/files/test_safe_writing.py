import pytest

from edgehsi import InputError
from edgehsi.files.safe_writing import staged_folder


def test_a_folder_appears_whole_or_not_at_all(tmp_path):
    with staged_folder(tmp_path / "out", "marker", force=False) as folder:
        (folder / "marker").write_text("old")
    with (
        pytest.raises(RuntimeError),
        staged_folder(tmp_path / "out", "marker", force=True) as folder,
    ):
        (folder / "marker").write_text("new")
        raise RuntimeError
    assert [path.name for path in tmp_path.iterdir()] == ["out"]
    assert (tmp_path / "out" / "marker").read_text() == "old"


def test_force_spares_a_folder_of_another_kind(tmp_path):
    (tmp_path / "thesis.tex").write_text("precious")
    with (
        pytest.raises(InputError, match="even with --force"),
        staged_folder(tmp_path, "marker", force=True),
    ):
        pass
    assert (tmp_path / "thesis.tex").exists()
