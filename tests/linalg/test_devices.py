"""Sharded solves against the result on one device."""

import socket
from pathlib import Path

import pytest
from support import output_of, python

SCRIPT = Path(__file__).with_name("on_devices.py")


@pytest.mark.parametrize(
    "task", ["sweep", pytest.param("krylov", marks=[pytest.mark.slow, pytest.mark.as_shipped])]
)
def test_four_devices(task):
    assert "agrees" in output_of(python(SCRIPT, task, devices=4))


@pytest.mark.slow
def test_two_processes_on_loopback():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    processes = [python(SCRIPT, "distributed", port, rank, devices=2) for rank in range(2)]
    try:
        assert all("agrees" in output_of(process) for process in processes)
    finally:
        for process in processes:
            process.kill()
