"""Things that happen in a server. Each needs a process of its own: test_server.py starts them."""

import gc
import os
import signal
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

import numpy as np

import arpanel as ap


def simulate(entities, periods=10, k=3, order="C", seed=0):
    """y, X, entity and time, made without a temporary array as large as they are."""
    rng = np.random.default_rng(seed)
    y, X = rng.standard_normal((entities, periods)), np.empty((entities * periods, k), order=order)
    y += rng.standard_normal((entities, 1))
    rng.standard_normal(out=X)
    X[:, 0] = 1
    return y.ravel(), X, np.arange(entities).repeat(periods), np.tile(np.arange(periods), entities)


def answer(data, threads=3):
    result = ap.fit_arrays(*data, threads=threads)
    return result.loglik, result.rho, result.leverage().tobytes()


def status(field):
    with open("/proc/self/status") as lines:
        return next(1024 * int(line.split()[1]) for line in lines if line.startswith(field))


def concurrent_fits():
    sys.setswitchinterval(1e-5)
    panels = [simulate(entities, seed=entities) for entities in (20, 50, 4000, 7000)]
    with ThreadPoolExecutor(8) as pool:
        # The first calls also race to import what is loaded on demand.
        found = list(pool.map(answer, panels * 8))
        assert found == [answer(data, threads=1) for data in panels] * 8

        shared, own = (ap.fit_arrays(*panels[-1]) for _ in range(2))
        tasks = [
            lambda result: result.resid,
            lambda result: result.leverage("pooled"),
            lambda result: result.influence(),
            lambda result: result.variance_components,
        ] * 4
        for task, value in zip(tasks, pool.map(lambda task: task(shared), tasks), strict=True):
            np.testing.assert_array_equal(value, task(own))


def fits_after_fork():
    """The parent has used threads, and another of its threads is fitting as it forks."""
    data = simulate(7000)
    expected, done = answer(data), threading.Event()

    def keep_fitting():
        while not done.is_set():
            answer(data)

    busy = threading.Thread(target=keep_fitting, daemon=True)
    busy.start()
    for _ in range(8):
        if (child := os.fork()) == 0:
            same = False
            try:
                signal.alarm(120)  # a child that hangs must not outlive the test
                same = answer(data) == expected
            finally:
                os._exit(0 if same else 1)
        assert os.waitpid(child, 0)[1] == 0
    done.set()
    busy.join()


def interrupted_fit(threads):
    """Ctrl-C must come out of the compiled call itself, and not wait until that has returned."""
    small = simulate(50)
    expected = answer(small)
    # Overlapping windows make a long job from little memory.
    values = np.random.default_rng(0).standard_normal(4_000_000)
    X = np.lib.stride_tricks.sliding_window_view(values, 200)
    y, entity = values[::-1][: len(X)], np.arange(len(X)) // 100
    entered, events = threading.Event(), []

    def watch(frame, event, function):
        if event.startswith("c_") and function.__name__ == "fit":
            events.append(event)
            entered.set()

    def press():
        entered.wait()
        signal.raise_signal(signal.SIGINT)

    signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Thread(target=press, daemon=True).start()
    sys.setswitchinterval(1000)  # press() can go on only once the call releases the GIL
    sys.setprofile(watch)
    try:
        ap.fit_arrays(y, X, entity, threads=threads)
    except KeyboardInterrupt:
        events.append("interrupted")
    sys.setprofile(None)
    assert events == ["c_call", "c_exception", "interrupted"], events
    assert answer(small) == expected


@contextmanager
def room_for(size):
    import resource

    before = resource.getrlimit(resource.RLIMIT_AS)
    resource.setrlimit(resource.RLIMIT_AS, (status("VmSize") + size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_AS, before)


def out_of_memory(threads):
    """As the limit rises, the failure moves from the first array to those of the workers.

    Each of the four long entities is a task, which allocates room for all its rows.
    """
    y, X, entity, time = simulate(4, 200_000, 4)
    order = np.random.default_rng(0).permutation(len(y))
    shuffled = y[order], X[order], entity[order], time[order]
    calls = [
        lambda: ap.leverage(X, entity, time, rho=0.5, threads=threads)[::1000].tolist(),
        lambda: ap.fit_arrays(*shuffled, threads=threads).loglik,
    ]
    for call in calls:
        expected, failures = call(), 0
        while True:
            try:
                with room_for(failures * 2**20 + 2**18):
                    found = call()
                break
            except MemoryError:
                failures += 1
        assert failures > 3
        assert found == expected


def many_fits():
    data = simulate(4, 5, 1)
    twice = (*data[:3], data[3] // 2)

    def work(count):
        for i in range(count):
            result = ap.fit_arrays(*data)
            if i % 10 == 0:
                result.leverage()
                with suppress(ap.InputError):
                    ap.fit_arrays(*twice)

    work(3000)
    before = status("VmRSS"), sys.getrefcount(data[1])
    work(100_000)
    # A leak of the smallest block that malloc gives, once in each fit, would be 3 MB.
    assert status("VmRSS") - before[0] < 2**20, status("VmRSS") - before[0]
    gc.collect()
    assert sys.getrefcount(data[1]) <= before[1]


def extra_memory(order):
    ap.fit_arrays(*simulate(10))
    y, X, entity, time = simulate(300_000, 10, 10, order)
    before = status("VmRSS")
    assert ap.fit_arrays(y, X, entity, time, threads=2).nobs == len(y)
    share = (status("VmHWM") - before) / (X.nbytes + y.nbytes)
    assert share <= 0.1, share
