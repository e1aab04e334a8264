import os
import signal
import subprocess
import sys

import jax
import pytest

from mgarchjax.cli import entry

# A call into C that never ends, and in which Python cannot run its handler, stands in for XLA.
STUCK = """
import hashlib, signal, sys
from mgarchjax.cli import entry

def stuck(*arguments, **options):
    print("begun", flush=True)
    hashlib.pbkdf2_hmac("sha512", b"", b"", 2**31 - 1)

signal.signal(signal.SIGINT, signal.default_int_handler)
entry.app = stuck
entry.main(sys.argv[1:])
"""


@pytest.mark.skipif(os.name != "posix", reason="sends a POSIX signal")
@pytest.mark.parametrize(
    ("arguments", "advice"),
    [
        (["backtest", "--checkpoint=kept"], "run the same command again"),
        (["backtest"], "With --checkpoint"),
    ],
)
def test_ctrl_c_is_answered_while_the_main_thread_is_busy(arguments, advice):
    with subprocess.Popen(
        [sys.executable, "-c", STUCK, *arguments],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    ) as process:
        try:
            assert process.stdout.readline() == "begun\n"
            process.send_signal(signal.SIGINT)
            (line,) = process.communicate(timeout=60)[1].splitlines()
        finally:
            process.kill()
    assert process.returncode == 130
    assert line.startswith("Stopping.")
    assert advice in line


def test_xla_out_of_memory_is_one_line_and_other_faults_are_not_hidden(monkeypatch, capsys):
    monkeypatch.setattr(entry, "app", lambda *_, **__: jax.numpy.ones(2**55).block_until_ready())
    assert entry.run(["fit"]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("error: There is not enough memory")
    monkeypatch.setattr(entry, "app", lambda *_, **__: int("one"))
    with pytest.raises(ValueError, match="invalid literal"):
        entry.run(["fit"])
