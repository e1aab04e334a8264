"""What a user's type checker sees."""

from pathlib import Path

import pytest

import mgarchjax as mg

SCRIPT = """\
import mgarchjax as mg

fit = mg.fit(mg.DCC(dist="t"), [[1.0]])
reveal_type(fit.loglik)
mg.rolling(mg.DCC(), [[1.0]], window=10, horizn=2)
mg.DCC(asymetric=True)
fit.forcast(1)
mg.ft
"""


@pytest.mark.slow
def test_a_misspelt_keyword_is_caught(tmp_path, monkeypatch):
    api = pytest.importorskip("mypy.api")
    root = Path(mg.__file__).parent.parent
    every_name = "".join(f"reveal_type(mg.{name})\n" for name in mg.__all__)
    (tmp_path / "script.py").write_text(SCRIPT + every_name)
    monkeypatch.setenv("MYPYPATH", str(root))
    options = ["--config-file=", "--follow-imports=silent", f"--cache-dir={tmp_path / 'cache'}"]
    lines = api.run([*options, str(tmp_path / "script.py")])[0].splitlines()
    errors = [line for line in lines if ": error:" in line]
    assert len(errors) == 4
    assert all(map(str.__contains__, errors, ['"horizn"', '"asymetric"', '"forcast"', '"ft"']))
    assert lines[0].endswith('float"')
    assert [line for line in lines if line.endswith('is "Any"')] == []
