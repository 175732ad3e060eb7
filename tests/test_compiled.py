import subprocess
import sys

MODULE = "from ibpa_assets.compiled import kernel\n{}\n@kernel\ndef {}():\n    return {}\n"


def test_a_cached_kernel_notices_a_change_in_one_that_it_imports(tmp_path):
    (tmp_path / "outer.py").write_text(MODULE.format("from inner import price", "bill", "price()"))
    for price in ("1", "22"):
        (tmp_path / "inner.py").write_text(MODULE.format("", "price", price))
        command = [sys.executable, "-B", "-c", "import outer; print(outer.bill())"]
        assert subprocess.check_output(command, cwd=tmp_path, text=True).strip() == price
