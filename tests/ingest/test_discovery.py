import pytest

from ibpa_assets.errors import InputError
from ibpa_assets.ingest.discovery import find_files


@pytest.fixture
def folder(tmp_path):
    tables = ["a.csv", "b.CSV.gz", "deep/c.parquet"]
    passing = [".hidden.csv", "_SUCCESS", "~$a.xlsx", "d.csv.part", "README.txt", "_tmp/e.csv"]
    for name in [*tables, *passing, "chart.png", "home/warehouse.duckdb", "home/staged/x.parquet"]:
        path = tmp_path / "logs [2025]" / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch()
    return tmp_path / "logs [2025]"


def test_a_folder_gives_its_tables_and_nothing_half_written_or_our_own(folder):
    tables = [folder / "a.csv", folder / "b.CSV.gz", folder / "deep/c.parquet"]
    assert find_files([folder]) == (tables, [folder / "chart.png"])


def test_globs_and_links_give_each_file_once(folder):
    (folder / "link.csv").symlink_to("a.csv")
    assert find_files([folder / "*.csv", folder / "a.csv"])[0] == [folder / "a.csv"]
    assert find_files([folder / "**/c.*"])[0] == [folder / "deep/c.parquet"]


@pytest.mark.parametrize(
    ("name", "said"), [("a.cvs", "Did you mean 'a.csv'"), ("*.tsv", "no file matches")]
)
def test_a_wrong_path_is_explained(folder, name, said):
    with pytest.raises(InputError, match=said):
        find_files([folder / name])
