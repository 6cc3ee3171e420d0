import runpy
from pathlib import Path


def test_quickstart_prints_the_true_values(capsys):
    runpy.run_path(str(Path(__file__).parents[1] / "examples" / "quickstart.py"))
    printed = capsys.readouterr().out
    for text in "-9.108523105", "4.554261552", "0.011514791", "0.752878692", "cov realinv", "Tobit  log-likelihood":
        assert text in printed
