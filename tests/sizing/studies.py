"""Small studies for the tests."""

from ems.sizing.run import run_study
from tests.support import ROOT

SHIPPED = ROOT / "config" / "studies"
ONE_DAY = '[[day]]\nname = "any"\ndate = 2024-03-01\n'


def solve(folder, text, **options):
    path = folder / "study.toml"
    path.write_text(text, encoding="utf-8")
    return run_study(path, **options)


def hours(*runs):
    """24 values from (count, value) pairs."""
    return [value for count, value in runs for _ in range(count)]
