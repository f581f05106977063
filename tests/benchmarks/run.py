"""Run the benchmarks, or those named, and print their tables. Run nothing else meanwhile."""

import sys

import dynamics
import long_runs
import series
import startup
import stationary
import unbounded

BENCHMARKS = {
    "storm": stationary.against_storm,
    "prove": stationary.proofs,
    "splu": stationary.against_splu,
    "largest": stationary.largest,
    "scaling": stationary.scaling,
    "qbd": stationary.repeating_levels,
    "unbounded": unbounded.commands,
    "maclaurin": series.maclaurin,
    "taylor": series.taylor,
    "sweep": series.sweeps,
    "transient": dynamics.transient,
    "response": dynamics.response,
    "simulation": dynamics.simulation,
    "startup": startup.commands,
    "long": long_runs.long_tests,
}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(BENCHMARKS):
        sys.exit(f"No benchmark {', '.join(unknown)}. Choose from: {', '.join(BENCHMARKS)}.")
    for name in sys.argv[1:] or BENCHMARKS:
        BENCHMARKS[name]()
