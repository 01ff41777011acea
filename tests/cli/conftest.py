import pytest

from nelc_jax.cli.main import main


@pytest.fixture
def command(capsys, monkeypatch, tmp_path):
    """`nelc` within this process, whose JAX is set up already."""
    for module in ("commands", "training"):
        monkeypatch.setattr(f"nelc_jax.cli.{module}.use_compilation_cache", lambda: None)
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        return main(list(map(str, arguments))), *capsys.readouterr()

    return run
