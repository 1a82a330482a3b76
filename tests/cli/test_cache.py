"""The command's cache of compiled programs."""

import os
import subprocess
import sys

import jax
import pytest

from metacurl_jax import cli
from metacurl_jax.cli import cache

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="moves the cache folder by XDG_CACHE_HOME")


@pytest.fixture
def config(tmp_path, monkeypatch):
    """Stands in for JAX's, which reads the folder only once in a process."""

    class Config:
        def __init__(self):
            self.values = jax.config.values | {"jax_enable_compilation_cache": True, "jax_compilation_cache_dir": None}

        def update(self, name, value):
            assert name in self.values
            self.values[name] = value

    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(cache, "jax", type("jax", (), {"config": Config()}))
    monkeypatch.setattr(cli, "jax", cache.jax)
    return cache.jax.config.values


def test_only_the_command_itself_keeps_programs(tmp_path, monkeypatch, config):
    argv = ["charge", str(tmp_path / "absent.csv"), "--state", "absent"]
    assert cli.main(argv) == 1 and not os.listdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["metacurl", *argv])
    assert cli.main() == 1 and config["jax_compilation_cache_dir"] == str(tmp_path / "metacurl-jax")
    assert config["jax_compilation_cache_max_size"] > 0 and (tmp_path / "metacurl-jax").stat().st_mode & 0o77 == 0


@pytest.mark.parametrize("chosen", [{"jax_enable_compilation_cache": False}, {"jax_compilation_cache_dir": "mine"}])
def test_the_users_choice_stands(tmp_path, config, chosen):
    before = config | chosen
    config |= chosen
    cache.enable_cache()
    assert config == before and not os.listdir(tmp_path)


@pytest.mark.parametrize("make", ["touch", "mkdir"], ids=["a file in the way", "open to others"])
def test_an_unfit_folder_is_not_used(tmp_path, config, make):
    getattr(tmp_path / "metacurl-jax", make)()
    (tmp_path / "metacurl-jax").chmod(0o777)
    cache.enable_cache()
    assert config["jax_compilation_cache_dir"] is None


PROGRAM = """
import sys, jax
from metacurl_jax import cli
from metacurl_jax.cli import charge

def first(x): return x + 1
def second(x): return x * 3
charge.run = lambda args: print(*(jax.jit(f)(2) for f in (first, second))) or 0
sys.argv = "metacurl charge now.csv --state fleet.state".split()
sys.exit(cli.main())
"""


@pytest.mark.slow
def test_an_entry_that_was_cut_off_is_written_anew(tmp_path):
    environment = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}

    def run():
        done = subprocess.run(
            [sys.executable, "-c", PROGRAM], env=environment | {"XDG_CACHE_HOME": str(tmp_path)}, capture_output=True
        )
        assert (done.returncode, done.stdout, done.stderr) == (0, b"3 6\n", b"")
        return {path: path.stat().st_size for path in sorted(tmp_path.glob("*/jit_*-cache"))}

    first, second = sizes = run()
    for entry in sizes:
        entry.write_bytes(entry.read_bytes()[: sizes[entry] // 2])
    # The first is as a power cut leaves it, and the second as a kill does.
    second.with_name(second.name.replace("-cache", "-atime")).unlink()
    assert run() == pytest.approx(sizes, rel=0.1)
    assert len(list(first.parent.glob("*-atime"))) == 2
