"""The paper's sea lion model beside R marked with TMB, and the cost of first use."""

import os
import subprocess
import sys
import tempfile
import time

from harness import cases, show, side_by_side


def first_use():
    """The extra seconds that a first fit takes with nothing compiled."""
    script = (
        "import pymarked as mk; mk.crm(mk.load_dataset('birds_simulated'), None, {'p': '~time'})"
    )
    seconds = []
    with tempfile.TemporaryDirectory() as empty:
        for _ in range(2):
            start, env = time.perf_counter(), os.environ | {"NUMBA_CACHE_DIR": empty}
            subprocess.run([sys.executable, "-c", script], env=env, check=True)
            seconds.append(time.perf_counter() - start)
    return seconds[0] - seconds[1]


def main():
    show({name: side_by_side(job, repeats=5) for name, job in cases("mvms_sealions_paper").items()})
    print(f"First-use compilation: {first_use():.1f} s")


if __name__ == "__main__":
    main()
