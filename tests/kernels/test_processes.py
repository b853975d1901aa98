"""What only a fresh process can show: imports, threads, forks and the compile cache."""

import os
import subprocess
import sys
from importlib.util import find_spec
from textwrap import dedent

import numpy as np
import pytest

from torchep.kernels import runtime
from torchep.kernels.lanes import LANES, exp, load, log, store


def run(script, **environment):
    command = [sys.executable, "-c", dedent(script)]
    done = subprocess.run(command, env=os.environ | environment, capture_output=True, timeout=240)
    assert done.returncode == 0, done.stderr.decode()
    return done.stdout.decode().split()


def test_importing_loads_nothing_heavy_and_compiles_nothing():
    script = """
        import sys, torchep
        print("torch" in sys.modules)
        for name in torchep.__all__:
            getattr(torchep, name)
        print(*{"lightning", "matplotlib", "sionna", "tensorboard"} & set(sys.modules))
        kernels = [vars(m) for name, m in sys.modules.items() if name.startswith("torchep.")]
        print(sum(len(getattr(f, "signatures", ())) for m in kernels for f in m.values()))
    """
    assert run(script) == ["False", "0"]


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_kernels_obey_torchs_threads_survive_a_fork_and_come_from_the_cache():
    script = """
        import os, signal, threading, numpy, torch, torchep
        from torchep.kernels import symbols
        qam, mean = torchep.Constellation.qam(16), numpy.linspace(-1, 1, 2**18, dtype="complex64")
        torch.set_num_threads(1)
        expected = qam.demap(mean, 0.1)
        torch.set_num_threads(2)
        qam.demap(mean[:9999], 0.1)  # too small a job to share
        print(threading.active_count())
        print(torch.equal(qam.demap(mean, 0.1), expected), threading.active_count())
        print(torch.get_num_threads(), flush=True)
        torch.ones(10**6).exp()  # starts torch's own workers
        if os.fork() == 0:
            signal.alarm(60)
            os._exit(0 if torch.equal(qam.demap(mean, 0.1), expected) else 1)
        print(os.wait()[1], len(symbols.demap.stats.cache_misses))
    """
    assert run(script)[:5] == ["1", "True", "2", "2", "0"]
    assert run(script)[5] == "0"


def test_kernels_compile_where_no_cache_can_be_written(monkeypatch):
    def refuse(self):
        raise PermissionError

    monkeypatch.setattr("numba.core.caching._CacheLocator.ensure_cache_path", refuse)
    assert runtime.kernel(lambda x: x + 1)(1) == 2


@pytest.mark.slow
@pytest.mark.skipif(not find_spec("sionna"), reason="sionna-no-rt is not installed")
def test_the_sionna_adapter_leaves_the_global_generator_alone():
    script = """
        import torch
        from torchep.codes.sionna import Sionna5GCode
        torch.manual_seed(5)
        before = torch.get_rng_state()
        Sionna5GCode(20, 40).build_decoder()
        print(torch.equal(before, torch.get_rng_state()))
    """
    assert run(script) == ["True"]


@runtime.kernel
def exp_and_log(values, results):
    for row in range(0, len(values), LANES):
        store(results, row, 0, exp(load(values, row, 0)))
        store(results, row, 1, log(load(values, row, 1)))


@pytest.mark.parametrize(("dtype", "limit"), [(np.float32, 80), (np.float64, 700)])
def test_vector_exp_and_log_are_accurate_to_the_last_bits(dtype, limit):
    exponents = np.linspace(-limit, limit, 10_001).astype(dtype)
    values = np.stack([exponents, np.exp(exponents)], 1)
    results = np.empty_like(values)
    exp_and_log(values, results)
    wide = values.astype(np.longdouble)
    expected = np.stack([np.exp(wide[:, 0]), np.log(wide[:, 1])], 1)
    np.testing.assert_allclose(results, expected, rtol=4 * np.finfo(dtype).eps)
