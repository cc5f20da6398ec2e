import os
import subprocess
import sys
import time
import zlib

from lvjax.runtime import cache

# JAX has compiled something before the cache is asked for. Any complaint about an entry is an error.
PROGRAM = """
import jax, lvjax as lv
jax.jit(lambda x: x + 1)(1.0)
assert lv.use_compilation_cache().is_dir()
assert jax.jit(lambda x: 3 * x)(2.0) == 6
"""


def test_a_cut_off_entry_is_compiled_and_kept_again(tmp_path):
    def run():
        clean = {name: value for name, value in os.environ.items() if not name.startswith("JAX")}
        places = {"XDG_CACHE_HOME": str(tmp_path), "JAX_RAISE_PERSISTENT_CACHE_ERRORS": "1"}
        if sys.platform != "linux":
            places["JAX_COMPILATION_CACHE_DIR"] = str(tmp_path)
        subprocess.run([sys.executable, "-c", PROGRAM], env=clean | places, check=True, timeout=120)
        return {path: path.stat().st_size for path in tmp_path.rglob("*-cache")}

    whole = run()
    assert whole
    for path, size in whole.items():
        os.truncate(path, size // 2)
    healed = run()
    assert healed.keys() == whole.keys()
    assert all(healed[path] > 0.9 * size for path, size in whole.items())


def test_only_damaged_entries_go_and_each_is_read_once(tmp_path, monkeypatch):
    whole, cut, empty = (tmp_path / f"jit_f-{digit * 64}-cache" for digit in "012")
    other = tmp_path / "my-cache"
    whole.write_bytes(zlib.compress(b"a program"))
    cut.write_bytes(whole.read_bytes()[:-1])
    empty.touch()
    other.touch()
    later = time.time() + 60
    monkeypatch.setattr(time, "time", lambda: later)
    cache._remove_damaged_entries(tmp_path)
    assert set(tmp_path.glob("*-cache")) == {whole, other}

    monkeypatch.setattr(cache, "_is_whole", lambda content: False)
    cache._remove_damaged_entries(tmp_path)
    assert whole.exists()
