"""Time and peak memory of a fit on a Parquet folder, beside those of just reading it.

    python benchmarks/out_of_core.py [--rows 50000000] [--shuffled]

Each step runs in a new process. The files go to a temporary folder, which needs about 90 bytes a
row, and are read from the page cache if they fit in it. Linux and macOS only.
"""

import argparse
import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

K, PERIODS, RHO = 10, 50, 0.6
REGRESSORS = [f"x{j}" for j in range(1, K + 1)]


def write(args):
    """Files that end in the middle of an entity. Every coefficient, and both sigmas, are 1."""
    import numpy as np
    import pyarrow as pa
    import pyarrow.parquet as pq

    files = -(-args.rows // args.file_rows)
    entities = -(-args.rows // PERIODS)
    effects = np.random.default_rng(0).standard_normal(entities)
    rng = np.random.default_rng(1)
    if args.shuffled:
        errors = ar1(rng, entities).ravel()
        order = rng.permutation(args.rows)
    for i in range(files):
        rows = np.arange(i * args.file_rows, min((i + 1) * args.file_rows, args.rows))
        if args.shuffled:
            rows = order[rows]
            noise = errors[rows]
        else:
            first, last = rows[0] // PERIODS, rows[-1] // PERIODS
            fresh = ar1(rng, last - first + 1)
            if rows[0] % PERIODS:
                fresh[0] = errors[-1]
            errors = fresh
            noise = errors.ravel()[rows - first * PERIODS]
        x = rng.standard_normal((K, len(rows)))
        y = 1 + x.sum(axis=0) + effects[rows // PERIODS] + noise
        columns = {"id": rows // PERIODS, "t": rows % PERIODS, "y": y}
        table = pa.table(columns | dict(zip(REGRESSORS, x, strict=True)))
        pq.write_table(table, Path(args.folder, f"{i:05}.parquet"), use_dictionary=["id", "t"])
    return f"{files} files"


def ar1(rng, entities):
    errors = rng.standard_normal((PERIODS, entities))
    errors[0] /= (1 - RHO**2) ** 0.5
    for t in range(1, PERIODS):
        errors[t] += RHO * errors[t - 1]
    return errors.T


def read(args):
    import dask.dataframe as dd

    def count(partition):  # Dask would answer len itself from the files' footers
        return len(partition)

    rows = dd.read_parquet(args.folder).map_partitions(count).compute().sum()
    assert rows == args.rows
    return f"{rows:,} rows"


def fit(args):
    import dask.dataframe as dd

    import arpanel as ap

    formula = "y ~ " + " + ".join(REGRESSORS)
    result = ap.fit(formula, dd.read_parquet(args.folder), entity="id", time="t")
    result.summary()
    assert result.nobs == args.rows
    assert ((result.params - 1).abs() < 6 * result.std_errors).all()
    return f"rho {result.rho:.5f} (true {RHO}), sigma_mu {result.sigma_mu:.4f} (true 1)"


def measure(step, args):
    import dask.dataframe  # noqa: F401 (importing is not timed)

    start, cpu = time.perf_counter(), time.process_time()
    note = step(args)
    seconds, cpu = time.perf_counter() - start, time.process_time() - cpu
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(json.dumps([seconds, cpu, peak * (1 if sys.platform == "darwin" else 1024), note]))


def main():
    steps = {step.__name__: step for step in (write, read, fit)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=50_000_000)
    parser.add_argument("--file-rows", type=int, default=999_983)
    parser.add_argument("--rounds", type=int, default=5, help="of reading and fitting in turn")
    parser.add_argument("--shuffled", action="store_true", help="write the rows in random order")
    parser.add_argument("--step", choices=steps, help=argparse.SUPPRESS)
    parser.add_argument("--folder", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.step:
        measure(steps[args.step], args)
        return
    print(f"{args.rows:,} rows, k = {K}\n{'':6}{'seconds':>8}{'CPU s':>8}{'peak GB':>9}")
    runs = {name: [] for name in steps}
    with tempfile.TemporaryDirectory() as folder:
        for name in ["write", *["read", "fit"] * args.rounds]:
            command = [sys.executable, __file__, *sys.argv[1:], "--step", name, "--folder", folder]
            done = subprocess.run(command, stdout=subprocess.PIPE, check=True)
            seconds, cpu, peak, note = json.loads(done.stdout)
            runs[name].append(seconds)
            print(f"{name:6}{seconds:8.2f}{cpu:8.1f}{peak / 1e9:9.2f}  {note}", flush=True)
    ratio = min(runs["fit"]) / min(runs["read"])
    print(f"The best fit takes {ratio:.2f} times as long as the best reading.")


if __name__ == "__main__":
    main()
