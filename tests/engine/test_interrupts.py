"""Ctrl-C ends a compilation wherever it falls, and leaves the kernel usable."""

import signal
import sys

import numba
import pytest

from pymarked.engine.jit import kernel


@pytest.mark.skipif(numba.config.DISABLE_JIT, reason="nothing is compiled")
@pytest.mark.parametrize("place", ["_raw_object_cache_notify", "type_inference_stage"])
def test_ctrl_c_is_not_lost(place):
    def press(frame, event, argument):
        if event == "call" and frame.f_code.co_name == place:
            sys.setprofile(None)
            signal.raise_signal(signal.SIGINT)

    # With no source file it has no cache, so it is compiled on every run.
    doubled = kernel(eval("lambda x: 2 * x"))
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        sys.setprofile(press)
        with pytest.raises(KeyboardInterrupt):
            doubled(1)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        sys.setprofile(None)
        signal.signal(signal.SIGINT, usual)
    assert doubled(4) == 8
