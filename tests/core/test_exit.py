"""A program that catches Ctrl-C during a long call, and exits while that call is running."""

import signal
import subprocess
import sys
from contextlib import suppress

import pytest

# The long call interrupts its caller, and then lasts until the test closes its standard input.
# Python misses a signal that comes just before it blocks, so signals are repeated until they work.
PROGRAM = """
import math, os, signal, sys, threading
from funnystrom_core import pool

caught, last_signal_sent = threading.Event(), threading.Event()

def interrupt_once(*arguments):
    signal.signal(signal.SIGINT, lambda *arguments: None)
    raise KeyboardInterrupt

def long_call():
    while not caught.wait(0.05):
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
    last_signal_sent.set()
    os.read(0, 1)
    os.write(1, b"finished")

signal.signal(signal.SIGINT, interrupt_once)
try:
    pool.interruptible(long_call, math.inf)
except KeyboardInterrupt:
    caught.set()
    last_signal_sent.wait()
    signal.signal(signal.SIGINT, signal.default_int_handler)
    print("caught")
    sys.exit(3)
"""


@pytest.fixture
def waiting():
    """The program, once it has said that it is waiting."""
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    with subprocess.Popen([sys.executable, "-c", PROGRAM], text=True, **pipes) as process:
        try:
            assert "Ctrl-C quits at once" in process.stderr.readline()
            yield process
        finally:
            process.kill()


def test_the_exit_waits_for_an_abandoned_call_and_keeps_its_status(waiting):
    assert waiting.communicate(timeout=60) == ("caught\nfinished", "")
    assert waiting.returncode == 3


def test_a_second_ctrl_c_ends_the_wait(waiting):
    for _ in range(60):
        waiting.send_signal(signal.SIGINT)
        with suppress(subprocess.TimeoutExpired):
            waiting.wait(1)
    assert waiting.returncode == 130
    assert waiting.communicate() == ("caught\n", "")


def test_a_call_that_has_ended_leaves_nothing_to_wait_for():
    program = "from funnystrom_core import pool; pool.interruptible(int, float('inf'))"
    ended = subprocess.run([sys.executable, "-c", program], capture_output=True, timeout=60)
    assert (ended.returncode, ended.stderr) == (0, b"")
