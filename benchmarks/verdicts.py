"""From the benchmark's measurements to its two tables: the speed-ups, and the agreement with the baseline."""

import statistics
from collections.abc import Mapping, Sequence

import numpy as np
from plan import BASELINE, OURS, PBE, PWX, PWX_LOW, Case
from records import Row, rounded

# Within these, an answer counts as the baseline's: Ha per atom, meV, Ha/bohr and Ha/bohr³.
LIMITS = {"energy": 1e-7, "levels": 2.0, "forces": 2e-5, "stress": 1e-6}
MOST_MEMORY = 1.5  # times the baseline's

Samples = Mapping[str, Sequence[Row]]  # of one case, by code


def seconds(samples: Samples, code: str) -> float | None:
    return statistics.median(sample["seconds"] for sample in samples[code]) if samples.get(code) else None


def speedup(samples: Samples, slow: str, fast: str = OURS) -> float | None:
    a, b = seconds(samples, slow), seconds(samples, fast)
    return a / b if a and b else None


def differences(samples: Samples) -> dict[str, float]:
    """Between the answers of acecli and the baseline, for what both have."""
    if not (samples.get(OURS) and samples.get(BASELINE)):
        return {}
    ours = samples[OURS][-1]
    theirs = samples[BASELINE][-1].get("at_our_geometry") or samples[BASELINE][-1]
    scales = {"energy": 1 / ours["atoms"], "levels": 1e3, "forces": 1.0, "stress": 1.0}
    shared = [name for name in LIMITS if ours.get(name) is not None and theirs.get(name) is not None]
    return {name: scales[name] * float(np.abs(np.subtract(ours[name], theirs[name])).max()) for name in shared}


def memory_ratio(samples: Samples) -> float | None:
    if not (samples.get(OURS) and samples.get(BASELINE)):
        return None
    return max(s["memory_mb"] for s in samples[OURS]) / max(s["memory_mb"] for s in samples[BASELINE])


def verdict(case: Case, samples: Samples) -> str:
    gain, memory = speedup(samples, BASELINE), memory_ratio(samples)
    if gain is None or memory is None:
        return "not measured"
    misses = ["speed"] * (gain < case.target) + ["memory"] * (memory > MOST_MEMORY)
    misses += [name for name, size in differences(samples).items() if not size <= LIMITS[name]]
    return f"MISS: {', '.join(misses)}" if misses else "pass"


def _shown(value: float | None, target: float = 0.0) -> str:
    """A near miss of the target is not rounded into a pass."""
    if value is None:
        return "–"
    return rounded(value) if value >= target or float(rounded(value).replace(",", "")) < target else f"{value:.6g}"


def speed_row(name: str, case: Case, samples: Samples) -> Row:
    estimate, taken = samples[OURS][-1]["estimate_seconds"], seconds(samples, OURS)
    return {
        "Row": f"`{name}`",
        "System": case.about,
        "Price, in PBE runs": _shown(speedup(samples, OURS, PBE)),
        "Speed-up over pw.x": _shown(speedup(samples, PWX)),
        "over pw.x, ecutfock 2": _shown(speedup(samples, PWX_LOW)),
        "Estimate of `check`, over the time": _shown(estimate / taken if estimate and taken else None),
    }


def baseline_row(name: str, case: Case, samples: Samples) -> Row:
    found, ours = differences(samples), samples[OURS][-1]
    labels = {"energy": "Ha per atom", "levels": "Levels, meV", "forces": "Ha/bohr", "stress": "Ha/bohr³"}
    remainder = ours.get("remainder_ha")
    return {
        "Row": f"`{name}`",
        "Speed-up": _shown(speedup(samples, BASELINE), case.target),
        "Target": f"{case.target:g}",
        "Memory": _shown(memory_ratio(samples)),
        "Remainder, Ha per atom": "–" if remainder is None else f"{remainder / ours['atoms']:.0e}",
        **{
            label: "–" if key not in found else f"{found[key]:{'.2f' if key == 'levels' else '.0e'}}"
            for key, label in labels.items()
        },
        "Verdict": verdict(case, samples),
    }


def conditions(every: Sequence[Row]) -> str:
    machines = ". ".join(dict.fromkeys(sample["machine"] for sample in every))
    kernels = " and ".join(dict.fromkeys(sample["blas"] for sample in every if sample["blas"])) or "unknown"
    versions = " and ".join(dict.fromkeys(sample["version"] for sample in every if "version" in sample))
    return f"Measured on: {machines}. OpenBLAS kernel: {kernels}." + f" pw.x {versions}." * bool(versions)
